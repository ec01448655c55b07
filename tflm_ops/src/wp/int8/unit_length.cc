#include "wp/fast.h"

#include "wp/int8.h"

namespace wp {
namespace {

// 1 / sqrt(x), by the five Newton steps in Q3.28 that TFLM takes.
Multiplier inverse_root(int32_t x) {
  if (x <= 1) return {INT32_MAX, 0};
  int exponent = -11;
  for (; x >= 1 << 29; x /= 4) --exponent;
  for (; x < 1 << 27; x *= 4) ++exponent;
  constexpr int32_t kOne = 1 << 28, kHalfRoot2 = 1518500250;
  const int32_t half = shift_rounding(x >> 1, 1);
  int32_t estimate = kOne;
  for (int step = 0; step < 5; ++step) {
    const int32_t square = multiply_q31(estimate, estimate);
    const int32_t cube = saturating_shift(multiply_q31(square, estimate), 6);
    const int32_t next = multiply_q31(kOne + kOne / 2, estimate) - multiply_q31(half, cube);
    estimate = saturating_shift(next, 3);
  }
  const uint32_t mantissa = multiply_q31(estimate, kHalfRoot2);
  return {static_cast<int32_t>(mantissa << max(exponent, 0)), min(exponent, 0)};
}

}  // namespace

void unit_length(int zero_point, int rows, int depth, const int8_t* input, int8_t* output) {
  for (int row = 0; row < rows; ++row, input += depth, output += depth) {
    uint32_t sum = 0;
    for (int i = 0; i < depth; ++i) sum += (input[i] - zero_point) * (input[i] - zero_point);
    Multiplier multiplier = inverse_root(sum);
    multiplier.exponent += 7;  // the output's scale is 1/128
    for (int i = 0; i < depth; ++i)
      output[i] = core::saturate(multiplier.apply(input[i] - zero_point));
  }
}

}  // namespace wp
