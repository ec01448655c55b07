// Eight output pixels at a time: their inputs are packed two pixels to a word, so that one 1-cycle
// multiply makes two products.
#include "wp/inner_loops.h"
#include "wp/int8.h"
#include "wp/memory.h"

namespace wp {
namespace {

constexpr int kPairs = 4, kPixels = 2 * kPairs;

// Packs `rows` runs, `pitch` apart. Not inlined, so that the loop has the registers to itself.
template <bool kMapped>
__attribute__((noinline)) uint32_t* pack_runs(const int8_t* low, const int8_t* high, int count,
                                              uint32_t* to, PairSum& total, int rows, int pitch,
                                              const uint8_t* levels) {
  PairSum sum = total;
  for (int end = count; rows > 0; --rows, end += pitch) {
    const int8_t *low_end = opaque(low + end), *high_end = opaque(high + end);
    int i = -count;
    do {
      const uint8_t a = low_end[i], b = high_end[i];
      const uint32_t word =
          kMapped ? levels[a ^ 128] | levels[b ^ 128] << 16 : (a | b << 16) ^ 0x00800080;
      *to = word, to += kPairs;
      sum.add(word);
    } while ((i = opaque(i + 1)));
  }
  total = sum;
  return to;
}

// The input row and column of a window's first tap.
struct Corner {
  int y, x;
};

// Writes the windows of two pixels, plus 128, into the lanes of every fourth word. Returns their
// sums.
PairSum pack_pair(const Window& w, const int8_t* input, const int8_t* padding, int channels,
                  const uint8_t* levels, Corner low, Corner high, uint32_t* to) {
  const int ys[] = {low.y, high.y}, xs[] = {low.x, high.x};
  const auto pack = levels ? pack_runs<true> : pack_runs<false>;
  // Away from the sides, the taps of a row adjoin in memory and make one run.
  const bool one_run = w.dilation_x == 1 && channels == w.channels && min(xs[0], xs[1]) >= 0 &&
                       max(xs[0], xs[1]) + w.width <= w.in_width;
  const int reach_x = one_run ? 1 : w.width * w.dilation_x, reach_y = w.height * w.dilation_y;
  const int run = one_run ? w.width * channels : channels;
  const uint32_t pixel = w.channels,
                 pitch = w.in_width * pixel;  // unsigned, as offsets in the padding may wrap
  const uint32_t corners[] = {ys[0] * pitch + xs[0] * pixel, ys[1] * pitch + xs[1] * pixel};
  PairSum sum = {0, 0};
  if (one_run && min(ys[0], ys[1]) >= 0 &&
      max(ys[0], ys[1]) + reach_y - w.dilation_y < w.in_height) {
    pack(input + corners[0], input + corners[1], run, to, sum, w.height, w.dilation_y * pitch,
         levels);
    return sum;
  }
  for (int dy = 0; dy < reach_y; dy += w.dilation_y) {
    for (int dx = 0; dx < reach_x; dx += w.dilation_x) {
      const uint32_t offset = dy * pitch + dx * pixel;
      const auto source = [&](int i) {
        return w.has_row(ys[i] + dy) && w.has_column(xs[i] + dx) ? input + (corners[i] + offset)
                                                                 : padding;
      };
      to = pack(source(0), source(1), run, to, sum, 1, 0, levels);
    }
  }
  return sum;
}

}  // namespace

void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* buffer) {
  const Window w = op.window;
  const int channels = w.channels / op.groups, filters = w.filters / op.groups;
  const int all_pixels = w.out_height * w.out_width, most = min(filters, kConvFilters);
  WpMultiply job;
  job.depth = divide_up(w.height * w.width * channels, 3) * 3;
  Scratch scratch(buffer);
  uint32_t* patches = scratch.words(kPairs * job.depth);
  job.patches = patches;
  job.sums = reinterpret_cast<PairSum*>(scratch.words(kPixels * most));
  int8_t* line = reinterpret_cast<int8_t*>(scratch.bytes(kPixels * most));
  int8_t* padding = reinterpret_cast<int8_t*>(scratch.bytes(w.width * channels));
  fill(padding, op.input_zero_point, w.width * channels);
  fill(patches, 0, 4 * kPairs * job.depth);

  for (int group = 0; group < op.groups; ++group) {
    const int left = w.column(0, 0), right = w.column(w.out_width - 1, 0);
    Corner next = {w.row(0, 0), left};
    for (int first = 0; first < all_pixels; first += kPixels) {
      const int pixels = min(kPixels, all_pixels - first);
      Corner corners[kPixels];
      for (int i = 0; i < kPixels; ++i) {
        corners[i] = next;
        if (first + i + 1 >= all_pixels) continue;  // the last pixel fills the lanes that are left
        next = next.x == right ? Corner{next.y + w.stride_y, left}
                               : Corner{next.y, next.x + w.stride_x};
      }
      for (int i = 0; i < kPairs; ++i) {
        const PairSum sum = pack_pair(w, input + group * channels, padding, channels, op.levels,
                                      corners[i], corners[i + kPairs], patches + i);
        job.start[i] = {-128 * sum.both,
                        -128 * sum.high};  // takes off what the 128 in each weight adds
      }
      for (int f = group * filters, end = f + filters; f < end; f += most) {
        const int count = min(most, end - f);
        job.filters = count;
        job.weights = op.weights + f * job.depth;
        wp_multiply_patches(&job);
        requantize_pairs(job.sums, kPairs, pixels, f, count, 0, op.step, op.scales, line);
        output.write({line, first, pixels, f, count});
      }
    }
  }
}

}  // namespace wp
