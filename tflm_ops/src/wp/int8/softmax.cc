#include "wp/fast.h"

#include "wp/int8.h"
#include "wp/int8/reciprocal.h"

namespace wp {
namespace {

// log(x) from Q12.19 to Q5.26, for x of 1 or more, with TFLM's roundings. Half powers of two are
// taken out until the rest is near 2^(-1/4). A ratio of two polynomials gives the rest's logarithm.
int32_t logarithm(int32_t x) {
  constexpr int32_t kRoot = 1518500250, kCentre = 1805811301;  // 2^(-1/2) and 2^(-1/4)
  constexpr int32_t kLog2 = 1488522236;
  // 2^(1/4) times 11/240, 1/20, sqrt(2) - 1 and 1/4
  constexpr int32_t kA = 117049297, kB = 127690142, kC = 1057819769, kD = 638450708;
  const int whole = __builtin_clz(x), odd = __builtin_clz(multiply_q31(x, kRoot)) - 1;
  const int32_t scaled = multiply_q31(static_cast<uint32_t>(x) << whole >> 1, kRoot);
  const int32_t rest = min(saturating_shift(scaled, 1), saturating_shift(x, odd));
  const int quarters = max(4 * (12 - whole) + 1, 4 * (12 - odd) - 1);
  const int32_t mean = (static_cast<uint32_t>(rest) + kCentre + 1) / 2, gap = 2 * (rest - kCentre);
  const int32_t square = multiply_q31(gap, gap);
  const int32_t above = multiply_q31(gap, rest) + multiply_q31(multiply_q31(gap, square), kA);
  const int32_t below =
      multiply_q31(mean, kC + gap + multiply_q31(kB, square)) + multiply_q31(kD, gap);
  const int32_t ratio = multiply_q31(shift_rounding(above, 6), reciprocal(below));
  return 2 * (multiply_q31(quarters * (1 << 23), kLog2) + ratio);
}

// exp(x) from Q5.26 to Q0.31, for x of 0 or less, with TFLM's roundings: a polynomial about -1/8
// for the last quarter, and a factor for each higher bit.
__attribute__((noinline)) int32_t exponential(int32_t x) {
  static const int32_t kFactors[] = {1672461947, 1302514674, 790015084, 290630308,
                                     39332535,   720401,     242};
  constexpr int32_t kQuarter = 1 << 24, kThird = 715827883, kAtCentre = 1895147668;
  if (!x) return INT32_MAX;
  const int32_t part = (x & (kQuarter - 1)) - kQuarter, t = part * 32 + (1 << 28);
  const int32_t square = multiply_q31(t, t);
  const int32_t higher = shift_rounding(multiply_q31(square, square), 2) + multiply_q31(square, t);
  const int32_t series = t + shift_rounding(multiply_q31(higher, kThird) + square, 1);
  int32_t result = kAtCentre + multiply_q31(series, kAtCentre);
  const int32_t* factor = kFactors;
  for (int32_t bits = (part - x) >> 24; bits; bits >>= 1, ++factor) {
    if (bits & 1) result = multiply_q31(result, *factor);
  }
  return result;
}

template <typename Exp>
WP_INLINE void run_softmax(Exp exp, int rows, int depth, const int8_t* input, int8_t* output) {
  for (int row = 0; row < rows; ++row, input += depth, output += depth) {
    int top = -128;
    for (int i = 0; i < depth; ++i) top = max(top, input[i]);
    uint32_t sum = 0;  // Q12.19
    for (int i = 0; i < depth; ++i) sum += shift_rounding(exp(top - input[i]), 12);
    const int zeros = __builtin_clz(sum);
    const int32_t scale = reciprocal((sum << zeros) - (1u << 31));
    const int shift = 35 - zeros;
    for (int i = 0; i < depth; ++i) {
      const int32_t share = multiply_q31(scale, exp(top - input[i]));
      output[i] = core::saturate((shift < 32 ? shift_rounding(share, shift) : 0) - 128);
    }
  }
}

}  // namespace

void log_softmax(const int32_t* exps, Multiplier to_logit, int rows, int depth, const int8_t* input,
                 int8_t* output) {
  for (int row = 0; row < rows; ++row, input += depth, output += depth) {
    int top = -128;
    for (int i = 0; i < depth; ++i) top = max(top, input[i]);
    uint32_t sum = 0;  // Q12.19
    for (int i = 0; i < depth; ++i) sum += shift_rounding(exps[top - input[i]], 12);
    const int32_t offset = logarithm(sum < 1u << 31 ? sum : INT32_MAX);  // past 4,095 equal logits
    for (int i = 0; i < depth; ++i) {
      const int below = top - input[i];
      output[i] = exps[below]
                      ? core::saturate(shift_rounding(to_logit.apply(-below) - offset, 22) + 127)
                      : -128;
    }
  }
}

void softmax(const int32_t* exps, int rows, int depth, const int8_t* input, int8_t* output) {
  run_softmax([=](int below) { return exps[below]; }, rows, depth, input, output);
}

void computed_softmax(Multiplier to_logit, int deepest, int rows, int depth, const int8_t* input,
                      int8_t* output) {
  const auto exp = [=](int below) {
    return below > deepest ? 0 : exponential(to_logit.apply(-below));
  };
  run_softmax(exp, rows, depth, input, output);
}

}  // namespace wp
