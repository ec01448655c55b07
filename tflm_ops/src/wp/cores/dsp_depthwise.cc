// wp::depthwise_3x3. A word holds two rows of one column, so one SMLAD serves two taps, and a
// filter stays in six registers. A tile's input is packed four channels at a time, padding
// included, as [pair of rows][column][channel].
#include "wp/fast.h"

#include "wp/int8.h"

#ifdef WP_DSP
// One filter, over such words. Pitches and steps are in bytes.
struct WpFilterNines {
  const uint32_t* words;
  int8_t* output;
  uint32_t words_pitch, output_pitch, output_step, rows, columns;
  wp::SignedLine line;
  const int8_t* weights;
};
extern "C" void wp_filter_nines_dsp(const WpFilterNines* job);
extern "C" void wp_filter_rectified_nines_dsp(const WpFilterNines* job);  // reads only a Line

namespace wp {
namespace {

constexpr int kPacked = 4;

// The input rows from `top` on, `count` columns of each, into rows of `pitch` words.
__attribute__((noinline)) void pack(const PairedDepthwise& op, const int8_t* input, int top,
                                    int count, uint32_t* to, int pitch, const uint32_t* end) {
  const uint32_t padding = static_cast<uint8_t>(op.input_zero_point) * kEachByte;
  for (int y = top; to < end; y += 2, to += pitch - kPacked * count) {
    const int8_t *rows[2] = {}, *blank = reinterpret_cast<const int8_t*>(&padding);
    uint32_t steps[2] = {};
    WP_UNROLL(2)
    for (int i = 0; i < 2; ++i) {
      const bool is_inside = op.window.has_row(y + i);
      rows[i] = is_inside ? input + (y + i) * op.input_pitches[0] : blank;
      steps[i] = is_inside ? op.input_pitches[1] : 0;
    }
    const uint32_t* last = to + kPacked * count;
    do {
      const uint32_t upper = load_word(rows[0]), lower = load_word(rows[1]);
      finish_loads();
      rows[0] += steps[0], rows[1] += steps[1];
      const uint32_t first = core::low_lanes(upper, lower), second = core::high_lanes(upper, lower);
      to[0] = core::signed_lanes<0>(first), to[1] = core::signed_lanes<1>(first);
      to[2] = core::signed_lanes<0>(second), to[3] = core::signed_lanes<1>(second);
    } while ((to = opaque(to + kPacked)) != last);
  }
}

void filter_tile(const PairedDepthwise& op, const int8_t* input, int8_t* output, int y, int x,
                 uint32_t* words) {
  const Window& w = op.window;
  const FilterScales scales = op.scales;
  WpFilterNines job;
  job.rows = min(2 * op.tile_rows, w.out_height - y);
  job.columns = min(op.tile_columns, w.out_width - x);
  const int width = job.columns + 2, pitch = kPacked * width, left = w.column(x, 0);
  const int first = max(-left, 0), end = min(w.in_width - left, width);
  job.words_pitch = 4 * pitch, job.weights = op.weights;
  job.output_pitch = op.output_pitches[0], job.output_step = op.output_pitches[1];
  input += (left + first) * op.input_pitches[1];
  output += y * job.output_pitch + x * job.output_step;
  // Columns of padding are the same for all channels, so they are packed once.
  const uint32_t* words_end = words + (job.rows + 3) / 2 * pitch;
  const uint32_t padding = static_cast<uint16_t>(op.input_zero_point) * kBothLanes;
  for (uint32_t* row = words; row != words_end; row += pitch) {
    for (int i = 0; i < kPacked * first; ++i) row[i] = padding;
    for (int i = kPacked * end; i < pitch; ++i) row[i] = padding;
  }
  for (int c = 0, packed = -kPacked; c < w.channels; ++c, job.weights += 9) {
    if (c == packed + kPacked) {
      packed = min(c, w.channels - kPacked);
      pack(op, input + packed, w.row(y, 0), end - first, words + kPacked * first, pitch, words_end);
    }
    job.words = words + (c - packed), job.output = output + c;
    if (scales.range.zero_point == -128) {
      job.line.factor = scales.mantissa[c], job.line.offset = scales.bias[c];
      wp_filter_rectified_nines_dsp(&job);
    } else {
      scales.find(c, 0, 1, job.line);
      wp_filter_nines_dsp(&job);
    }
  }
}

}  // namespace

void depthwise_3x3(const PairedDepthwise& op, const int8_t* input, int8_t* output, void* scratch) {
  const Window& w = op.window;
  for (int y = 0; y < w.out_height; y += 2 * op.tile_rows) {
    for (int x = 0; x < w.out_width; x += op.tile_columns) {
      filter_tile(op, input, output, y, x, static_cast<uint32_t*>(scratch));
    }
  }
  clamp_to(op.scales.range, output, w.out_height * w.out_width * w.filters);
}

}  // namespace wp
#else
namespace wp {

void depthwise_3x3(const PairedDepthwise& op, const int8_t* input, int8_t* output, void* scratch) {
  depthwise_paired(op, input, output, scratch);
}

}  // namespace wp
#endif
