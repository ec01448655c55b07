// Two pixels to a word, so that one multiply makes two products. The upper half of the output goes
// in the low lanes and the lower half in the high ones, so a tap is the same step for both. With an
// odd number of rows, the middle one is in both halves.
//
// A tile's input is packed four channels at a time, padding included, as [row][column][channel].
#include "wp/fast.h"

#include "wp/int8.h"
#include "wp/int8/depthwise_loops.h"

namespace wp {
namespace {

constexpr int kPacked = 4;

class Paired {
 public:
  Paired(const PairedDepthwise& op, void* buffer) : op_(op), w_(op.window) {
    Scratch scratch(buffer);
    tap_count_ = divide_up(w_.height * w_.width - 1, WP_ROUND_TAPS) * WP_ROUND_TAPS;
    words_ = scratch.words(kPacked * height_of(op.tile_rows) * width_of(op.tile_columns));
    taps_ = scratch.words(tap_count_ + 1);
    positions_ = reinterpret_cast<Position*>(scratch.words(2 * op.tile_rows * op.tile_columns + 2));
    fill(padding_, op.input_zero_point, kPacked);
    pack_.padding = padding_, pack_.height = w_.in_height;
    pack_.far = w_.out_height / 2 * w_.stride_y;
    pack_.pitch = op.input_pitches[0], pack_.step = op.input_pitches[1];
  }

  void run(const int8_t* input, int8_t* output) {
    const int rows = w_.out_height - w_.out_height / 2;
    for (int y = 0; y < rows; y += op_.tile_rows) {
      for (int x = 0; x < w_.out_width; x += op_.tile_columns) {
        start_tile(y, x, min(op_.tile_rows, rows - y), min(op_.tile_columns, w_.out_width - x));
        filter_tile(input, output);
      }
    }
    clamp_to(op_.scales.range, output, w_.out_height * w_.out_width * w_.filters);
  }

 private:
  using Position = WpFilterPairs::Position;

  int height_of(int rows) const { return w_.row(rows - 1, w_.height - 1) - w_.row(0, 0) + 1; }
  int width_of(int count) const { return w_.column(count - 1, w_.width - 1) - w_.column(0, 0) + 1; }

  void start_tile(int y, int x, int rows, int columns) {
    const int left = w_.column(x, 0), height = height_of(rows), width = width_of(columns);
    const auto bytes = [&](int down, int across) { return 4u * kPacked * (down * width + across); };
    const int last = w_.height * w_.width - 1;
    for (int i = 0; i < tap_count_; ++i) {
      const int tap = min(i + 1, last);  // those past the last have weights of 0
      taps_[i] = bytes(tap / w_.width * w_.dilation_y, tap % w_.width * w_.dilation_x);
    }
    taps_[tap_count_] = 0;
    Position* to = positions_;
    for (int row = 0; row < rows; ++row) {
      Position next = {bytes(row * w_.stride_y, 0),
                       (y + row) * op_.output_pitches[0] + x * op_.output_pitches[1]};
      const Position step = {bytes(0, w_.stride_x), op_.output_pitches[1]};
      for (const Position* end = to + columns; to != end; ++to) {
        *to = next;
        next = {next.corner + step.corner, next.output + step.output};
      }
    }
    *to = to[-1];
    end_ = to + rows * columns % 2;
    // Columns of padding are the same for all channels, so they are packed once.
    const int first = min(max(-left, 0), width), end = max(min(w_.in_width - left, width), first);
    const uint32_t padding = op_.input_zero_point * (1 + (1 << WP_LANE_BITS));
    for (uint32_t* row = words_; row != words_ + kPacked * height * width; row += kPacked * width) {
      for (int i = 0; i < kPacked * first; ++i) row[i] = padding;
      for (int i = kPacked * end; i < kPacked * width; ++i) row[i] = padding;
    }
    pack_.top = w_.row(y, 0), pack_.bottom = pack_.top + height;
    pack_.to = words_ + kPacked * first, pack_.to_pitch = bytes(1, 0);
    pack_.row_bytes = bytes(0, end - first);
    first_column_ = (left + first) * op_.input_pitches[1];
  }

  void pack(const int8_t* channel) {
    if (!pack_.row_bytes) return;
    pack_.input = channel + first_column_;
    wp_pack_pairs(&pack_);
  }

  void filter_tile(const int8_t* input, int8_t* output) {
    const FilterScales scales = op_.scales;
    const bool rectified = scales.range.zero_point == -128;
    const int copies = w_.filters / w_.channels, far = w_.out_height / 2 * op_.output_pitches[0];
    const uint32_t surplus = (1 + tap_count_ / 2) * WP_LANE_SURPLUS;
    WpFilterPairs job = {};
    job.positions = positions_, job.end = end_, job.taps = taps_, job.weights = op_.weights;
    for (int c = 0, f = 0, packed = -kPacked; c < w_.channels; ++c) {
      if (c == packed + kPacked) {
        packed = min(c, w_.channels - kPacked);
        pack(input + packed);
      }
      job.words = words_ + (c - packed);
      for (const int end = f + copies; f < end; ++f, job.weights += 1 + tap_count_) {
        job.low = output + f, job.high = job.low + far;
        if (rectified) {
          Line line;
          scales.find(f, surplus, 1, line);
          job.line.factor = line.factor, job.line.offset = line.offset;
          wp_filter_rectified_pairs(&job);
        } else {
          scales.find(f, surplus, 1, job.line);
          wp_filter_pairs(&job);
        }
      }
    }
  }

  const PairedDepthwise& op_;
  const Window w_;
  int tap_count_;  // after the first
  uint32_t *words_, *taps_;
  Position *positions_, *end_;
  int8_t padding_[kPacked];
  WpPackPairs pack_;
  int first_column_;  // of the tile that is no padding, in bytes
};

}  // namespace

void depthwise_paired(const PairedDepthwise& op, const int8_t* input, int8_t* output,
                      void* scratch) {
  Paired(op, scratch).run(input, output);
}

}  // namespace wp
