#include "wp/fast.h"

#include "wp/cores/int8_parts.h"
#include "wp/int8.h"

namespace wp {

// A word holds four units' weights, and each multiply serves two of them.
void dense(const Dense& op, const int8_t* input, int8_t* output) {
  for (uint32_t row = 0; row < op.rows; ++row, input += op.depth, output += op.units) {
    uint32_t input_sum = 0;
    const uint32_t done = core::sum_inputs(input, op.depth, input_sum);
    for (uint32_t k = done; k < op.depth; ++k) input_sum += input[k] + 128;
    const uint32_t* weights = op.weights;
    for (uint32_t unit = 0; unit < op.units; unit += 4) {
      PairSum even = {0, 0}, odd = {0, 0};
      weights += core::multiply_units(input, weights, op.depth, even, odd);
      WP_UNROLL(4)
      for (const int8_t *from = input + done, *end = input + op.depth; from != end; ++from) {
        const uint32_t four = *weights++, value = *from + 128;
        even.add((four & 0x00FF00FF) * value);
        odd.add((four >> 8 & 0x00FF00FF) * value);
      }
      const uint32_t sums[] = {even.low(), odd.low(), even.high, odd.high};
      requantize_pixel(sums, unit, min(4, op.units - unit), 128 * input_sum, 1, op.scales,
                       output + unit);
    }
  }
}

void dense_by_unit(const Dense& op, const int8_t* input, int8_t* output) {
  const int8_t* weights = reinterpret_cast<const int8_t*>(op.weights);
  const int8_t *eights_end = input + (op.depth & ~7), *end = input + op.depth;
  for (uint32_t unit = 0; unit < op.units; ++unit) {
    uint32_t sum = 0;
    const int8_t* from = input;
    for (; from != eights_end; from += 8, weights += 8) {
      WP_UNROLL(8)
      for (int k = 0; k < 8; k += core::kMultipliesLanes ? 4 : 1) {
        if (core::kMultipliesLanes) {
          const uint32_t a = load_word(from + k), b = load_word(weights + k);
          sum = core::add_products(sum, core::signed_lanes<0>(a), core::signed_lanes<0>(b));
          sum = core::add_products(sum, core::signed_lanes<1>(a), core::signed_lanes<1>(b));
        } else {
          sum = opaque(sum + from[k] * weights[k]);
        }
      }
    }
    while (from != end) sum += *from++ * *weights++;
    requantize_pixel(&sum, unit, 1, 0, 1, op.scales, output + unit);
  }
}

// Four units at a time. One SMLAD takes the halfwords as they are, so odd units need no extending.
template <int kFours>  // of the depth, in one pass of the loop
static
    __attribute__((noinline)) void sum_paired(const int8_t* first, const int8_t* end,
                                              const uint32_t* weights, uint32_t* sums, int count) {
  // In memory, which leaves the inner loop all the registers.
  const int8_t* volatile start = first;
  uint32_t* volatile to = sums, * volatile last = sums + count;
  do {
    uint32_t even[2] = {}, both[2] = {};
    const int8_t* input = start;
    do {
      WP_UNROLL(8)
      for (int k = 0; k < kFours; ++k, input += 4, weights += 4) {
        const volatile uint32_t* own = weights;  // or GCC takes LDRD, which is slower
        const uint32_t words[] = {own[0], own[1], own[2], own[3]}, four = load_word(input);
        finish_loads();
        WP_UNROLL(4)
        for (int i = 0; i < 4; ++i) {
          const uint32_t values = i < 2 ? core::signed_lanes<0>(four) : core::signed_lanes<1>(four);
          both[i % 2] = core::add_products(both[i % 2], words[i], values);
          even[i % 2] = core::add_products(even[i % 2], core::signed_lanes<0>(words[i]), values);
        }
        finish_loads();
      }
      input = opaque(input), weights = opaque(weights);
    } while (input != end);
    sums = to;
    WP_UNROLL(2)
    for (int i = 0; i < 2; ++i) {
      *sums++ = even[i], *sums++ = static_cast<int32_t>(both[i] - even[i]) >> 8;
    }
    to = sums;
  } while (sums < last);
}

void dense_paired(const Dense& op, const int8_t* input, int8_t* output) {
  constexpr int kMostUnits = 32;
  uint32_t sums[kMostUnits];
#ifdef WP_COMPACT
  const auto sum = sum_paired<1>;
#else
  const auto sum = op.depth % 32 ? sum_paired<1> : sum_paired<8>;
#endif
  for (uint32_t first = 0; first < op.units; first += kMostUnits) {
    const int count = min(kMostUnits, op.units - first);
    sum(input, input + op.depth, op.weights + first * op.depth / 4, sums, count);
    requantize_pixel(sums, first, count, 0, 1, op.scales, output + first);
  }
}

}  // namespace wp
