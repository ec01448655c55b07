// The Cortex-M4, M7 and M33. They have the loops of Thumb-2, but for those in dsp*.
#pragma once

#include "wp/cores/thumb2.h"

namespace wp {
namespace dsp {

using namespace thumb2;

constexpr bool kMultipliesLanes = true;

#ifndef WP_COMPACT
constexpr bool kFinishesGathers = true;
#endif

// It needs no register for the lower word.
WP_INLINE int32_t multiply_high(int32_t a, int32_t b) {
  asm("smmul %0, %1, %2" : "=r"(a) : "r"(a), "r"(b));
  return a;
}

WP_INLINE uint32_t low_lanes(uint32_t a, uint32_t b) {
  asm("pkhbt %0, %1, %2, lsl #16" : "=r"(a) : "r"(a), "r"(b));
  return a;
}

WP_INLINE uint32_t high_lanes(uint32_t a, uint32_t b) {
  asm("pkhtb %0, %1, %2, asr #16" : "=r"(a) : "r"(b), "r"(a));
  return a;
}

template <int kFirst>
WP_INLINE uint32_t add_bytes(uint32_t lanes, uint32_t word) {
  asm("uxtab16 %0, %1, %2, ror %3" : "=r"(word) : "r"(lanes), "r"(word), "n"(8 * kFirst));
  return word;
}

// Bytes kFirst and kFirst + 2 of four int8, each plus its lane of `offsets`.
template <int kFirst>
WP_INLINE uint32_t offset_lanes(uint32_t offsets, uint32_t word) {
  asm("sxtab16 %0, %1, %2, ror %3" : "=r"(word) : "r"(offsets), "r"(word), "n"(8 * kFirst));
  return word;
}

template <int kFirst>
WP_INLINE uint32_t unsigned_lanes(uint32_t word) {
  return offset_lanes<kFirst>(0x00800080, word);
}

template <int kFirst>
WP_INLINE uint32_t signed_lanes(uint32_t word) {
  asm("sxtb16 %0, %1, ror %2" : "=r"(word) : "r"(word), "n"(8 * kFirst));
  return word;
}

WP_INLINE uint32_t add_products(uint32_t sum, uint32_t a, uint32_t b) {
  asm("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(a), "r"(b));
  return sum;
}

template <int kShift>
WP_INLINE int32_t interpolate(int32_t sum, uint32_t entry, uint32_t rest) {
  asm("smlad %0, %1, %2, %3" : "=r"(sum) : "r"(entry), "r"(1 << kShift | rest << 16), "r"(sum));
  return sum;
}

inline uint32_t larger_bytes(uint32_t a, uint32_t b) {
  uint32_t larger;
  asm("ssub8 %0, %1, %2\n\tsel %0, %1, %2" : "=&r"(larger) : "r"(a), "r"(b) : "cc");
  return larger;
}

}  // namespace dsp
}  // namespace wp
