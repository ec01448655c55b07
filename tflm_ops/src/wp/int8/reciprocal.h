// What the softmax and attention share.
#pragma once

#include "wp/requantize.h"

namespace wp {

// 1 / (1 + x) in Q0.31 for x in [0, 1), by the three Newton steps in Q2.29 that TFLM takes.
__attribute__((always_inline)) inline int32_t reciprocal(int32_t x) {
  constexpr int32_t kOne = 1 << 29, k48Over17 = 1515870810, kMinus32Over17 = -1010580540;
  const int32_t half_denominator = (1 << 30) + x / 2;
  int32_t estimate = k48Over17 + multiply_q31(half_denominator, kMinus32Over17);
  for (int step = 0; step < 3; ++step) {
    const int32_t error = kOne - multiply_q31(half_denominator, estimate);
    estimate += saturating_shift(multiply_q31(estimate, error), 2);
  }
  return saturating_shift(estimate, 1);
}

}  // namespace wp
