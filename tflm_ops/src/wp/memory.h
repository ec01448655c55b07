// Scratch memory, which the caller owns, and word access to bytes.
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <string.h>

namespace wp {

// Deals out a word-aligned buffer. Given none, it only counts, so that one piece of code both
// sizes a kernel's scratch and lays it out.
class Scratch {
 public:
  explicit Scratch(void* buffer = nullptr) : buffer_(static_cast<uint32_t*>(buffer)) {}

  uint32_t* words(size_t count) {
    uint32_t* start = buffer_ ? buffer_ + used_ : nullptr;
    used_ += count;
    return start;
  }
  uint8_t* bytes(size_t count) { return reinterpret_cast<uint8_t*>(words((count + 3) / 4)); }
  // As much on every processor, so that wp-convert can size it.
  const uint32_t** pointers(size_t count) {
    uint32_t* start = words(2 * count + 1);
    const bool is_aligned = reinterpret_cast<uintptr_t>(start) % sizeof start == 0;
    return reinterpret_cast<const uint32_t**>(is_aligned ? start : start + 1);
  }
  size_t used_bytes() const { return 4 * used_; }

 private:
  uint32_t* buffer_;
  size_t used_ = 0;
};

// One instruction each on a Cortex-M3, which allows unaligned words.
inline uint32_t load_word(const void* from) {
  uint32_t word;
  memcpy(&word, from, sizeof word);
  return word;
}
inline void store_word(void* to, uint32_t word) { memcpy(to, &word, sizeof word); }

// Hides where a value came from. A compiler that sees through a loop's pointers may trade them for
// more than it has registers.
template <typename Value>
Value opaque(Value value) {
  asm("" : "+r"(value));
  return value;
}

// Keeps the loads before it together. In a row they take one cycle each, rather than two.
inline void finish_loads() { asm volatile("" ::: "memory"); }

// Not memcpy and memset, which go byte by byte in newlib-nano.
void copy_bytes(void* to, const void* from, int count);
void fill(void* to, int8_t value, int count);

constexpr uint32_t kSignBits = 0x80808080;  // of four int8; flipping them adds 128 to each
constexpr uint32_t kBothLanes = 0x00010001, kEachByte = 0x01010101;

}  // namespace wp
