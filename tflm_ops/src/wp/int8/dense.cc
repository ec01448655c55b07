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

}  // namespace wp
