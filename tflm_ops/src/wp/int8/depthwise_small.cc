// Straight from the input, with no packing, and only over the taps that are no padding. Pixels that
// have the same such taps make a block, and share one list of them.
#include "wp/fast.h"

#include "wp/int8.h"
#include "wp/int8/depthwise_loops.h"

namespace wp {
namespace {

WP_INLINE void filter_windows(const SmallDepthwise& op, const PixelBlock& block,
                              const int8_t* input, int8_t* output) {
  const Window& w = op.window;
  WpFilterWindows job;
  job.weights = op.weights, job.lines = op.lines;
  job.tap_pitches[0] = w.dilation_y * w.in_width * w.channels;
  job.tap_pitches[1] = w.dilation_x * w.channels;
  for (int i = 0; i < 2; ++i) {
    job.input_steps[i] = block.input_steps[i], job.output_steps[i] = block.output_steps[i];
  }
  job.length = block.length, job.runs = block.runs;
  for (int four = 0; 4 * four < w.channels; ++four, job.weights += 4 * 9, job.lines += 8) {
    const int channel = min(4 * four, w.channels - 4);
    job.input = input + block.input + channel, job.output = output + block.output + channel;
    wp_filter_windows_dsp(&job);
  }
}

}  // namespace

void depthwise_small(const SmallDepthwise& op, const int8_t* input, int8_t* output) {
  const Window w = op.window;
  const uint32_t channels = w.channels, fours = (channels + 3) / 4;
  const uint32_t row_bytes = w.in_width * channels;
  const WpFilterFours::Steps next_four = {4, 4u * w.height * w.width, 4, 32};
  WpFilterFours job;
  for (const PixelBlock *next = op.blocks, *end = next + op.block_count; next != end; ++next) {
    const PixelBlock block = *next;
    if (WP_FILTERS_WINDOWS && block.order == PixelBlock::kWholeWindows) {
      filter_windows(op, *next, input, output);
      continue;
    }
    const bool is_by_pixel = block.order != PixelBlock::kByChannel;
    WpFilterFours::Tap* tap = job.taps;
    for (uint32_t y = 0; y < block.tap_rows; ++y) {
      WpFilterFours::Tap at = {y * w.dilation_y * row_bytes, 4 * y * w.width};
      for (const WpFilterFours::Tap* last = tap + block.tap_columns; tap != last; ++tap) {
        *tap = at;
        at = {at.input + w.dilation_x * channels, at.weights + 4};
      }
    }
    job.count = tap - job.taps;
    // Along a run the weights stay in the flash's cache, but each four channels take a call.
    const WpFilterFours::Steps next_pixel = {block.input_steps[0], 0, block.output_steps[0], 0};
    const WpFilterFours::Steps outer = is_by_pixel ? next_four : next_pixel;
    job.steps = is_by_pixel ? next_pixel : next_four;
    job.rounds = is_by_pixel ? block.length : fours;
    for (uint32_t run = 0; run < block.runs; ++run) {
      job.input = input + block.input + run * block.input_steps[1];
      job.output = output + block.output + run * block.output_steps[1];
      job.weights = op.weights + 4 * block.first_tap, job.lines = op.lines;
      for (uint32_t left = is_by_pixel ? fours : block.length;;) {
        wp_filter_fours(&job);
        if (!--left) break;
        const uint32_t back = left == 1 ? -channels % 4 : 0;  // the last four overlap
        job.input += outer.input - back, job.weights += outer.weights;
        job.output += outer.output - back, job.lines += outer.lines / 4;
      }
    }
  }
}

}  // namespace wp
