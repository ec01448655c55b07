#include "wp/int8.h"

namespace wp {
namespace {

// A tap that lies inside the image. Listing them once for a pixel spares every channel the test.
struct Tap {
  const int8_t* input;
  const int8_t* weights;
};

// Four channels at a time, which share the loads of a tap's pointers.
__attribute__((noinline)) void sum_fours(const Tap* taps, const Tap* end, int channels, int zero,
                                         uint32_t* sums) {
  for (int c = 0; c < channels; c += 4, sums += 4) {
    int32_t s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    for (const Tap* tap = taps; tap != end; ++tap) {
      const int8_t *x = tap->input + c, *w = tap->weights + c;
      s0 += (x[0] - zero) * w[0];
      s1 += (x[1] - zero) * w[1];
      s2 += (x[2] - zero) * w[2];
      s3 += (x[3] - zero) * w[3];
    }
    sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
  }
}

}  // namespace

void depthwise(const Depthwise& op, const int8_t* input, int8_t* output, void* scratch) {
  const Window w = op.window;
  const int copies = w.filters / w.channels, fours = copies == 1 ? w.filters & ~3 : 0;
  Tap* taps = static_cast<Tap*>(scratch);
  uint32_t* sums = reinterpret_cast<uint32_t*>(taps + w.height * w.width);
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    for (int out_x = 0; out_x < w.out_width; ++out_x, output += w.filters) {
      Tap* end = taps;
      for (int tap_y = 0; tap_y < w.height; ++tap_y) {
        for (int tap_x = 0; tap_x < w.width; ++tap_x) {
          const int y = w.row(out_y, tap_y), x = w.column(out_x, tap_x);
          if (!w.has_row(y) || !w.has_column(x)) continue;
          *end++ = {input + (y * w.in_width + x) * w.channels,
                    op.weights + (tap_y * w.width + tap_x) * w.filters};
        }
      }
      sum_fours(taps, end, fours, op.input_zero_point, sums);
      for (int f = fours; f < w.filters; ++f) {
        const int c = f / copies;
        int32_t sum = 0;
        for (const Tap* tap = taps; tap != end; ++tap) {
          sum += (tap->input[c] - op.input_zero_point) * tap->weights[f];
        }
        sums[f] = sum;
      }
      requantize_pixel(sums, 0, w.filters, 0, 1, op.scales, output);
    }
  }
}

}  // namespace wp
