// What some core has an instruction for, in plain C++. Each core's namespace takes in that of the
// core before it, and hides what it does better.
#pragma once

#include <stdint.h>

namespace wp {
namespace portable {

// How many bytes a store reaches from its pointer.
#ifdef __riscv
constexpr int kOffsetReach = 2048;
#else
constexpr int kOffsetReach = 128;
#endif

// Whether gathers gain by four pixels to a word.
constexpr bool kHasByteLanes = true;

// Whether the gathers that add runs in pairs can take a WpFinish.
constexpr bool kFinishesGathers = false;

// Whether multiplies take any two halfwords, so that the lanes of a word need no common factor.
constexpr bool kMultipliesLanes = false;

// The upper word of a * b.
WP_INLINE int32_t multiply_high(int32_t a, int32_t b) { return static_cast<int64_t>(a) * b >> 32; }

inline int64_t multiply_long(int32_t a, int32_t b) { return static_cast<int64_t>(a) * b; }

inline int8_t saturate(int32_t x) {
  x = x > -128 ? x : -128;
  return x < 127 ? x : 127;
}

// Saturates x / 2^kShift.
template <int kShift>
int8_t saturate_shifted(uint32_t x) {
  return saturate(static_cast<int32_t>(x) >> kShift);
}

WP_INLINE int32_t saturate16(int32_t x) {
  return static_cast<int16_t>(x) == x ? x : (x >> 31) ^ 32767;
}

// x / 2^kShift, but at most 2^kBits - 1. It is not negative.
template <int kBits, int kShift>
WP_INLINE int32_t at_most(int32_t x) {
  constexpr int32_t kMost = (1 << kBits) - 1;
  x >>= kShift;
  return x < kMost ? x : kMost;
}

// `value`, or 0 if x is negative.
inline uint32_t unless_negative(uint32_t value, int32_t x) { return value & ~(x >> 31); }

// The lower 16 bits of two words, as the lanes of one; and likewise their upper bits.
WP_INLINE uint32_t low_lanes(uint32_t a, uint32_t b) { return (a & 0xFFFF) | b << 16; }
WP_INLINE uint32_t high_lanes(uint32_t a, uint32_t b) { return a >> 16 | (b & 0xFFFF0000); }

// `lanes` plus bytes kFirst and kFirst + 2 of `word`, neither of which may overflow its lane.
template <int kFirst>
WP_INLINE uint32_t add_bytes(uint32_t lanes, uint32_t word) {
  return lanes + (word >> 8 * kFirst & 0x00FF00FF);
}

// Bytes kFirst and kFirst + 2 of four int8, plus 128.
template <int kFirst>
WP_INLINE uint32_t unsigned_lanes(uint32_t word) {
  return (word ^ 0x80808080) >> 8 * kFirst & 0x00FF00FF;
}

// Bytes kFirst and kFirst + 2 of four int8, as signed lanes.
template <int kFirst>
WP_INLINE uint32_t signed_lanes(uint32_t word) {
  word = word >> 8 * kFirst & 0x00FF00FF;
  return word | (word & 0x00800080) * 0x1FE;
}

// `sum` plus the products of the signed lanes.
WP_INLINE uint32_t add_products(uint32_t sum, uint32_t a, uint32_t b) {
  const int32_t high = (static_cast<int32_t>(a) >> 16) * (static_cast<int32_t>(b) >> 16);
  return sum + static_cast<int16_t>(a) * static_cast<int16_t>(b) + high;
}

// `sum` plus the lower lane of `entry` times 2^kShift, and its upper lane times `rest`.
template <int kShift>
WP_INLINE int32_t interpolate(int32_t sum, uint32_t entry, uint32_t rest) {
  return sum + (((entry & 0xFFFF) << kShift) + rest * (entry >> 16));
}

// The larger of each of four pairs of int8.
inline uint32_t larger_bytes(uint32_t a, uint32_t b) {
  constexpr uint32_t kSigns = 0x80808080;
  const uint32_t differing = a ^ b;
  const uint32_t low_bits_win = (a | kSigns) - (b & ~kSigns);
  const uint32_t a_wins = ((differing & b) | (~differing & low_bits_win)) & kSigns;
  return b ^ (differing & ((a_wins << 1) - (a_wins >> 7)));
}

}  // namespace portable
}  // namespace wp
