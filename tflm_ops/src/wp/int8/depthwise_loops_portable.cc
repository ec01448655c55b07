#include "wp/int8/depthwise_loops.h"

#ifndef WP_THUMB2

void wp_pack_pairs(const WpPackPairs* job) {
  const auto pixel = [=](uint32_t y, uint32_t x) {
    return y < job->height ? job->input + y * job->pitch + x * job->step : job->padding;
  };
  for (int32_t y = job->top; y != job->bottom; ++y) {
    uint32_t* to = job->to + (y - job->top) * job->to_pitch / 4;
    for (uint32_t x = 0; x < job->row_bytes / 16; ++x) {
      const int8_t *low = pixel(y, x), *high = pixel(y + job->far, x);
      for (int c = 0; c < 4; ++c) *to++ = low[c] + high[c] * 0x10000;
    }
  }
}

void wp_filter_pairs(const WpFilterPairs* job) {
  for (const WpFilterPairs::Position* at = job->positions; at != job->end; ++at) {
    const uint32_t* words = job->words + at->corner / 4;
    const int8_t* weights = job->weights;
    wp::PairSum sum = {0, 0};
    sum.add(*weights++ * *words + WP_LANE_BIAS);
    for (const uint32_t* tap = job->taps; *tap; tap += 2, weights += 2) {
      sum.add(weights[0] * words[tap[0] / 4] + weights[1] * words[tap[1] / 4] + WP_LANE_BIAS);
    }
    job->low[at->output] = job->line(sum.low());
    job->high[at->output] = job->line(sum.high);
  }
}

void wp_filter_rectified_pairs(const WpFilterPairs* job) { wp_filter_pairs(job); }

void wp_filter_fours(const WpFilterFours* job) {
  for (uint32_t round = 0; round < job->rounds; ++round) {
    const int8_t* input = job->input + round * job->steps.input;
    const int8_t* weights = job->weights + round * job->steps.weights;
    const uint32_t* lines = job->lines + round * job->steps.lines / 4;
    for (int c = 0; c < 4; ++c) {
      uint32_t sum = 0;
      for (const WpFilterFours::Tap* tap = job->taps; tap != job->taps + job->count; ++tap) {
        sum += (input[tap->input + c] + 128) * weights[tap->weights + c];
      }
      job->output[round * job->steps.output + c] = wp::Line{lines[2 * c], lines[2 * c + 1]}(sum);
    }
  }
}
#endif
