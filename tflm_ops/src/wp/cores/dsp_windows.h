// Gives the values of a window side by side, on cores that load and store words at any address.
#pragma once

#include "wp/int8/patches.h"

namespace wp {
namespace {

class Windows {
 public:
  WP_INLINE Windows(const Int8Conv& op, int channels) : op_(op), channels_(channels) {
    const Window& w = op.window;
    run_ = w.width * channels, depth_ = w.height * run_, pitch_ = w.in_width * w.channels;
    has_runs_ = (w.dilation_x == 1 && channels == w.channels) || w.width == 1;
    rows_ = max(w.in_height - (w.height - 1) * w.dilation_y, 0);
    columns_ = has_runs_ && !op.levels ? max(w.in_width - w.width + 1, 0) : 0;
    pixel_ = w.channels, tap_pitch_ = w.dilation_y * pitch_;
  }

  int depth() const { return depth_; }

  // Whether each window is the input pixel of its own number, and has a word or more.
  bool are_pixels() const {
    const Window& w = op_.window;
    return depth_ == channels_ && depth_ >= 4 && w.stride_y * w.stride_x == 1 && !w.pad_top &&
           !w.pad_left && w.out_height <= rows_ && w.out_width == columns_;
  }

  // The values are levels less 128, if the op has levels. They are in the input, or in `spare`.
  WP_INLINE const int8_t* at(const int8_t* input, const Corner& corner, int8_t* spare) const {
    if (!is_plain(corner)) return any(input, corner, spare);
    const int8_t* from = input + corner.y * pitch_ + corner.x * pixel_;
    if (run_ == depth_) return from;
    copy_runs(from, tap_pitch_, run_, spare, run_, spare + depth_);
    return spare;
  }

  // The windows of so many output pixels, `pitch` apart.
  __attribute__((noinline)) void copy(const int8_t* input, int first, int pixels, int8_t* to,
                                      int pitch) const {
    const Window& w = op_.window;
    for (int y = first / w.out_width, x = first - y * w.out_width; pixels;) {
      const Corner corner = {w.row(y, 0), w.column(x, 0)};
      const int plain = is_plain(corner) ? divide_up(columns_ - corner.x, w.stride_x) : 0;
      int count = min(min(plain, pixels), w.out_width - x);
      const int8_t* from = advanced(input, corner.y * pitch_ + corner.x * pixel_);
      if (count >= w.height) {  // the inner loop is the longer one
        for (int8_t* row = to; row != to + depth_; row += run_, from = advanced(from, tap_pitch_)) {
          copy_runs(from, w.stride_x * pixel_, run_, row, pitch, row + count * pitch);
        }
      } else if (count) {
        copy_runs(from, tap_pitch_, run_, to, run_, to + depth_), count = 1;
      } else {
        any(input, corner, to), count = 1;
      }
      to += count * pitch, pixels -= count, x += count;
      if (x == w.out_width) x = 0, ++y;
    }
  }

 private:
  bool is_plain(const Corner& corner) const {
    return static_cast<unsigned>(corner.y) < rows_ && static_cast<unsigned>(corner.x) < columns_;
  }

  // One run or more. Their pieces may overlap.
  static __attribute__((noinline)) void copy_runs(const int8_t* from, int pitch, int run,
                                                  int8_t* to, int to_pitch, const int8_t* end) {
    const auto next = [&]() WP_INLINED {
      from = advanced(from, pitch);
      return (to = opaque(to + to_pitch)) != end;
    };
    if (run < 4) {
      do {
        const int8_t a = from[0], b = from[run / 2], c = from[run - 1];
        to[run - 1] = c, to[run / 2] = b, to[0] = a;
      } while (next());
    } else if (run <= 8) {
      do {
        const uint32_t a = load_word(from), b = load_word(from + (run - 4));
        store_word(to + (run - 4), b), store_word(to, a);
      } while (next());
    } else if (run == 9) {  // three pixels of three colours, as in most first layers
      do {
        const uint32_t a = load_word(from), b = load_word(from + 4), c = from[8];
        finish_loads();
        store_word(to, a), store_word(to + 4, b), to[8] = c;
      } while (next());
    } else {
      do {
        const int8_t* piece = from + (run - 8);
        int8_t* place = to + (run - 8);
        do {
          const uint32_t a = load_word(piece), b = load_word(piece + 4);
          finish_loads();
          store_word(place, a), store_word(place + 4, b);
          piece = opaque(piece - 8), place = opaque(place - 8);
        } while (place > to);
        const uint32_t a = load_word(from), b = load_word(from + 4);
        store_word(to, a), store_word(to + 4, b);
      } while (next());
    }
  }

  __attribute__((noinline)) const int8_t* any(const int8_t* input, const Corner& corner,
                                              int8_t* spare) const {
    const Window& w = op_.window;
    int top = 0, bottom = w.height, left = 0, right = w.width;  // of the taps inside
    while (top < bottom && corner.y + top * w.dilation_y < 0) ++top;
    while (top < bottom && corner.y + (bottom - 1) * w.dilation_y >= w.in_height) --bottom;
    while (left < right && corner.x + left * w.dilation_x < 0) ++left;
    while (left < right && corner.x + (right - 1) * w.dilation_x >= w.in_width) --right;
    if ((bottom - top) * (right - left) < w.height * w.width) {
      fill(spare, op_.input_zero_point, depth_);
    }
    const int taps = has_runs_ ? right - left : 1;
    for (int tap = left; tap < right && top < bottom; tap += taps) {
      const int x = corner.x + tap * w.dilation_x, y = corner.y + top * w.dilation_y;
      int8_t* to = spare + tap * channels_;
      copy_runs(input + y * pitch_ + x * pixel_, tap_pitch_, taps * channels_, to + top * run_,
                run_, to + bottom * run_);
    }
    const uint8_t* levels = op_.levels;
    for (int8_t *value = spare, *end = value + depth_; levels && value != end; ++value) {
      *value = levels[*value + 128] - 128;
    }
    return spare;
  }

  const Int8Conv& op_;
  const int channels_;
  int run_, depth_, pitch_, pixel_, tap_pitch_;
  bool has_runs_;            // the taps of a row adjoin in memory
  unsigned rows_, columns_;  // in which a window may start that is such runs, with no padding
};

}  // namespace
}  // namespace wp
