#include "wp/fast.h"

#include "wp/int8.h"

#ifdef WP_HELIUM
#include "wp/cores/helium_int8.h"
#endif

namespace wp {

// A word holds four units' weights, and each multiply serves two of them.
void dense(const Dense& op, const int8_t* input, int8_t* output) {
  for (uint32_t row = 0; row < op.rows; ++row, input += op.depth, output += op.units) {
    uint32_t input_sum = 0, done = 0;
#ifdef WP_HELIUM
    done = sum_inputs(input, op.depth, input_sum);
#endif
    for (uint32_t k = done; k < op.depth; ++k) input_sum += input[k] + 128;
    const uint32_t* weights = op.weights;
    for (uint32_t unit = 0; unit < op.units; unit += 4) {
      PairSum even = {0, 0}, odd = {0, 0};
#ifdef WP_HELIUM
      weights += multiply_units(input, weights, op.depth, even, odd);
#endif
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

// Four units. One SMLAD takes the halfwords as they are, which spares the odd units their
// extending.
static __attribute__((noinline)) const uint32_t* sum_paired(const int8_t* input, const int8_t* end,
                                                            const uint32_t* weights,
                                                            uint32_t* sums) {
  uint32_t even[2] = {}, both[2] = {};
  const auto add_four = [&]() WP_INLINED {
    const uint32_t four = load_word(input),
                   words[] = {weights[0], weights[1], weights[2], weights[3]};
    finish_loads();
    WP_UNROLL(4)
    for (int i = 0; i < 4; ++i) {
      const uint32_t values = i < 2 ? signed_lanes<0>(four) : signed_lanes<1>(four);
      both[i % 2] = add_products(both[i % 2], words[i], values);
      even[i % 2] = add_products(even[i % 2], signed_lanes<0>(words[i]), values);
    }
    finish_loads();
    input += 4, weights += 4;
  };
  while ((end - input) % 16) add_four();
  while (input != end) {
    add_four(), add_four(), add_four(), add_four();
    input = opaque(input), weights = opaque(weights);
  }
  WP_UNROLL(2)
  for (int i = 0; i < 2; ++i) {
    sums[2 * i] = even[i], sums[2 * i + 1] = static_cast<int32_t>(both[i] - even[i]) >> 8;
  }
  return weights;
}

void dense_paired(const Dense& op, const int8_t* input, int8_t* output) {
  constexpr int kMostUnits = 32;
  uint32_t sums[kMostUnits];
  const uint32_t* weights = op.weights;
  for (uint32_t first = 0; first < op.units; first += kMostUnits) {
    const int count = min(kMostUnits, op.units - first);
    for (int i = 0; i < count; i += 4)
      weights = sum_paired(input, input + op.depth, weights, sums + i);
    requantize_pixel(sums, first, count, 0, 1, op.scales, output + first);
  }
}

}  // namespace wp
