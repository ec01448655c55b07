// Reduces a group of activations to the layer's levels, and splits those into bit planes.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"

namespace wp {

// Bit i of byte k is bit k of channel i's level.
struct EightPlanes {
  uint32_t low, high;

  // The planes above these are all zero.
  int count() const {
    return high ? 8 - __builtin_clz(high) / 8 : low ? 4 - __builtin_clz(low) / 8 : 0;
  }
  unsigned pattern(int k) const { return (k < 4 ? low : high) >> 8 * (k & 3) & 0xFF; }
};

struct Planes {
  EightPlanes first, second;  // channels 0 to 7, and 8 to 15
  int count;

  unsigned pattern(int k) const { return first.pattern(k) | second.pattern(k) << 8; }
};

class Splitter {
 public:
  Splitter(const Conv& conv, Scratch& scratch);

  // Fills the scratch that the constructor took.
  void prepare();

  int group_size() const { return group_size_; }
  int step() const { return step_; }
  const uint8_t* levels() const { return is_identity_ ? nullptr : table_; }
  int top_level() const { return top_; }
  bool is_signed() const { return zero_ != 0; }

  // Channels from `available` on, past the end of the pixel, count as real zero.
  void split(const int8_t* input, int available, Planes& planes) const {
    if (available < group_size_ || group_size_ != 8) return split_any(input, available, planes);
    const EightPlanes eight = split_eight(input);
    planes = {eight, {0, 0}, eight.count()};
  }

  EightPlanes split_eight(const int8_t* input) const {
    if (is_identity_)
      return transpose(load_word(input) ^ kSignBits, load_word(input + 4) ^ kSignBits);
    return transpose(levels(input), levels(input + 4));
  }

  void split_zeros(Planes& planes) const { split_any(nullptr, 0, planes); }

 private:
  uint32_t levels(const int8_t* four) const {
    const uint8_t* level = table_ + 128;
    return level[four[0]] | level[four[1]] << 8 | level[four[2]] << 16 |
           static_cast<uint32_t>(level[four[3]]) << 24;
  }

  static uint32_t swap_bits(uint32_t word, uint32_t mask, int distance) {
    const uint32_t differing = (word ^ word >> distance) & mask;
    return word ^ differing ^ differing << distance;
  }

  // Transposes 8 x 8 bits by swapping ever larger blocks.
  static EightPlanes transpose(uint32_t low, uint32_t high) {
    low = swap_bits(swap_bits(low, 0x00AA00AA, 7), 0x0000CCCC, 14);
    high = swap_bits(swap_bits(high, 0x00AA00AA, 7), 0x0000CCCC, 14);
    const uint32_t differing = (low ^ high << 4) & 0xF0F0F0F0;
    return {low ^ differing, high ^ differing >> 4};
  }

  void split_any(const int8_t* input, int available, Planes& planes) const;

  uint8_t* table_;  // the level of each int8 value
  int group_size_, zero_point_, step_, zero_, top_;
  bool is_identity_;
};

}  // namespace wp
