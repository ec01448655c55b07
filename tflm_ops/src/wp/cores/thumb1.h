// The Cortex-M0, M0+ and M23. Their loops are in thumb1.S.
#pragma once

#include "wp/cores/portable.h"

namespace wp {
namespace thumb1 {

using namespace portable;

constexpr bool kHasByteLanes = false;  // it has too few registers

// It has no long multiply, and the library's is for factors of 64 bits.
WP_INLINE int32_t multiply_high(int32_t a, int32_t b) {
  const int32_t a_low = a & 0xFFFF, a_high = a >> 16, b_low = b & 0xFFFF, b_high = b >> 16;
  const int32_t first = a_high * b_low + (static_cast<uint32_t>(a_low) * b_low >> 16);
  const int32_t second = a_low * b_high + (first & 0xFFFF);
  return a_high * b_high + (first >> 16) + (second >> 16);
}

inline int64_t multiply_long(int32_t a, int32_t b) {
  const uint32_t a_low = a & 0xFFFF, b_low = b & 0xFFFF, lows = a_low * b_low;
  const int32_t first = (a >> 16) * static_cast<int32_t>(b_low) + (lows >> 16);
  const int32_t second = (b >> 16) * static_cast<int32_t>(a_low) + (first & 0xFFFF);
  const uint32_t high = (a >> 16) * (b >> 16) + (first >> 16) + (second >> 16);
  return static_cast<uint64_t>(high) << 32 | static_cast<uint32_t>(a) * b;
}

// One comparison, and no constant to keep.
inline int8_t saturate(int32_t x) {
  int32_t narrowed;
  asm(".syntax unified\n\tsxtb %1, %0\n\tcmp %1, %0\n\tbeq 1f\n\tlsrs %0, #31\n\tadds %0, #127\n1:"
      : "+l"(x), "=&l"(narrowed)
      :
      : "cc");
  return x;
}

template <int kShift>
int8_t saturate_shifted(uint32_t x) {
  return saturate(static_cast<int32_t>(x) >> kShift);
}

}  // namespace thumb1
}  // namespace wp
