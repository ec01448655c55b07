// wp/int8/depthwise_loops.h in C++. See portable.cc.
#define WP_DEFINES_PORTABLE_LOOPS
#include "wp/fast.h"

#include "wp/int8/depthwise_loops.h"

#ifndef WP_THUMB2
#include "wp/memory.h"

namespace {

// With kOneRound the window has up to 9 taps, whose offsets and weights stay in registers.
template <bool kOneRound, typename AnyLine>
void filter_pairs(const WpFilterPairs job, const AnyLine line) {
  int weights[1 + WP_ROUND_TAPS];
  uint32_t taps[WP_ROUND_TAPS];
  weights[0] = job.weights[0];
  WP_UNROLL(8)
  for (int i = 0; i < WP_ROUND_TAPS; ++i)
    weights[1 + i] = job.weights[1 + i], taps[i] = job.taps[i];
  for (const WpFilterPairs::Position* at = job.positions; at != job.end; ++at) {
    const uint32_t* words = wp::advanced(job.words, at->corner);
    const auto word = [=](uint32_t tap) { return *wp::advanced(words, tap); };
    wp::PairSum sum = {0, 0};
    sum.add(weights[0] * *words + WP_LANE_BIAS);
    const int8_t* later = job.weights + 1;
    for (const uint32_t* tap = job.taps; !kOneRound && *tap;) {
      WP_UNROLL(4)
      for (int i = 0; i < WP_ROUND_TAPS; i += 2, tap += 2, later += 2) {
        sum.add(later[0] * word(tap[0]) + later[1] * word(tap[1]) + WP_LANE_BIAS);
      }
    }
    WP_UNROLL(4)
    for (int i = 0; i < kOneRound * WP_ROUND_TAPS; i += 2) {
      sum.add(weights[1 + i] * word(taps[i]) + weights[2 + i] * word(taps[i + 1]) + WP_LANE_BIAS);
    }
    const uint32_t output = at->output;
    job.low[output] = line(sum.low());
    job.high[output] = line(sum.high);
  }
}

template <typename AnyLine>
void filter_pairs(const WpFilterPairs& job, const AnyLine line) {
  if (job.taps[WP_ROUND_TAPS]) return filter_pairs<false>(job, line);
  filter_pairs<true>(job, line);
}

}  // namespace

void wp_pack_pairs(const WpPackPairs* given) {
  const WpPackPairs job = *given;
  uint32_t* row = job.to;
  for (int32_t y = job.top; y != job.bottom; ++y, row = wp::advanced(row, job.to_pitch)) {
    const uint32_t upper = y, lower = y + job.far;
    const int8_t* low = upper < job.height ? job.input + upper * job.pitch : job.padding;
    const int8_t* high = lower < job.height ? job.input + lower * job.pitch : job.padding;
    const uint32_t low_step = upper < job.height ? job.step : 0;
    const uint32_t high_step = lower < job.height ? job.step : 0;
    const uint32_t* end = wp::advanced(row, job.row_bytes);
    for (uint32_t* to = row;; low += low_step, high += high_step) {
      WP_UNROLL(4)
      for (int c = 0; c < 4; ++c) *to++ = low[c] + high[c] * 0x10000;
      if (to == end) break;
    }
  }
}

void wp_filter_pairs(const WpFilterPairs* job) { filter_pairs(*job, job->line); }

void wp_filter_rectified_pairs(const WpFilterPairs* job) {
  filter_pairs(*job, wp::Line{job->line.factor, job->line.offset});
}

void wp_filter_fours(const WpFilterFours* job) {
  const WpFilterFours::Steps steps = job->steps;
  const WpFilterFours::Tap* end = job->taps + job->count;
  const int8_t *input = job->input, *weights = job->weights;
  const uint32_t* lines = job->lines;
  int8_t* output = job->output;
  for (uint32_t left = job->rounds;;) {
    uint32_t sums[4] = {};
    const WpFilterFours::Tap* tap = job->taps;
    do {
      const int8_t *x = input + tap->input, *w = weights + tap->weights;
      WP_UNROLL(4)
      for (int c = 0; c < 4; ++c) sums[c] += (x[c] + 128) * w[c];
    } while (++tap != end);
    WP_UNROLL(4)
    for (int c = 0; c < 4; ++c) output[c] = wp::Line{lines[2 * c], lines[2 * c + 1]}(sums[c]);
    if (!--left) return;
    input += steps.input, weights += steps.weights, output += steps.output;
    lines = wp::advanced(lines, steps.lines);
  }
}
#endif
