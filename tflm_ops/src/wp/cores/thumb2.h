// The Cortex-M3 and later. Their loops are in thumb2*.S.
#pragma once

#include "wp/cores/portable.h"

namespace wp {
namespace thumb2 {

using namespace portable;

constexpr int kOffsetReach = 4096;

// In a loop GCC may widen `b` beforehand, and then needs three multiplies in place of one.
inline int64_t multiply_long(int32_t a, int32_t b) {
  int64_t product;
  asm("smull %Q0, %R0, %1, %2" : "=r"(product) : "r"(a), "r"(b));
  return product;
}

inline int8_t saturate(int32_t x) {
#if defined(__clang__) || __GNUC__ >= 10
  return __builtin_arm_ssat(x, 8);
#else  // older GCCs lack the builtin
  asm("ssat %0, #8, %1" : "=r"(x) : "r"(x) : "cc");
  return x;
#endif
}

template <int kShift>
int8_t saturate_shifted(uint32_t x) {
  asm("ssat %0, #8, %1, asr %2" : "=r"(x) : "r"(x), "n"(kShift) : "cc");
  return x;
}

WP_INLINE int32_t saturate16(int32_t x) {
  asm("ssat %0, #16, %1" : "=r"(x) : "r"(x) : "cc");
  return x;
}

template <int kBits, int kShift>
WP_INLINE int32_t at_most(int32_t x) {
  if (kShift) {
    asm("usat %0, %2, %1, asr %3" : "=r"(x) : "r"(x), "n"(kBits), "n"(kShift + !kShift) : "cc");
  } else {
    asm("usat %0, %2, %1" : "=r"(x) : "r"(x), "n"(kBits) : "cc");
  }
  return x;
}

// GCC takes two instructions for this.
inline uint32_t unless_negative(uint32_t value, int32_t x) {
  asm("bic %0, %1, %2, asr #31" : "=r"(value) : "r"(value), "r"(x));
  return value;
}

}  // namespace thumb2
}  // namespace wp
