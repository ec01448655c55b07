// Gives the values of a window side by side, on cores that load and store words at any address.
#pragma once

#include "wp/int8/patches.h"

namespace wp {
namespace {

class Windows {
 public:
  WP_INLINE Windows(const Int8Conv& op, int channels, Scratch& scratch)
      : op_(op), channels_(channels) {
    const Window& w = op.window;
    run_ = w.width * channels, depth_ = w.height * run_, pitch_ = w.in_width * w.channels;
    spare_ = reinterpret_cast<int8_t*>(scratch.bytes(depth_ + 4));
    store_word(spare_ + depth_, kSignBits);
    has_runs_ = (w.dilation_x == 1 && channels == w.channels) || w.width == 1;
    rows_ = max(w.in_height - (w.height - 1) * w.dilation_y, 0);
    columns_ = has_runs_ && !op.levels ? max(w.in_width - w.width + 1, 0) : 0;
    pixel_ = w.channels, tap_pitch_ = w.dilation_y * pitch_;
    last_ = run_ == depth_ && run_ % 4 == 0 ? kInPlace : run_ >= 4 && run_ <= 12 ? run_ - 4 : kLong;
    are_in_place_ = last_ == kInPlace && w.height * w.width == 1 && !op.levels && !w.pad_top &&
                    !w.pad_left && w.has_row(w.row(w.out_height - 1, 0)) &&
                    w.has_column(w.column(w.out_width - 1, 0));
  }

  int depth() const { return depth_; }

  // Whether every window is one run of whole words in the input, as in most 1x1 layers.
  bool are_in_place() const { return are_in_place_; }
  const int8_t* in_place(const int8_t* input, const Corner& corner) const {
    return input + corner.y * pitch_ + corner.x * pixel_;
  }

  // They are levels less 128, if the op has levels. Values of -128 fill up their last word.
  WP_INLINE const int8_t* at(const int8_t* input, const Corner& corner) const {
    const unsigned y = corner.y, x = corner.x, rows = rows_, columns = columns_;
    const int pitch = pitch_, pixel = pixel_, last = last_;
    finish_loads();
    if (y >= rows || x >= columns) return any(input, corner);
    const int8_t* from = input + y * pitch + x * pixel;
    if (last == kInPlace) return from;
    int8_t *to = spare_, *end = to + depth_;
    const int tap_pitch = tap_pitch_, run = run_;
    if (last == kLong) {
      copy_runs(from, tap_pitch, run, to, run, end);
    } else {  // as in most first layers: pieces that may overlap
      do {
        const uint32_t a = load_word(from), b = load_word(from + last);
        if (last > 4) store_word(to + 4, load_word(from + 4));
        store_word(to + last, b), store_word(to, a);
        from += tap_pitch;
      } while ((to += run) != end);
    }
    return spare_;
  }

 private:
  enum { kInPlace = -1, kLong = -2 };

  static __attribute__((noinline)) void copy_runs(const int8_t* from, int pitch, int run,
                                                  int8_t* to, int to_pitch, const int8_t* end) {
    for (; to != end; to += to_pitch, from += pitch) {
      if (run < 4) {
        to[0] = from[0], to[run / 2] = from[run / 2], to[run - 1] = from[run - 1];
      } else {
        for (int i = run - 4; i > 0; i = opaque(i - 4)) store_word(to + i, load_word(from + i));
        store_word(to, load_word(from));
      }
    }
  }

  __attribute__((noinline)) const int8_t* any(const int8_t* input, const Corner& corner) const {
    const Window& w = op_.window;
    int top = 0, bottom = w.height, left = 0, right = w.width;  // of the taps inside
    while (top < bottom && corner.y + top * w.dilation_y < 0) ++top;
    while (top < bottom && corner.y + (bottom - 1) * w.dilation_y >= w.in_height) --bottom;
    while (left < right && corner.x + left * w.dilation_x < 0) ++left;
    while (left < right && corner.x + (right - 1) * w.dilation_x >= w.in_width) --right;
    if ((bottom - top) * (right - left) < w.height * w.width) {
      fill(spare_, op_.input_zero_point, depth_);
    }
    const int taps = has_runs_ ? right - left : 1;
    for (int tap = left; tap < right && top < bottom; tap += taps) {
      const int x = corner.x + tap * w.dilation_x, y = corner.y + top * w.dilation_y;
      int8_t* to = spare_ + tap * channels_;
      copy_runs(input + y * pitch_ + x * pixel_, tap_pitch_, taps * channels_, to + top * run_,
                run_, to + bottom * run_);
    }
    const uint8_t* levels = op_.levels;
    for (int8_t *value = spare_, *end = value + depth_; levels && value != end; ++value) {
      *value = levels[*value + 128] - 128;
    }
    return spare_;
  }

  const Int8Conv& op_;
  const int channels_;
  int run_, depth_, pitch_, pixel_, tap_pitch_;
  bool are_in_place_;
  int last_;                 // where the last word of a short run starts
  bool has_runs_;            // the taps of a row adjoin in memory
  unsigned rows_, columns_;  // in which a window may start that is such runs, with no padding
  int8_t* spare_;
};

}  // namespace
}  // namespace wp
