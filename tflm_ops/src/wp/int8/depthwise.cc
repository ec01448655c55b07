#include "wp/fast.h"

#include "wp/cores/int8_parts.h"
#include "wp/int8.h"

namespace wp {
namespace {

// Four channels at a time, in one load of inputs and one of weights. After a ReLU the zero point is
// -128, and flipping the sign bits takes it off all four at once.
template <bool kAfterRelu>
__attribute__((noinline)) void sum_fours(const Tap* taps, const Tap* end, const int8_t* corner,
                                         const Depthwise& op, int channels, uint32_t* sums) {
  const int zero = op.input_zero_point;
  int c = core::sum_eights(taps, end, corner, op.weights, channels, zero, sums);
  sums += c;
  for (; c < channels; c += 4, sums += 4) {
    const int8_t *first_input = advanced(corner, c), *first_weight = op.weights + c;
    int32_t four[4] = {};
    core::add_taps<kAfterRelu>(taps, end, first_input, first_weight, zero, four);
    sums[0] = four[0], sums[1] = four[1], sums[2] = four[2], sums[3] = four[3];
  }
}

WP_INLINE Tap* list_taps(const Window& w, int top, int left, Tap* to) {
  for (int tap_y = 0; tap_y < w.height; ++tap_y) {
    if (!w.has_row(top + tap_y * w.dilation_y)) continue;
    Tap tap = {1u * tap_y * w.dilation_y * w.in_width * w.channels,
               1u * tap_y * w.width * w.filters};
    for (int tap_x = 0; tap_x < w.width; ++tap_x) {
      if (w.has_column(left + tap_x * w.dilation_x)) *to++ = tap;
      tap = {tap.input + 1u * w.dilation_x * w.channels, tap.weights + w.filters};
    }
  }
  return to;
}

}  // namespace

void depthwise(const Depthwise& op, const int8_t* input, int8_t* output, void* scratch) {
  const Window w = op.window;
  const int copies = w.filters / w.channels, fours = copies == 1 ? w.filters & ~3 : 0;
  Tap *taps = static_cast<Tap*>(scratch), *end = taps;
  const int all_taps = w.height * w.width;
  uint32_t* sums = reinterpret_cast<uint32_t*>(taps + all_taps);
  const bool flips_signs = !core::kMultipliesLanes && op.input_zero_point == -128;
  const auto sum = flips_signs ? sum_fours<true> : sum_fours<false>;
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    bool was_inside = false;  // between the left and the right padding the list stays the same
    for (int out_x = 0; out_x < w.out_width; ++out_x, output += w.filters) {
      const int top = w.row(out_y, 0), left = w.column(out_x, 0);
      const bool is_inside = left >= 0 && w.has_column(w.column(out_x, w.width - 1));
      if (!is_inside || !was_inside) end = list_taps(w, top, left, taps);
      was_inside = is_inside;
      const int8_t* corner = advanced(input, (top * w.in_width + left) * w.channels);
      sum(taps, end, corner, op, fours, sums);
      for (int f = fours; f < w.filters; ++f) {
        const int c = f / copies;
        int32_t total = 0;
        for (const Tap* tap = taps; tap != end; ++tap) {
          total += (*advanced(corner, tap->input + c) - op.input_zero_point) *
                   op.weights[tap->weights + f];
        }
        sums[f] = total;
      }
      requantize_pixel(sums, 0, w.filters, 0, 1, op.scales, output);
    }
  }
}

}  // namespace wp
