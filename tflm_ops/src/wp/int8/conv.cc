// Eight output pixels at a time: their inputs are packed two pixels to a word, so that one 1-cycle
// multiply makes two products. With the DSP instructions, a word has two values of one pixel.
#include "wp/fast.h"

#include "wp/inner_loops.h"
#include "wp/int8.h"
#include "wp/memory.h"

namespace wp {
namespace {

constexpr int kPairs = 4, kPixels = 2 * kPairs;

// The input row and column of a window's first tap.
struct Corner {
  int y, x;
};

// Whether the taps of a row adjoin in memory and make one run, in windows that start at these
// columns.
WP_INLINE bool has_runs(const Window& w, int channels, int a, int b) {
  return w.dilation_x == 1 && channels == w.channels && min(a, b) >= 0 &&
         max(a, b) + w.width <= w.in_width;
}

// Whether windows that start at these rows have no row of padding.
WP_INLINE bool has_rows(const Window& w, int a, int b) {
  return min(a, b) >= 0 && max(a, b) + (w.height - 1) * w.dilation_y < w.in_height;
}

// Either pack() writes the patches of eight pixels. It also sets their sums to `start` at what
// takes off the 128 in each weight.
#ifndef WP_DSP

// Packs `rows` runs, `pitch` apart. Not inlined, so that the loop has the registers to itself.
template <bool kMapped>
__attribute__((noinline)) uint32_t* pack_runs(const int8_t* low, const int8_t* high, int count,
                                              uint32_t* to, PairSum& total, int rows, int pitch,
                                              const uint8_t* levels) {
  PairSum sum = total;
  for (int end = count; rows > 0; --rows, end += pitch) {
    const int8_t *low_end = opaque(low + end), *high_end = opaque(high + end);
    int i = -count;
    do {
      const uint8_t a = low_end[i], b = high_end[i];
      const uint32_t word =
          kMapped ? levels[a ^ 128] | levels[b ^ 128] << 16 : (a | b << 16) ^ 0x00800080;
      *to = word, to += kPairs;
      sum.add(word);
    } while ((i = opaque(i + 1)));
  }
  total = sum;
  return to;
}

// Writes the windows of two pixels, plus 128, into the lanes of every fourth word. Returns their
// sums.
PairSum pack_pair(const Window& w, const int8_t* input, const int8_t* padding, int channels,
                  const uint8_t* levels, Corner low, Corner high, uint32_t* to) {
  const int ys[] = {low.y, high.y}, xs[] = {low.x, high.x};
  const auto pack = levels ? pack_runs<true> : pack_runs<false>;
  const bool one_run = has_runs(w, channels, xs[0], xs[1]);
  const int reach_x = one_run ? 1 : w.width * w.dilation_x, reach_y = w.height * w.dilation_y;
  const int run = one_run ? w.width * channels : channels;
  const uint32_t pixel = w.channels,
                 pitch = w.in_width * pixel;  // unsigned, as offsets in the padding may wrap
  const uint32_t corners[] = {ys[0] * pitch + xs[0] * pixel, ys[1] * pitch + xs[1] * pixel};
  PairSum sum = {0, 0};
  if (one_run && has_rows(w, ys[0], ys[1])) {
    pack(input + corners[0], input + corners[1], run, to, sum, w.height, w.dilation_y * pitch,
         levels);
    return sum;
  }
  for (int dy = 0; dy < reach_y; dy += w.dilation_y) {
    for (int dx = 0; dx < reach_x; dx += w.dilation_x) {
      const uint32_t offset = dy * pitch + dx * pixel;
      const auto source = [&](int i) {
        return w.has_row(ys[i] + dy) && w.has_column(xs[i] + dx) ? input + (corners[i] + offset)
                                                                 : padding;
      };
      to = pack(source(0), source(1), run, to, sum, 1, 0, levels);
    }
  }
  return sum;
}

WP_INLINE void pack(const Int8Conv& op, const int8_t* input, int channels, const Corner* corners,
                    const int8_t* padding, uint32_t* patches, PairSum* start) {
  for (int i = 0; i < kPairs; ++i) {
    const PairSum sum = pack_pair(op.window, input, padding, channels, op.levels, corners[i],
                                  corners[i + kPairs], patches + i);
    start[i] = {-128 * sum.both, -128 * sum.high};
  }
}

#else

WP_INLINE void copy_run(const int8_t* from, int count, int8_t* to) {
  if (count < 4) {
    to[0] = from[0], to[count / 2] = from[count / 2], to[count - 1] = from[count - 1];
    return;
  }
  for (int i = count - 4; i > 0; i = opaque(i - 4)) store_word(to + i, load_word(from + i));
  store_word(to, load_word(from));
}

// Writes a window's values side by side, and up to 3 bytes more. `padding` is 4 real zeros.
__attribute__((noinline)) void copy_window(const Window& w, const int8_t* input, int channels,
                                           uint32_t padding, Corner corner, int8_t* to) {
  const int taps = has_runs(w, channels, corner.x, corner.x) ? 1 : w.width;
  const int run = w.width / taps * channels;
  for (int tap_y = 0, y = corner.y; tap_y < w.height; ++tap_y, y += w.dilation_y) {
    for (int tap_x = 0, x = corner.x; tap_x < taps; ++tap_x, x += w.dilation_x, to += run) {
      if (w.has_row(y) && w.has_column(x)) {
        copy_run(input + (y * w.in_width + x) * w.channels, run, to);
      } else {
        for (int i = 0; i < run; i = opaque(i + 4)) store_word(to + i, padding);
      }
    }
  }
}

// The same for a window that has no padding. Runs of up to 12 bytes, as in most first layers, are
// copied as three pieces that may overlap.
__attribute__((noinline)) void copy_runs(const int8_t* from, int run, int pitch, int8_t* to,
                                         const int8_t* end) {
  if (run >= 4 && run <= 12) {
    const int last = run - 4, middle = last / 2 + (last & 1);
    do {
      const uint32_t a = load_word(from), b = load_word(from + middle), c = load_word(from + last);
      store_word(to + last, c), store_word(to + middle, b), store_word(to, a);
      from += pitch;
    } while ((to += run) != end);
    return;
  }
  for (; to != end; to += run, from += pitch) copy_run(from, run, to);
}

// Writes such values, plus 128, into every eighth word. Returns their sum.
__attribute__((noinline)) uint32_t spread(int8_t* values, int8_t* end, uint32_t* to) {
  store_word(end, kSignBits);
  uint32_t sum = 0;
  do {
    const uint32_t four = load_word(values) ^ kSignBits;
    asm("usada8 %0, %1, %2, %0" : "+r"(sum) : "r"(four), "r"(0));
    to[0] = add_bytes<0>(0, four), to[kPixels] = add_bytes<1>(0, four);
    to += 2 * kPixels;
  } while ((values += 4) < end);
  return sum;
}

void pack(const Int8Conv& op, const int8_t* input, int channels, const Corner* corners,
          int8_t* window, uint32_t* patches, PairSum* start) {
  const Window& w = op.window;
  const int run = w.width * channels, pitch = w.in_width * w.channels;
  int8_t* end = window + w.height * run;
  for (int i = 0; i < kPixels; ++i) {
    const Corner at = corners[i / 2 + i % 2 * kPairs];
    if (has_runs(w, channels, at.x, at.x) && has_rows(w, at.y, at.y)) {
      copy_runs(input + at.y * pitch + at.x * channels, run, w.dilation_y * pitch, window, end);
    } else {
      const uint32_t padding = static_cast<uint8_t>(op.input_zero_point) * kEachByte;
      copy_window(w, input, channels, padding, at, window);
    }
    for (int8_t* value = window; op.levels && value != end; ++value) {
      *value = op.levels[*value + 128] - 128;
    }
    (i % 2 ? start[i / 2].high : start[i / 2].both) = -128 * spread(window, end, patches + i);
  }
}
#endif

}  // namespace

void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* buffer) {
  const Window w = op.window;
  const int groups = opaque<int>(op.groups);  // or a core with no divider links a second division
  const int channels = w.channels / groups, filters = w.filters / groups;
  const int all_pixels = w.out_height * w.out_width, most = min(filters, kConvFilters);
  WpMultiply job;
  const int depth = w.height * w.width * channels;
  job.depth = divide_up(depth, 3) * 3, job.fours = divide_up(depth, 4);
  Scratch scratch(buffer);
  const int patch_words = kPairs * max(job.depth, 4 * job.fours);
  uint32_t* patches = scratch.words(patch_words);
  job.patches = patches;
  job.sums = reinterpret_cast<PairSum*>(scratch.words(kPixels * most));
  int8_t* line = reinterpret_cast<int8_t*>(scratch.bytes(kPixels * most));
  int8_t* window = reinterpret_cast<int8_t*>(scratch.bytes(depth + 4));
#ifndef WP_DSP
  fill(window, op.input_zero_point, w.width * channels);  // stands for padding
  fill(patches, 0, 4 * patch_words);
#endif

  for (int group = 0; group < op.groups; ++group) {
    const int left = w.column(0, 0), right = w.column(w.out_width - 1, 0);
    Corner next = {w.row(0, 0), left};
    for (int first = 0; first < all_pixels; first += kPixels) {
      const int pixels = min(kPixels, all_pixels - first);
      Corner corners[kPixels];
      for (int i = 0; i < kPixels; ++i) {
        corners[i] = next;
        if (first + i + 1 >= all_pixels) continue;  // the last pixel fills the lanes that are left
        next = next.x == right ? Corner{next.y + w.stride_y, left}
                               : Corner{next.y, next.x + w.stride_x};
      }
      pack(op, input + group * channels, channels, corners, window, patches, job.start);
      for (int f = group * filters, end = f + filters; f < end; f += most) {
        const int count = min(most, end - f);
        job.filters = count;
        job.weights = op.weights + f * job.depth;
        wp_multiply_patches(&job);
        requantize_pairs(job.sums, kPairs, pixels, f, count, 0, op.step, op.scales, line);
        output.write({line, first, pixels, f, count});
      }
    }
  }
}

}  // namespace wp
