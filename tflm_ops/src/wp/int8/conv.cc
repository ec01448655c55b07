// Eight output pixels at a time: their inputs are packed two pixels to a word, so that one 1-cycle
// multiply makes two products.
#include "wp/inner_loops.h"
#include "wp/int8.h"
#include "wp/memory.h"

namespace wp {
namespace {

constexpr int kPairs = 4, kPixels = 2 * kPairs;

// Writes one pixel's window, plus 128, into its lane of each patch word. Returns the sum.
uint32_t pack_window(const Int8Conv& op, const int8_t* input, int pixel, int channels,
                     uint8_t* lane) {
  const Window w = op.window;
  const int out_y = pixel / w.out_width, out_x = pixel % w.out_width;
  const int first_x = w.column(out_x, 0);
  // Away from the sides, the taps of a row adjoin in memory and make one run.
  const bool one_run = w.dilation_x == 1 && channels == w.channels && first_x >= 0 &&
                       first_x + w.width <= w.in_width;
  const int runs = one_run ? 1 : w.width, run = one_run ? w.width * channels : channels;
  const uint8_t zero = op.input_zero_point + 128;
  uint32_t sum = 0;
  for (int tap_y = 0; tap_y < w.height; ++tap_y) {
    for (int tap_x = 0; tap_x < runs; ++tap_x) {
      const int y = w.row(out_y, tap_y), x = w.column(out_x, tap_x);
      if (w.has_row(y) && w.has_column(x)) {
        const int8_t* from = input + (y * w.in_width + x) * w.channels;
        for (const int8_t* end = from + run; from != end; lane += 4 * kPairs) {
          const uint32_t value = *from++ + 128;
          *lane = value;
          sum += value;
        }
      } else {
        for (int i = 0; i < run; ++i, lane += 4 * kPairs) *lane = zero;
        sum += zero * run;
      }
    }
  }
  return sum;
}

}  // namespace

void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* buffer) {
  const Window& w = op.window;
  const int channels = w.channels / op.groups, filters = w.filters / op.groups;
  const int all_pixels = w.out_height * w.out_width, most = min(filters, kConvFilters);
  WpMultiply job;
  job.depth = divide_up(w.height * w.width * channels, 3) * 3;
  Scratch scratch(buffer);
  uint8_t* patches = scratch.bytes(4 * kPairs * job.depth);
  job.patches = reinterpret_cast<const uint32_t*>(patches);
  job.sums = reinterpret_cast<PairSum*>(scratch.words(kPixels * most));
  int8_t* line = reinterpret_cast<int8_t*>(scratch.bytes(kPixels * most));
  memset(patches, 0, 4 * kPairs * job.depth);

  for (int group = 0; group < op.groups; ++group) {
    for (int first = 0; first < all_pixels; first += kPixels) {
      const int pixels = min(kPixels, all_pixels - first);
      uint32_t sums[kPixels] = {};
      for (int i = 0; i < pixels; ++i) {
        uint8_t* lane = patches + 4 * (i % kPairs) + 2 * (i / kPairs);
        sums[i] = pack_window(op, input + group * channels, first + i, channels, lane);
      }
      for (int i = 0; i < kPairs; ++i) {  // takes off what the 128 in each weight adds
        job.start[i] = {-128 * (sums[i] + (sums[i + kPairs] << 16)), -128 * sums[i + kPairs]};
      }
      for (int f = group * filters, end = f + filters; f < end; f += most) {
        const int count = min(most, end - f);
        job.filters = count;
        job.weights = op.weights + f * job.depth;
        wp_multiply_patches(&job);
        requantize_pairs(job.sums, kPairs, f, count, 0, 1, op.scales, line);
        output.write({line, first, pixels, f, count});
      }
    }
  }
}

}  // namespace wp
