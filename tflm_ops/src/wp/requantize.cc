// Short factors take a Line. For others a tight loop runs while QuickRequantizer suits, and steps
// out for a filter that it does not. The loops are not inlined, so that each has the registers to
// itself.
#include "wp/fast.h"

#include "wp/requantize.h"

#include "wp/cores/lines.h"
#include "wp/loops.h"
#include "wp/memory.h"

namespace wp {
namespace {

using Span = FilterSpan;

FilterScales long_scales(const Span& span) {
  FilterScales scales = span.scales;
  scales.are_short = false;
  return scales;
}

// With kPlain, sums are dot products as they stand.
template <bool kPlain>
__attribute__((noinline)) int run_pixel(const Span& span, const uint32_t* sums, int8_t* out) {
  const FilterScales scales = long_scales(span);  // a copy, which stores to `out` cannot alias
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
  const FilterScales scales = long_scales(span);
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

template <typename AnyLine>
WP_INLINE void run_pixel_lines(const Span& job, const uint32_t* sums, int8_t* out) {
  const Span span = job;
  const FilterScales scales = span.scales;
  int f = span.first;
  core::requantize_fours<AnyLine>(span, scales, f, sums, out);
#ifndef WP_COMPACT
  if (!span.surplus && span.step == 1) {
    for (; f != span.end; ++f) {
      AnyLine line;
      scales.find(f, 0, 1, line);
      *out++ = line(*sums++);
    }
  }
#endif
  for (; f != span.end; ++f) {
    AnyLine line;
    scales.find(f, span.surplus, span.step, line);
    *out++ = line(*sums++);
  }
}

// Pixels past the last are computed too, which costs less than asking.
template <typename AnyLine, int kPairs>
WP_INLINE void run_lines(const Span& job, PairSum* sums, int8_t* out) {
  const Span span = job;
  const FilterScales scales = span.scales;
  const int pitch = span.end - span.first;
  for (int f = span.first; f != span.end; ++f, ++out) {
    AnyLine line;
    scales.find(f, span.surplus, span.step, line);
    core::run_line<AnyLine, kPairs>(line, sums, out, pitch);
    sums += kPairs;
  }
}

__attribute__((noinline)) int8_t requantize_any(const Span& span, uint32_t sum) {
  const FilterScales& scales = span.scales;
  const int f = span.first;
  sum = (sum - span.surplus) * scales.signed_step(f, span.step) + scales.bias[f];
  return scales.range.place(scales.multiplier(f).apply(sum));
}

}  // namespace

#define WP_PAIRS(count)                                                       \
  void rectified_pairs##count(const Span& span, PairSum* sums, int8_t* out) { \
    run_lines<Line, count>(span, sums, out);                                  \
  }                                                                           \
  void signed_pairs##count(const Span& span, PairSum* sums, int8_t* out) {    \
    run_lines<SignedLine, count>(span, sums, out);                            \
  }
WP_PAIRS(1)
WP_PAIRS(2)
WP_PAIRS(4)
WP_PAIRS(8)

void rectified_pixel(const Span& span, const uint32_t* sums, int8_t* out) {
  run_pixel_lines<Line>(span, sums, out);
}

void signed_pixel(const Span& span, const uint32_t* sums, int8_t* out) {
  run_pixel_lines<SignedLine>(span, sums, out);
}

void any_pixel(const Span& job, const uint32_t* sums, int8_t* out) {
  Span span = job;
  const auto run = span.surplus == 0 && span.step == 1 ? run_pixel<true> : run_pixel<false>;
  for (const int first = span.first; span.first < span.end; ++span.first) {
    int done = span.first - first;
    span.first = run(span, sums + done, out + done);
    done = span.first - first;
    if (span.first < span.end) out[done] = requantize_any(span, sums[done]);
  }
}

void any_pairs(Span span, PairSum* sums, int pairs, int empty, int8_t* out) {
  const auto run = empty ? run_pairs<true> : run_pairs<false>;
  for (const int first = span.first, count = span.end - first; span.first < span.end;
       ++span.first) {
    int done = span.first - first;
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

void any_filter(const FilterScales& scales, int filter, const uint32_t* sums, int pitch,
                int8_t* out, int out_pitch, int pixels) {
  const Multiplier factor = scales.multiplier(filter);
  const OutputRange range = scales.range;
  const int8_t* end = out + pixels * out_pitch;
  if (QuickRequantizer::suits(factor)) {
    const QuickRequantizer quick(factor, range.zero_point);
    for (; out != end; out += out_pitch, sums += pitch) *out = quick(*sums);
  }
  for (; out != end; out += out_pitch, sums += pitch) *out = range.place(factor.apply(*sums));
}

void clamp_to(OutputRange range, int8_t* values, int count) {
  if (range.is_full()) return;
  for (int i = 0; i < count; ++i) values[i] = min(max(values[i], range.low), range.high);
}

void requantize_pixel(const uint32_t* sums, int first, int count, uint32_t surplus, int step,
                      const FilterScales& scales, int8_t* out) {
  const Span span = {scales, first, first + count, surplus, step};
  const Loops& loops = *scales.loops;
  const auto lines = scales.range.zero_point == -128 ? loops.rectified_pixel : loops.signed_pixel;
  (scales.are_short ? lines : loops.any_pixel)(span, sums, out);
  clamp_to(scales.range, out, count);
}

void requantize_pairs(PairSum* sums, int pairs, int pixels, int first, int count, uint32_t surplus,
                      int step, const FilterScales& scales, int8_t* out) {
  const Span span = {scales, first, first + count, surplus, step};
  const Loops& loops = *scales.loops;
  if (scales.are_short) {
    const auto lines = scales.range.zero_point == -128 ? loops.rectified_pairs : loops.signed_pairs;
    lines[pairs / 2 - pairs / 8](span, sums, out);
  } else {
    loops.any_pairs(span, sums, pairs, 2 * pairs - pixels, out);
  }
  clamp_to(scales.range, out, pixels * count);
}

}  // namespace wp
