// Patches of two pixels to a word, so that one multiply makes two products.
#pragma once

#include "wp/inner_loops.h"
#include "wp/int8/patches.h"

// The patches of eight pixels whose windows are `step` apart, and their sums, which fit the lanes.
// A window is `rows` runs, `pitch` apart.
struct WpPackSpaced {
  const int8_t* input;
  uint32_t step, run, pitch, rows;
  uint32_t* patches;
  uint32_t sums[4];
};

extern "C" void wp_pack_spaced_thumb1(WpPackSpaced* job);

namespace wp {
namespace {

#if defined(WP_THUMB1) || defined(WP_THUMB2)
constexpr bool kLoopRequantizes = kIsForSpeed;
#else
constexpr bool kLoopRequantizes = false;
#endif

constexpr uint32_t kMostSpaced = 0xFFFF / 0xFF;  // values, whose sum fits a lane

#ifdef WP_THUMB1
constexpr auto pack_spaced = wp_pack_spaced_thumb1;
#else
__attribute__((noinline)) void pack_spaced(WpPackSpaced* job) {
  const uint32_t step = job->step, run = job->run;
  uint32_t sums[4] = {}, *to = job->patches;
  for (uint32_t row = 0; row < job->rows; ++row) {
    const int8_t *low = job->input + row * job->pitch, *end = low + run;
    do {
      const int8_t* high = opaque(low + 4 * step);
      const int8_t *last_low = opaque(low + 3 * step), *last_high = opaque(high + 3 * step);
      const int lows[] = {low[0], low[step], low[2 * step], *last_low};
      const int highs[] = {high[0], high[step], high[2 * step], *last_high};
      WP_UNROLL(4)
      for (int i = 0; i < 4; ++i) {
        const uint32_t word = lows[i] + highs[i] * 0x10000 + 0x00800080;
        *to++ = word, sums[i] += word;
      }
    } while ((low = opaque(low + 1)) != end);
  }
  WP_UNROLL(4)
  for (int i = 0; i < 4; ++i) job->sums[i] = sums[i];
}
#endif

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
    job_.exact_depth = w.height * w.width * channels;
    job_.depth = divide_up(job_.exact_depth, 3) * 3;
    job_.patches = words_ = scratch.words(kPatchPairs * job_.depth);
    job_.sums = reinterpret_cast<PairSum*>(scratch.words(kPatchPixels * filters));
    padding_ = reinterpret_cast<int8_t*>(scratch.bytes(w.width * channels));
    fill(padding_, op.input_zero_point, w.width * channels);
    fill(words_, 0, 4 * kPatchPairs * job_.depth);
    const OutputRange range = op.scales.range;
    is_fused_ = kLoopRequantizes && op.scales.are_short && op.step == 1 &&
                range.zero_point == -128 && range.is_full();
    if (!kIsForSpeed) return;
    const int last_y = w.row(w.out_height - 1, 0), last_x = w.column(w.out_width - 1, 0);
    is_inside_ = has_rows(w, w.row(0, 0), last_y) && has_runs(w, channels, w.column(0, 0), last_x);
    pitch_ = w.in_width * w.channels;
    spaced_.step = w.stride_x * w.channels, spaced_.run = w.width * w.channels;
    spaced_.pitch = w.dilation_y * pitch_, spaced_.rows = w.height, spaced_.patches = words_;
    const bool may_space =
        has_runs(w, channels, 0, 0) && !op.levels && job_.exact_depth <= kMostSpaced;
    const int reach = (w.height - 1) * spaced_.pitch + spaced_.run + 7 * spaced_.step;
    starts_ = may_space ? max(w.in_height * pitch_ - reach + 1, 0) : 0;
  }

  // The sums start at what takes off the 128 in each weight.
  WP_INLINE void pack(const int8_t* input, const Corner* corners) {
    const Window& w = op_.window;
    const bool is_spaced = kIsForSpeed && pack_if_spaced(input, corners);
    for (int i = 0; i < kPatchPairs; ++i) {
      const Corner &low = corners[i], &high = corners[i + kPatchPairs];
      const bool is_done =
          is_spaced &&
          (is_inside_ || (has_rows(w, low.y, high.y) && has_runs(w, channels_, low.x, high.x)));
      const PairSum sum =
          is_done ? PairSum{spaced_.sums[i], spaced_.sums[i] >> 16}
                  : pack_pair(w, input, padding_, channels_, op_.levels, low, high, words_ + i);
      job_.start[i] = {-128 * sum.both, -128 * sum.high};
    }
  }

  WP_INLINE void multiply(const uint8_t* weights, int first, int count, int pixels, int8_t* to) {
    job_.weights = weights, job_.filters = count;
    if (kLoopRequantizes) {
      job_.factors = is_fused_ ? op_.scales.mantissa + first : nullptr;
      job_.offsets = op_.scales.bias + first, job_.results = to;
    }
    wp_multiply_patches(&job_);
    if (kLoopRequantizes && is_fused_) return;
    requantize_pairs(job_.sums, kPatchPairs, pixels, first, count, 0, op_.step, op_.scales, to);
  }

 private:
  // As if there were no padding, if the windows are evenly spaced and it reads only the input.
  WP_INLINE bool pack_if_spaced(const int8_t* input, const Corner* corners) {
    const auto offset = [&](int i) { return corners[i].y * pitch_ + corners[i].x * channels_; };
    const uint32_t first = offset(0);
    if (first >= starts_ || offset(kPatchPixels - 1) != first + 7 * spaced_.step) return false;
    spaced_.input = input + first;
    pack_spaced(&spaced_);
    return true;
  }

  const Int8Conv& op_;
  const int channels_;
  uint32_t* words_;
  int8_t* padding_;
  WpMultiply job_;
  WpPackSpaced spaced_;
  uint32_t pitch_, starts_;  // where in the input spaced windows may start
  bool is_inside_, is_fused_;
};

}  // namespace
}  // namespace wp
