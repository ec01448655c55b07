// Patches of two pixels to a word, so that one multiply makes two products.
#pragma once

#include "wp/inner_loops.h"
#include "wp/int8/patches.h"

namespace wp {
namespace {

// Whether the taps of a row adjoin in memory and make one run, in windows that start at these
// columns.
WP_INLINE bool has_runs(const Window& w, int channels, int a, int b) {
  return w.dilation_x == 1 && channels == w.channels && min(a, b) >= 0 &&
         max(a, b) + w.width <= w.in_width;
}

// Whether windows that start at these rows have no row of padding.
WP_INLINE bool has_rows(const Window& w, int a, int b) {
  return min(a, b) >= 0 && max(a, b) + (w.height - 1) * w.dilation_y < w.in_height;
}

// Packs `rows` runs, `pitch` apart. Not inlined, so that the loop has the registers to itself.
template <bool kMayMap>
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
          kMayMap && levels ? levels[a ^ 128] | levels[b ^ 128] << 16 : (a | b << 16) ^ 0x00800080;
      *to = word, to += kPatchPairs;
      sum.add(word);
    } while ((i = opaque(i + 1)));
  }
  total = sum;
  return to;
}

// Writes the windows of two pixels, plus 128, into the lanes of every fourth word. Returns their
// sums.
PairSum pack_pair(const Window& w, const int8_t* input, const int8_t* padding, int channels,
                  const uint8_t* levels, Corner low, Corner high, uint32_t* to) {
  const int ys[] = {low.y, high.y}, xs[] = {low.x, high.x};
#ifdef WP_COMPACT
  const auto pack = pack_runs<true>;
#else
  const auto pack = levels ? pack_runs<true> : pack_runs<false>;
#endif
  const bool one_run = has_runs(w, channels, xs[0], xs[1]);
  const int reach_x = one_run ? 1 : w.width * w.dilation_x, reach_y = w.height * w.dilation_y;
  const int run = one_run ? w.width * channels : channels;
  const uint32_t pixel = w.channels,
                 pitch = w.in_width * pixel;  // unsigned, as offsets in the padding may wrap
  const uint32_t corners[] = {ys[0] * pitch + xs[0] * pixel, ys[1] * pitch + xs[1] * pixel};
  PairSum sum = {0, 0};
  if (one_run && has_rows(w, ys[0], ys[1])) {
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

class Patches {
 public:
  WP_INLINE Patches(const Int8Conv& op, int channels, int filters, Scratch& scratch)
      : op_(op), channels_(channels) {
    const Window& w = op.window;
    job_.depth = divide_up(w.height * w.width * channels, 3) * 3;
    job_.patches = words_ = scratch.words(kPatchPairs * job_.depth);
    job_.sums = reinterpret_cast<PairSum*>(scratch.words(kPatchPixels * filters));
    padding_ = reinterpret_cast<int8_t*>(scratch.bytes(w.width * channels));
    fill(padding_, op.input_zero_point, w.width * channels);
    fill(words_, 0, 4 * kPatchPairs * job_.depth);
  }

  // The sums start at what takes off the 128 in each weight.
  WP_INLINE void pack(const int8_t* input, const Corner* corners) {
    for (int i = 0; i < kPatchPairs; ++i) {
      const PairSum sum = pack_pair(op_.window, input, padding_, channels_, op_.levels, corners[i],
                                    corners[i + kPatchPairs], words_ + i);
      job_.start[i] = {-128 * sum.both, -128 * sum.high};
    }
  }

  bool needs_no_sums(int) const { return false; }

  WP_INLINE void multiply(const uint8_t* weights, int first, int count, int pixels, int8_t* to) {
    job_.weights = weights, job_.filters = count;
    wp_multiply_patches(&job_);
    requantize_pairs(job_.sums, kPatchPairs, pixels, first, count, 0, op_.step, op_.scales, to);
  }

 private:
  const Int8Conv& op_;
  const int channels_;
  uint32_t* words_;
  int8_t* padding_;
  WpMultiply job_;
};

}  // namespace
}  // namespace wp
