#include "wp/requantize.h"

namespace wp {
namespace {

// Not inlined, so that the loop has the registers to itself.
template <typename Requantizer>
__attribute__((noinline)) void requantize_filter(PairSum* sums, int pairs, uint32_t step,
                                                 uint32_t bias, int8_t* out, int pitch,
                                                 Requantizer requantizer) {
  const int far = pairs * pitch;
  const PairSum* end = sums + pairs;
  do {
    const PairSum pair = *sums;
    *sums++ = {0, 0};
    out[far] = requantizer(pair.high * step + bias);
    out[0] = requantizer(pair.low() * step + bias);
    out += pitch;
  } while (sums != end);
}

}  // namespace

void requantize_pixel(const uint32_t* sums, int first, int count, uint32_t surplus, int step,
                      const FilterScales& filter_scales, int8_t* out) {
  const FilterScales scales = filter_scales;  // a copy, which stores to `out` cannot alias
  for (int f = first; f < first + count; ++f) {
    const uint32_t sum = (*sums++ - surplus) * scales.signed_step(f, step) + scales.bias[f];
    *out++ = requantize(sum, scales.multiplier(f), scales.range);
  }
}

void requantize_pairs(PairSum* sums, int pairs, int first, int count, uint32_t surplus, int step,
                      const FilterScales& scales, int8_t* out) {
  const OutputRange range = scales.range;
  for (int f = first; f < first + count; ++f, sums += pairs, ++out) {
    const Multiplier multiplier = scales.multiplier(f);
    const uint32_t factor = scales.signed_step(f, step);
    const uint32_t bias = scales.bias[f] - surplus * factor;
    if (range.is_full() && QuickRequantizer::suits(multiplier)) {
      requantize_filter(sums, pairs, factor, bias, out, count,
                        QuickRequantizer(multiplier, range.zero_point));
    } else {
      requantize_filter(sums, pairs, factor, bias, out, count,
                        [=](uint32_t sum) { return range.place(multiplier.apply(sum)); });
    }
  }
}

}  // namespace wp
