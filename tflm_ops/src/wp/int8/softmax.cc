#include "wp/fast.h"

#include "wp/int8.h"

namespace wp {
namespace {

// 1 / (1 + x) in Q0.31 for x in [0, 1), by the three Newton steps in Q2.29 that TFLM takes.
int32_t reciprocal(int32_t x) {
  constexpr int32_t kOne = 1 << 29, k48Over17 = 1515870810, kMinus32Over17 = -1010580540;
  const int32_t half_denominator = (1 << 30) + x / 2;
  int32_t estimate = k48Over17 + multiply_q31(half_denominator, kMinus32Over17);
  for (int step = 0; step < 3; ++step) {
    const int32_t error = kOne - multiply_q31(half_denominator, estimate);
    estimate += saturating_shift(multiply_q31(estimate, error), 2);
  }
  return saturating_shift(estimate, 1);
}

}  // namespace

void softmax(const int32_t* exps, int rows, int depth, const int8_t* input, int8_t* output) {
  for (int row = 0; row < rows; ++row, input += depth, output += depth) {
    int top = -128;
    for (int i = 0; i < depth; ++i) top = max(top, input[i]);
    uint32_t sum = 0;  // Q12.19
    for (int i = 0; i < depth; ++i) sum += shift_rounding(exps[top - input[i]], 12);
    const int zeros = __builtin_clz(sum);
    const int32_t scale = reciprocal((sum << zeros) - (1u << 31));
    const int shift = 35 - zeros;
    for (int i = 0; i < depth; ++i) {
      const int32_t share = multiply_q31(scale, exps[top - input[i]]);
      output[i] = saturate((shift < 32 ? shift_rounding(share, shift) : 0) - 128);
    }
  }
}

}  // namespace wp
