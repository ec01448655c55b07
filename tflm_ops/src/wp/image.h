// From a camera's frame to an int8 input, resized as the converter resizes pictures.
//
// `Input` describes that input, with the constants of parts/image.jinja. The frame is read a byte
// at a time, so it may lie at any address.
#pragma once

#include <stdint.h>

#include "wp/core.h"
#include "wp/window.h"

namespace wp {
namespace image {

// They start past the numbers that drivers give their own formats, so that those are refused.
enum Format { kGray8 = 101, kRgb888, kRgb565, kRgb565Swapped, kYuv422 };
enum Resizing { kBilinear, kAntialiased, kNearest };

constexpr int kMaxSide = 4096;
constexpr int kMaxShrinking = 1024;  // past which antialiasing would have weights of 0
// The weights along an axis add up to at most this, so a byte times those of both fits 32 bits.
constexpr uint32_t kWhole = 4096;
constexpr uint32_t kPixel = 1 << 19;  // in places along a line

constexpr bool has_565(int format) { return format == kRgb565 || format == kRgb565Swapped; }
constexpr int pixel_bytes(int format) { return format == kGray8 ? 1 : format == kRgb888 ? 3 : 2; }

// From 65,536ths above 128.
WP_INLINE uint32_t clamped_byte(int value) { return core::saturate_shifted<16>(value) + 128; }

// The colours of RGB565 keep their 5 and 6 bits until they have been blended.
template <int kFormat>
WP_INLINE void read_rgb(const uint8_t* line, uint32_t x, uint32_t rgb[3]) {
  const uint8_t* bytes = line + x * pixel_bytes(kFormat);
  if (has_565(kFormat)) {
    const uint16_t stored = bytes[0] | bytes[1] << 8;
    const uint32_t bits = kFormat == kRgb565 ? stored : __builtin_bswap16(stored);
    rgb[0] = bits >> 11, rgb[1] = bits >> 5 & 63, rgb[2] = bits & 31;
  } else if (kFormat == kYuv422) {  // by the equations of JPEG, in 65,536ths
    // Each pixel is clamped before any are blended, or vivid edges would be off by ten or more.
    const uint8_t* pair = line + x / 2 * 4;
    const int y = (bytes[0] - 128) * 65536 + 32768, u = pair[1] - 128, v = pair[3] - 128;
    rgb[0] = clamped_byte(y + 91881 * v);
    rgb[1] = clamped_byte(y - 22554 * u - 46802 * v);
    rgb[2] = clamped_byte(y + 116130 * u);
  } else {
    constexpr int kStep = kFormat == kRgb888;
    rgb[0] = bytes[0], rgb[1] = bytes[kStep], rgb[2] = bytes[2 * kStep];
  }
}

// With the shares of ITU-R BT.601, in 65,536ths. Those for RGB565 also widen it, by 33/4 and 65/16,
// and its rounding allows for the fractions that repeating the top bits would drop.
template <int kFormat>
WP_INLINE uint32_t read_gray(const uint8_t* line, uint32_t x) {
  if (kFormat == kGray8 || kFormat == kYuv422) return line[x * pixel_bytes(kFormat)];
  uint32_t rgb[3];
  read_rgb<kFormat>(line, x, rgb);
  if (has_565(kFormat)) return (161659 * rgb[0] + 156284 * rgb[1] + 61636 * rgb[2] + 4096) >> 16;
  return (19595 * rgb[0] + 38470 * rgb[1] + 7471 * rgb[2] + 32768) >> 16;
}

// The pixels along one axis of the frame that make one pixel of the input.
struct Taps {
  int first, last;
};

// How `size` pixels of the frame, from `start` on, become kOut of the input.
template <int kOut, int kResizing>
struct Axis {
  Axis(int whole, int kept)
      : start((whole - kept) / 2),
        size(kept),
        step((size * kPixel + kOut / 2) / kOut),
        gain(kResizing == kAntialiased ? kArea * min(size, kOut) * 16 / size * 4096 / reach() : 0) {
  }

  // Of the input's pixel `i`, from the middle of the frame's first.
  int32_t centre(int i) const { return step * i + step / 2 - kPixel / 2; }

  // The two pixels around that centre, or the nearest one. Returns the weight of the last.
  WP_INLINED uint32_t two_taps(int i, Taps& taps) const {
    if (kResizing == kNearest) {
      taps.first = taps.last = (2u * i + 1) * size / (2 * kOut);
      return 0;
    }
    const uint32_t place = max(centre(i), 0);
    taps.first = place / kPixel;
    taps.last = min(taps.first + 1, size - 1);
    return place % kPixel / (kPixel / kWhole);
  }

  // Antialiasing weighs by a triangle, whose feet lie on the centres of the input's next pixels.
  // Its distances are in units such that a pixel of the frame has 2 * kOut.
  int reach() const { return 2 * max(size, kOut); }
  int distance(int i, int pixel) const { return (2 * pixel + 1) * kOut - (2 * i + 1) * size; }

  WP_INLINED Taps under_triangle(int i) const {
    const int middle = -distance(i, 0);
    return {max((middle - reach() + 2 * kOut) / (2 * kOut), 0),
            min((middle + reach() - 1) / (2 * kOut), size - 1)};
  }

  WP_INLINED uint32_t height_at(int distance) const {
    return ((reach() - __builtin_abs(distance)) * gain + 32768) >> 16;
  }

  // Samples of a triangle add up to as much as 9/8 of its area, and each may be rounded up.
  static constexpr uint32_t kArea = 3000;

  int start, size;
  uint32_t step;
  uint32_t gain;  // in 65,536ths, such that the triangle's area is kArea
};

// Makes `count` columns of the input from `first_column` on, out of one line after another.
template <typename Input>
class Resizer {
 public:
  static constexpr int kWidth = Input::kWidth, kHeight = Input::kHeight;
  static constexpr int kColors = Input::kChannels > 1 ? 3 : 1;
  static constexpr bool kAntialiases = Input::kResizing == kAntialiased;
  // Each colour times its weights. Antialiasing adds the sum of the weights, to divide by.
  static constexpr int kSums = kColors + kAntialiases;
  // What one column keeps between lines: the last two of them, or the two rows that they add to.
  typedef uint32_t Column[2][kSums];

  static bool takes(int width, int height, int format) {
    const bool fits = min(width, height) >= 1 && max(width, height) <= kMaxSide;
    const bool shrinks_too_far = width > kMaxShrinking * kWidth || height > kMaxShrinking * kHeight;
    const bool is_known = format >= kGray8 && format <= kYuv422;
    return fits && !(kAntialiases && shrinks_too_far) && is_known &&
           !(format == kYuv422 && width % 2);
  }

  // For a frame that it `takes`.
  Resizer(int width, int height, int format)
      : across_(width, Input::kCrops ? min(max(height * kWidth / kHeight, 1), width) : width),
        down_(height, Input::kCrops ? min(max(width * kHeight / kWidth, 1), height) : height),
        height_(height),
        line_bytes_(width * pixel_bytes(format)),
        format_(format) {}

  int frame_bytes() const { return height_ * line_bytes_; }

  void fill(const uint8_t* frame, int8_t* input) const {
    const int last = across_.centre(kWidth - 1) / kPixel;
    const bool is_inside = across_.centre(0) >= 0 && last + 1 < across_.size;
    if (Input::kResizing == kBilinear && is_inside) return by_format<Shrinking>(frame, input);
    constexpr int kStrip = 64 / kSums;  // columns, which keeps the stack small
    Column columns[kStrip] = {};
    for (int first = 0; first < kWidth; first += kStrip) {
      const int count = min(kStrip, kWidth - first);
      for (int line = 0, row = 0; line < height_; ++line) {
        take_line(frame + line * line_bytes_, line, row, columns, first, count);
        for (; has_row(row, line); ++row) {
          write_row(row, columns, count, input + (row * kWidth + first) * Input::kPixelStep);
        }
      }
    }
  }

  // Takes the frame's `line`. `row` is the first row of the input that has not been written.
  void take_line(const uint8_t* pixels, int line, int row, Column* columns, int first = 0,
                 int count = kWidth) const {
    line -= down_.start;
    const Taps taps = taps_of(row);
    if (line < taps.first || line > taps.last) return;
    Shares shares = {};
    if (adds_lines()) {
      for (int open = row; open < row + 2; ++open) {
        const int distance = down_.distance(open, line);
        const bool is_under = __builtin_abs(distance) < down_.reach();
        shares.added[open % 2] = is_under ? down_.height_at(distance) : 0;
        shares.kept[open % 2] = line > taps_of(open).first;
      }
    } else {
      shares.added[line % 2] = shares.kept[1 - line % 2] = 1;
    }
    by_format<Reading>(pixels, columns, first, count, &shares);
  }

  // Once `line` has been taken. The last row waits for the frame's end, so that the caller is
  // done with the camera before the network runs.
  bool has_row(int row, int line) const {
    return row < kHeight - 1 ? line - down_.start >= taps_of(row).last
                             : row < kHeight && line == height_ - 1;
  }

  void write_row(int row, const Column* columns, int count, int8_t* codes) const {
    Taps taps = {row, row};
    const uint32_t weight = adds_lines() ? 0 : down_.two_taps(row, taps);
    const int upper = taps.first % 2, lower = taps.last % 2;
    const bool is_565 = has_565(format_);
    for (const Column* end = columns + count; columns < end; ++columns) {
      const uint32_t scale = adds_lines() ? 1 : kWhole - weight;
      uint32_t sums[kSums];
      WP_UNROLL(4)
      for (int i = 0; i < kSums; ++i) {
        sums[i] = (*columns)[upper][i] * scale + (*columns)[lower][i] * weight;
      }
      write_pixel(sums, is_565, codes);
      codes += Input::kPixelStep;
    }
  }

 private:
  // What a column's two sets of sums become: kept * what they were + added * the line's.
  struct Shares {
    uint32_t kept[2], added[2];
  };

  bool adds_lines() const { return kAntialiases && down_.size > kHeight; }

  Taps taps_of(int row) const {
    if (adds_lines()) return down_.under_triangle(row);
    Taps taps;
    down_.two_taps(row, taps);
    return taps;
  }

  template <template <int> class Work, typename... Arguments>
  void by_format(Arguments... arguments) const {
    switch (format_) {
      case kGray8:
        return Work<kGray8>::run(*this, arguments...);
      case kRgb888:
        return Work<kRgb888>::run(*this, arguments...);
      case kRgb565:
        return Work<kRgb565>::run(*this, arguments...);
      case kRgb565Swapped:
        return Work<kRgb565Swapped>::run(*this, arguments...);
      default:
        return Work<kYuv422>::run(*this, arguments...);
    }
  }

  template <int kFormat>
  static WP_INLINE void add_pixel(const uint8_t* line, uint32_t x, uint32_t weight,
                                  uint32_t* sums) {
    uint32_t values[3];
    if (kColors == 1) {
      values[0] = read_gray<kFormat>(line, x);
    } else {
      read_rgb<kFormat>(line, x, values);
    }
    WP_UNROLL(4)
    for (int i = 0; i < kSums; ++i) sums[i] += i < kColors ? values[i] * weight : weight;
  }

  static WP_INLINE void write_pixel(const uint32_t* sums, bool is_565, int8_t* codes) {
    WP_UNROLL(3)
    for (int i = 0; i < kColors; ++i) {
      // With 24 bits of fraction.
      const uint32_t mean = kAntialiases ? sums[i] / (sums[kSums - 1] >> 8) << 16 : sums[i];
      // Colours of 5 and 6 bits are widened by repeating their top bits.
      const int bits = i == 1 ? 6 : 5;
      const uint32_t value =
          kColors > 1 && is_565 ? (mean + (mean >> bits)) >> (16 + bits) : (mean + (1 << 23)) >> 24;
      codes[i * Input::kChannelStep] = Input::code(i, value);
    }
    if (Input::kChannels == 4) codes[3 * Input::kChannelStep] = Input::code(3, 255);  // opaque
  }

  // Resizes a line across, into its columns' sums.
  template <int kFormat>
  struct Reading {
    __attribute__((noinline)) static void run(const Resizer& resizer, const uint8_t* line,
                                              Column* columns, int first, int count,
                                              const Shares* shares) {
      const Axis<kWidth, Input::kResizing> axis = resizer.across_;
      const int slot = shares->added[1];
      for (int x = first; x < first + count; ++x, ++columns) {
        uint32_t sums[kSums] = {};
        if (kAntialiases) {
          const Taps taps = axis.under_triangle(x);
          for (int pixel = taps.first; pixel <= taps.last; ++pixel) {
            const uint32_t weight = axis.height_at(axis.distance(x, pixel));
            add_pixel<kFormat>(line, axis.start + pixel, weight, sums);
          }
          WP_UNROLL(8)
          for (int i = 0; i < 2 * kSums; ++i) {
            uint32_t& held = (*columns)[i / kSums][i % kSums];
            held = shares->kept[i / kSums] * held + shares->added[i / kSums] * sums[i % kSums];
          }
        } else {
          Taps taps;
          const uint32_t weight = axis.two_taps(x, taps);
          add_pixel<kFormat>(line, axis.start + taps.first, kWhole - weight, sums);
          add_pixel<kFormat>(line, axis.start + taps.last, weight, sums);
          WP_UNROLL(3)
          for (int i = 0; i < kSums; ++i) (*columns)[slot][i] = sums[i];
        }
      }
    }
  };

  // The same sums for the usual frame, at once. As it is wider than the input, each centre has a
  // pixel on either side.
  template <int kFormat>
  struct Shrinking {
    static void run(const Resizer& resizer, const uint8_t* frame, int8_t* codes) {
      const uint32_t first = resizer.across_.start * kPixel + resizer.across_.centre(0);
      frame += resizer.down_.start * resizer.line_bytes_;
      for (int row = 0; row < kHeight; ++row, codes += kWidth * Input::kPixelStep) {
        Taps taps;
        const uint32_t below = resizer.down_.two_taps(row, taps);
        blend(frame + taps.first * resizer.line_bytes_, frame + taps.last * resizer.line_bytes_,
              below, codes, first, resizer.across_.step);
      }
    }

    __attribute__((noinline)) static void blend(const uint8_t* upper, const uint8_t* lower,
                                                uint32_t below, int8_t* codes, uint32_t centre,
                                                uint32_t step) {
      for (const int8_t* end = codes + kWidth * Input::kPixelStep; codes != end; centre += step) {
        const uint32_t x = centre / kPixel;
        const uint32_t right = centre % kPixel / (kPixel / kWhole), left = kWhole - right;
        uint32_t sums[kSums] = {};
        add_pixel<kFormat>(upper, x, left * (kWhole - below), sums);
        add_pixel<kFormat>(upper, x + 1, right * (kWhole - below), sums);
        add_pixel<kFormat>(lower, x, left * below, sums);
        add_pixel<kFormat>(lower, x + 1, right * below, sums);
        write_pixel(sums, has_565(kFormat), codes);
        codes += Input::kPixelStep;
      }
    }
  };

  Axis<kWidth, Input::kResizing> across_;
  Axis<kHeight, Input::kResizing> down_;
  int height_, line_bytes_, format_;
};

}  // namespace image
}  // namespace wp
