#include "wp/int8.h"
#include "wp/memory.h"

namespace wp {
namespace {

struct Span {
  int begin, end;
  int size() const { return end - begin; }
};

// The input rows and columns of a window, less its padding.
Span rows_of(const Window& w, int out_y) {
  return {max(w.row(out_y, 0), 0), min(w.row(out_y, w.height), w.in_height)};
}
Span columns_of(const Window& w, int out_x) {
  return {max(w.column(out_x, 0), 0), min(w.column(out_x, w.width), w.in_width)};
}

// The windows, along one axis, that cover a position.
Span windows_over(int position, int size, int stride, int pad, int count) {
  return {max(position + pad - size + stride, 0) / stride,
          min((position + pad) / stride + 1, count)};
}

// The larger of each of four pairs of int8.
uint32_t larger_bytes(uint32_t a, uint32_t b) {
  const uint32_t differing = a ^ b;
  const uint32_t low_bits_win = (a | kSignBits) - (b & ~kSignBits);
  const uint32_t a_wins = ((differing & b) | (~differing & low_bits_win)) & kSignBits;
  return b ^ (differing & ((a_wins << 1) - (a_wins >> 7)));
}

void keep_larger(int8_t* kept, const int8_t* values, int count) {
  int i = 0;
  for (; i < (count & ~7); i += 8) {
    const uint32_t a = load_word(kept + i), b = load_word(values + i);
    const uint32_t c = load_word(kept + i + 4), d = load_word(values + i + 4);
    finish_loads();
    store_word(kept + i, larger_bytes(a, b));
    store_word(kept + i + 4, larger_bytes(c, d));
  }
  if (count & 4) {
    store_word(kept + i, larger_bytes(load_word(kept + i), load_word(values + i)));
    i += 4;
  }
  for (; i < count; ++i) kept[i] = max(kept[i], values[i]);
}

int8_t rounded_mean(int sum, int count) { return (sum + (sum > 0 ? count : -count) / 2) / count; }

// Calls merge(offset in the pooled output, values) for each pixel of a tile and window over it.
template <typename Merge>
void spread_tile(const Window& window, const Tile& tile, Merge merge) {
  const Window w = window;
  int y = tile.first_pixel / w.in_width, x = tile.first_pixel % w.in_width;
  Span rows = windows_over(y, w.height, w.stride_y, w.pad_top, w.out_height);
  for (int pixel = 0; pixel < tile.pixels; ++pixel, ++x) {
    if (x == w.in_width) {
      x = 0;
      rows = windows_over(++y, w.height, w.stride_y, w.pad_top, w.out_height);
    }
    const Span columns = windows_over(x, w.width, w.stride_x, w.pad_left, w.out_width);
    for (int out_y = rows.begin; out_y < rows.end; ++out_y) {
      for (int out_x = columns.begin; out_x < columns.end; ++out_x) {
        merge((out_y * w.out_width + out_x) * w.channels + tile.first_filter,
              tile.values + pixel * tile.filters);
      }
    }
  }
}

void accept_maxima(const Output& output, const Tile& tile) {
  spread_tile(*output.pooling, tile, [&](int offset, const int8_t* values) {
    keep_larger(output.data + offset, values, tile.filters);
  });
}

typedef int16_t __attribute__((may_alias)) PartialSum;

void accept_sums(const Output& output, const Tile& tile) {
  spread_tile(*output.pooling, tile, [&](int offset, const int8_t* values) {
    PartialSum* sums = reinterpret_cast<PartialSum*>(output.data) + offset;
    for (int f = 0, count = tile.filters; f < count; ++f) sums[f] += values[f];
  });
}

int output_size(const Window& w) { return w.out_height * w.out_width * w.channels; }

}  // namespace

Output max_pooled_output(const Window& window, int8_t* data) {
  fill(data, -128, output_size(window));
  return {accept_maxima, data, window.channels, &window};
}

Output average_pooled_output(const Window& window, int8_t* data) {
  fill(data, 0, sizeof(PartialSum) * output_size(window));
  return {accept_sums, data, window.channels, &window};
}

void finish_average_pool(const Window& w, int8_t* data) {
  const PartialSum* sums = reinterpret_cast<const PartialSum*>(data);
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    for (int out_x = 0; out_x < w.out_width; ++out_x) {
      const int count = rows_of(w, out_y).size() * columns_of(w, out_x).size();
      for (int c = 0; c < w.channels; ++c) *data++ = rounded_mean(*sums++, count);
    }
  }
}

void max_pool(const Window& window, const int8_t* input, int8_t* output) {
  const Window w = window;
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    for (int out_x = 0; out_x < w.out_width; ++out_x, output += w.channels) {
      const Span rows = rows_of(w, out_y), columns = columns_of(w, out_x);
      const int8_t* corner = input + (rows.begin * w.in_width + columns.begin) * w.channels;
      copy_bytes(output, corner, w.channels);
      for (int y = 0; y < rows.size(); ++y) {
        for (int x = y == 0; x < columns.size(); ++x) {
          keep_larger(output, corner + (y * w.in_width + x) * w.channels, w.channels);
        }
      }
    }
  }
}

void average_pool(const Window& window, const int8_t* input, int8_t* output) {
  const Window w = window;
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    for (int out_x = 0; out_x < w.out_width; ++out_x) {
      const Span rows = rows_of(w, out_y), columns = columns_of(w, out_x);
      const int corner = (rows.begin * w.in_width + columns.begin) * w.channels;
      const int row_bytes = columns.size() * w.channels, pitch = w.in_width * w.channels;
      for (int c = 0; c < w.channels; ++c) {
        int sum = 0;
        for (int y = rows.size(), start = corner + c; y > 0; --y, start += pitch) {
          for (int i = start; i < start + row_bytes; i += w.channels) sum += input[i];
        }
        *output++ = rounded_mean(sum, rows.size() * columns.size());
      }
    }
  }
}

void reduce_max(const Reduction& op, const int8_t* input, int8_t* output) {
  for (uint32_t outer = 0; outer < op.outer; ++outer, output += op.inner) {
    fill(output, -128, op.inner);
    for (uint32_t i = 0; i < op.count; ++i, input += op.inner) keep_larger(output, input, op.inner);
  }
}

void reduce_mean(const Reduction& op, const int8_t* input, int8_t* output) {
  const int count = op.count, pitch = op.inner;
  for (uint32_t outer = 0; outer < op.outer; ++outer, input += count * pitch) {
    for (int inner = 0; inner < pitch; ++inner) {
      int sum = -op.input_zero_point * count;
      for (int i = inner; i < count * pitch; i += pitch) sum += input[i];
      *output++ = op.range.place(op.multiplier.apply(sum));
    }
  }
}

}  // namespace wp
