// Reduces a group of activations to the layer's levels, and splits those into bit planes.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"

namespace wp {

struct Planes {
  // Bit i of patterns[k] is bit k of channel i's level. Channels 8 to 15 follow from patterns[8].
  alignas(4) uint8_t patterns[16];
  int count;  // the planes above these are all zero

  unsigned pattern(int k) const { return patterns[k] | patterns[8 + k] << 8; }
};

class Splitter {
 public:
  Splitter(const Conv& conv, Scratch& scratch);

  // Fills the scratch that the constructor took.
  void prepare();

  int step() const { return step_; }
  int top_level() const { return top_; }
  bool is_signed() const { return zero_ != 0; }

  // Channels from `available` on, past the end of the pixel, count as real zero.
  void split(const int8_t* input, int available, Planes& planes) const {
    if (available < group_size_ || group_size_ != 8) return split_any(input, available, planes);
    planes.count = transpose(levels(input), levels(input + 4), planes.patterns);
    store_word(planes.patterns + 8, 0);
    store_word(planes.patterns + 12, 0);
  }

  void split_zeros(Planes& planes) const { split_any(nullptr, 0, planes); }

 private:
  uint32_t levels(const int8_t* four) const {
    if (is_identity_) return load_word(four) ^ kSignBits;
    const uint8_t* level = table_ + 128;
    return level[four[0]] | level[four[1]] << 8 | level[four[2]] << 16 |
           static_cast<uint32_t>(level[four[3]]) << 24;
  }

  static uint32_t swap_bits(uint32_t word, uint32_t mask, int distance) {
    const uint32_t differing = (word ^ word >> distance) & mask;
    return word ^ differing ^ differing << distance;
  }

  // Transposes 8 x 8 bits by swapping ever larger blocks. Returns the number of planes in use.
  static int transpose(uint32_t low, uint32_t high, uint8_t* patterns) {
    low = swap_bits(swap_bits(low, 0x00AA00AA, 7), 0x0000CCCC, 14);
    high = swap_bits(swap_bits(high, 0x00AA00AA, 7), 0x0000CCCC, 14);
    const uint32_t differing = (low ^ high << 4) & 0xF0F0F0F0;
    low ^= differing;
    high ^= differing >> 4;
    store_word(patterns, low);
    store_word(patterns + 4, high);
    return high ? 8 - __builtin_clz(high) / 8 : low ? 4 - __builtin_clz(low) / 8 : 0;
  }

  void split_any(const int8_t* input, int available, Planes& planes) const;

  uint8_t* table_;  // the level of each int8 value
  int group_size_, zero_point_, step_, zero_, top_;
  bool is_identity_;
};

}  // namespace wp
