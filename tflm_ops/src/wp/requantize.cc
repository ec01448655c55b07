// Each function runs a tight loop while QuickRequantizer suits, and steps out of it for a filter
// that it does not. The loops are not inlined, so that each has the registers to itself.
#include "wp/requantize.h"

namespace wp {
namespace {

// Filters from `first` up to `end`. A dot product is (sum - surplus) * step.
struct Span {
  const FilterScales& scales;
  int first, end;
  uint32_t surplus;
  int step;
};

// With kPlain, sums are dot products as they stand.
template <bool kPlain>
__attribute__((noinline)) int run_pixel(const Span& span, const uint32_t* sums, int8_t* out) {
  const FilterScales scales = span.scales;  // a copy, which stores to `out` cannot alias
  const uint32_t surplus = span.surplus;
  const int step = span.step, end = span.end;
  int f = span.first;
  for (; f != end; ++f) {
    const uint32_t bias = scales.bias[f], sum = *sums++;
    const Multiplier multiplier =
        kPlain ? Multiplier{scales.mantissa[f], scales.exponent[f]} : scales.multiplier(f);
    if (!QuickRequantizer::suits(multiplier)) break;
    const uint32_t product = kPlain ? sum : (sum - surplus) * scales.signed_step(f, step);
    *out++ = QuickRequantizer(multiplier, scales.range.zero_point)(product + bias);
  }
  return f;
}

// With kRagged, the last `empty` pairs have no upper pixel.
template <bool kRagged>
__attribute__((noinline)) int run_pairs(const Span& span, PairSum* sums, int pairs, int empty,
                                        int8_t* out, int pitch) {
  const FilterScales scales = span.scales;
  const int far = pairs * pitch;
  int f = span.first;
  for (; f != span.end; ++f, out += 1 - far) {
    const Multiplier multiplier = scales.multiplier(f);
    if (!QuickRequantizer::suits(multiplier)) break;
    const QuickRequantizer requantizer(multiplier, scales.range.zero_point);
    const uint32_t step = scales.signed_step(f, span.step);
    const uint32_t bias = scales.bias[f] - span.surplus * step;
    const PairSum* end = sums + pairs;
    const auto run = [&](const PairSum* until, bool has_upper) {
      do {
        const PairSum pair = *sums;
        *sums++ = {0, 0};
        if (has_upper) out[far] = requantizer(pair.high * step + bias);
        out[0] = requantizer(pair.low() * step + bias);
        out += pitch;
      } while (sums != until);
    };
    if (!kRagged || empty < pairs) run(kRagged ? end - empty : end, true);
    if (kRagged) run(end, false);
  }
  return f;
}

__attribute__((noinline)) int8_t requantize_any(const Span& span, uint32_t sum) {
  const FilterScales& scales = span.scales;
  const int f = span.first;
  sum = (sum - span.surplus) * scales.signed_step(f, span.step) + scales.bias[f];
  return scales.range.place(scales.multiplier(f).apply(sum));
}

}  // namespace

void requantize_pixel(const uint32_t* sums, int first, int count, uint32_t surplus, int step,
                      const FilterScales& scales, int8_t* out) {
  const auto run = surplus == 0 && step == 1 ? run_pixel<true> : run_pixel<false>;
  for (Span span = {scales, first, first + count, surplus, step}; span.first < span.end;
       ++span.first) {
    int done = span.first - first;
    if (scales.range.is_full()) span.first = run(span, sums + done, out + done);
    done = span.first - first;
    if (done < count) out[done] = requantize_any(span, sums[done]);
  }
}

void requantize_pairs(PairSum* sums, int pairs, int pixels, int first, int count, uint32_t surplus,
                      int step, const FilterScales& scales, int8_t* out) {
  const int empty = 2 * pairs - pixels;
  const auto run = empty ? run_pairs<true> : run_pairs<false>;
  for (Span span = {scales, first, first + count, surplus, step}; span.first < span.end;
       ++span.first) {
    int done = span.first - first;
    if (scales.range.is_full())
      span.first = run(span, sums + done * pairs, pairs, empty, out + done, count);
    done = span.first - first;
    for (int i = 0; i < pairs && done < count; ++i) {
      PairSum& pair = sums[done * pairs + i];
      out[done + i * count] = requantize_any(span, pair.low());
      out[done + (i + pairs) * count] = requantize_any(span, pair.high);
      pair = {0, 0};
    }
  }
}

}  // namespace wp
