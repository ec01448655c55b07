// wp::conv with the DSP instructions. It takes as many pixels as its scratch has room for, and runs
// four filters at a time over all of them. So weights are seldom read from flash, and the code of
// one phase stays in a small cache until that phase is done.
#include "wp/fast.h"

#include "wp/cores/dsp_conv.h"
#include "wp/cores/patches.h"

#ifdef WP_HAS_OWN_CONV
#include "wp/cores/dsp_windows.h"
#include "wp/loops.h"

namespace wp {
namespace {

// With long factors, these only add the bias.
__attribute__((noinline)) void find_lines(const Int8Conv& op, int first, int count,
                                          WpFilterLine* to) {
  const FilterScales scales = op.scales;
  const int step = op.step;
  const WpFilterLine* end = to + count;
  if (!scales.are_short) {
    for (int f = first; to != end; ++f)
      *to++ = {scales.signed_step(f, step), 1u * scales.bias[f], 0};
  } else if (scales.range.zero_point == -128) {
    for (int f = first; to != end; ++f, ++to) {
      Line line;
      scales.find(f, 0, step, line);
      to->factor = line.factor, to->offset = line.offset;
    }
  } else {
    for (int f = first; to != end; ++f) {
      SignedLine line;
      scales.find(f, 0, step, line);
      *to++ = {line.factor, line.offset + line.zero_point, line.dip};
    }
  }
}

}  // namespace

// `_block_pixels` in wp_convert/lower/int8_model.py follows the size of a block.
void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* buffer) {
  const Window& w = op.window;
  const FilterScales& scales = op.scales;
  const int channels = w.channels / op.groups, filters = w.filters / op.groups;
  const Windows windows(op, channels);
  const int depth = windows.depth(), pitch = (depth + 3) & ~3;
  // The scratch holds `most` filters' lines, and for `block` pixels: those filters' sums if their
  // factors are long, the patches, four filters' weights, and results that cannot go in place.
  const int most =
      min(filters, scales.are_short ? kConvFilters + op.spare_bytes / 512 * 4 : kConvFilters / 2);
  const int fours = divide_up(most, 4), sums_pitch = scales.are_short ? 0 : 4 * fours;
  const int fixed_bytes = 4 * fours * sizeof(WpFilterLine) + 4 * pitch + 4;
  const int pixel_bytes = 2 * pitch + 4 + 4 * sums_pitch + most;
  const int block = (conv_bytes(depth, filters) + op.spare_bytes - fixed_bytes) / pixel_bytes & ~1;
  WpFilterLine* lines = static_cast<WpFilterLine*>(buffer);
  uint32_t* sums = reinterpret_cast<uint32_t*>(lines + 4 * fours);
  uint32_t* patches = sums + block * sums_pitch;
  int8_t* spare = reinterpret_cast<int8_t*>(patches) + block * (2 * pitch + 4) + 4 * pitch;

  WpMultiplyBlock job;
  job.weights_pitch = conv_pair_bytes(depth), job.first_lines = lines, job.patches = patches;
  job.steps = pitch / 2, job.skipped_steps = WP_PASS_STEPS - 1 - (job.steps - 2) % WP_PASS_STEPS;
  job.four_bytes = sums_pitch ? 16 : 4, job.zero_point = scales.range.zero_point * 0x10000;
  job.results = sums_pitch                        ? job.kSums
                : scales.range.zero_point == -128 ? job.kRectified
                                                  : job.kSigned;
  int8_t* tensor = scales.range.is_full() ? output.place(0, w.filters, {}) : nullptr;
  const int all_pixels = w.out_height * w.out_width;
  const uint8_t* weights = op.weights;
  for (int group = 0; group < op.groups; ++group, input += channels) {
    for (int first = 0; first < all_pixels; first += block) {
      const int pixels = min(block, all_pixels - first);
      if (windows.are_pixels()) {
        wp_spread_pixels_dsp(input + first * w.channels, w.channels, pixels, depth, patches);
      } else {  // they lie at the end of the patches, which reach none that is still to be read
        windows.copy(input, first, pixels, spare - pixels * pitch, pitch);
        wp_spread_pixels_dsp(spare - pixels * pitch, pitch, pixels, depth, patches);
      }
      job.staged = patches + (pixels + 1) / 2 * (pitch + 2);
      for (int f = 0; f < filters; f += most) {
        const int count = min(most, filters - f), filter = group * filters + f;
        const int past = (count + 3) & ~3;
        if (!first || filters > most) find_lines(op, filter, count, lines);
        const bool is_in_place = tensor && (sums_pitch || (count == past && pixels % 2 == 0));
        const int to_pitch = is_in_place ? w.filters : count;
        int8_t* to = is_in_place ? tensor + first * w.filters + filter : spare;
        job.weights = weights + (f + past) / 2 * job.weights_pitch, job.lines = lines + past;
        job.to_last_pair = past - count < 2 ? job.weights_pitch : 0;
        job.to = sums_pitch ? static_cast<void*>(sums + past) : to + past;
        job.to_pitch = sums_pitch ? 4 * sums_pitch : to_pitch;
        wp_multiply_block_dsp(&job);
        for (int i = 0; sums_pitch && i < count; ++i) {
          scales.loops->any_filter(scales, filter + i, sums + i, sums_pitch, to + i, to_pitch,
                                   pixels);
        }
        if (is_in_place) continue;
        clamp_to(scales.range, to, pixels * count);
        output.write({to, first, pixels, filter, count});
      }
    }
    weights += (filters + 1) / 2 * job.weights_pitch;
  }
}

}  // namespace wp
#endif
