// Straight from the input, with no packing, and only over the taps that are no padding. Pixels that
// have the same such taps make a block, and share one list of them.
#include "wp/fast.h"

#include "wp/int8.h"
#include "wp/int8/depthwise_loops.h"

namespace wp {

void depthwise_small(const SmallDepthwise& op, const int8_t* input, int8_t* output) {
  const Window w = op.window;
  const uint32_t channels = w.channels, fours = channels / 4, row_bytes = w.in_width * channels;
  const WpFilterFours::Steps next_four = {4, 4u * w.height * w.width, 4, 32};
  WpFilterFours job;
  for (const PixelBlock *next = op.blocks, *end = next + op.block_count; next != end; ++next) {
    const PixelBlock block = *next;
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
    const WpFilterFours::Steps outer = block.is_by_pixel ? next_four : next_pixel;
    job.steps = block.is_by_pixel ? next_pixel : next_four;
    job.rounds = block.is_by_pixel ? block.length : fours;
    for (uint32_t run = 0; run < block.runs; ++run) {
      job.input = input + block.input + run * block.input_steps[1];
      job.output = output + block.output + run * block.output_steps[1];
      job.weights = op.weights + 4 * block.first_tap, job.lines = op.lines;
      for (uint32_t left = block.is_by_pixel ? fours : block.length;;) {
        wp_filter_fours(&job);
        if (!--left) break;
        job.input += outer.input, job.weights += outer.weights;
        job.output += outer.output, job.lines += outer.lines / 4;
      }
    }
  }
}

}  // namespace wp
