#include "wp/fast.h"

#include "wp/int8.h"

namespace wp {
namespace {

// A tap that lies inside the image. Listing them once for a pixel spares every channel the test.
struct Tap {
  const int8_t* input;
  const int8_t* weights;
};

int signed_byte(uint32_t word, int i) { return static_cast<int32_t>(word << (24 - 8 * i)) >> 24; }

// Four channels at a time, in one load of inputs and one of weights. After a ReLU the zero point is
// -128, and flipping the sign bits takes it off all four at once.
template <bool kAfterRelu>
__attribute__((noinline)) void sum_fours(const Tap* taps, const Tap* end, int channels, int zero,
                                         uint32_t* sums) {
  for (int c = 0; c < channels; c += 4, sums += 4) {
    int32_t four[4] = {};
    for (const Tap* tap = taps; tap != end; ++tap) {
      const int8_t *inputs = tap->input + c, *weights = tap->weights + c;
      const uint32_t x = kHasUnalignedWords ? load_word(inputs) : 0;
      const uint32_t w = kHasUnalignedWords ? load_word(weights) : 0;
      WP_UNROLL(4)
      for (int i = 0; i < 4; ++i) {
        const int value = kAfterRelu ? (x ^ kSignBits) >> 8 * i & 0xFF : signed_byte(x, i) - zero;
        four[i] += kHasUnalignedWords ? value * signed_byte(w, i) : (inputs[i] - zero) * weights[i];
      }
    }
    sums[0] = four[0], sums[1] = four[1], sums[2] = four[2], sums[3] = four[3];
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
      (op.input_zero_point == -128 ? sum_fours<true> : sum_fours<false>)(taps, end, fours,
                                                                         op.input_zero_point, sums);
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
