// Scratch memory, which the caller owns, and word access to bytes.
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "wp/core.h"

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

#if defined(__has_attribute) && (defined(__clang__) ? __clang_major__ >= 10 : __GNUC__ >= 7)
#define WP_CASE(value)          \
  __attribute__((fallthrough)); \
  case value:
#else
#define WP_CASE(value) case value:
#endif

template <typename Value>
WP_INLINE Value* advanced(Value* pointer, uintptr_t bytes) {
  return reinterpret_cast<Value*>(reinterpret_cast<uintptr_t>(pointer) + bytes);
}

// load_aligned and store_aligned need addresses that `are_aligned` has passed, or those of words.
// load_word and store_word take any. On a core that allows unaligned words, all are the same.
#ifdef __ARM_FEATURE_UNALIGNED
constexpr bool kHasUnalignedWords = true;
typedef uint32_t __attribute__((may_alias, aligned(1))) Word;
#else
constexpr bool kHasUnalignedWords = false;
typedef uint32_t __attribute__((may_alias)) Word;
#endif

WP_INLINE bool are_aligned(const void* a, const void* b = nullptr, uint32_t pitch = 0) {
  return kHasUnalignedWords ||
         (reinterpret_cast<uintptr_t>(a) | reinterpret_cast<uintptr_t>(b) | pitch) % 4 == 0;
}
WP_INLINE uint32_t load_aligned(const void* from) { return *static_cast<const Word*>(from); }
WP_INLINE void store_aligned(void* to, uint32_t word) { *static_cast<Word*>(to) = word; }

WP_INLINE uint32_t load_word(const void* from) {
  if (are_aligned(from)) return load_aligned(from);
  const uint8_t* bytes = static_cast<const uint8_t*>(from);
  return bytes[0] | bytes[1] << 8 | bytes[2] << 16 | static_cast<uint32_t>(bytes[3]) << 24;
}
WP_INLINE void store_word(void* to, uint32_t word) {
  if (are_aligned(to)) return store_aligned(to, word);
  for (int i = 0; i < 4; ++i) static_cast<uint8_t*>(to)[i] = word >> 8 * i;
}

// Hides where a value came from. A compiler that sees through a loop's pointers may trade them for
// more than it has registers.
template <typename Value>
WP_INLINE Value opaque(Value value) {
  asm("" : "+r"(value));
  return value;
}

// Keeps the loads before it together. In a row they take one cycle each, rather than two.
WP_INLINE void finish_loads() { asm volatile("" ::: "memory"); }

// Not memcpy and memset, which go byte by byte in newlib-nano. A copy may overlap if it goes down.
void copy_bytes(void* to, const void* from, int count);
void move_bytes(void* to, const void* from, int count);  // of whole words, which may overlap
void fill(void* to, int8_t value, int count);

constexpr uint32_t kSignBits = 0x80808080;  // of four int8; flipping them adds 128 to each
constexpr uint32_t kBothLanes = 0x00010001, kEachByte = 0x01010101;

}  // namespace wp
