#include "wp/fast.h"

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

// The windows, along one axis, that cover a position. Stepping spares each the divisions.
class Cover {
 public:
  WP_INLINE Cover(int position, int size, int stride, int pad, int count)
      : begin_(max(position + pad - size + stride, 0) / stride),
        end_((position + pad) / stride + 1),
        to_leaving_(begin_ * stride + size - pad - position),
        to_entering_(end_ * stride - pad - position),
        stride_(stride),
        count_(count) {}

  Span windows() const { return {begin_, min(end_, count_)}; }
  void step() {
    if (!--to_leaving_) ++begin_, to_leaving_ = stride_;
    if (!--to_entering_) ++end_, to_entering_ = stride_;
  }

 private:
  int begin_, end_, to_leaving_, to_entering_, stride_, count_;
};

void keep_larger(int8_t* kept, const int8_t* values, int count) {
  const int8_t* end = kept + count;
  if (are_aligned(kept, values)) {
    for (const int8_t* last = kept + (count & ~15); kept != last;) {
      WP_UNROLL(2)
      for (int i = 0; i < 16; i += 8) {
        const uint32_t a = load_aligned(kept + i), b = load_aligned(values + i);
        const uint32_t c = load_aligned(kept + i + 4), d = load_aligned(values + i + 4);
        finish_loads();
        store_aligned(kept + i, core::larger_bytes(a, b));
        store_aligned(kept + i + 4, core::larger_bytes(c, d));
      }
      kept += 16, values += 16;
    }
    for (; end - kept >= 4; kept += 4, values += 4) {
      store_aligned(kept, core::larger_bytes(load_aligned(kept), load_aligned(values)));
    }
  }
  for (; kept != end; ++kept, ++values) *kept = max(*kept, *values);
}

int8_t rounded_mean(int sum, int count) { return (sum + (sum > 0 ? count : -count) / 2) / count; }

// Calls merge(pooled, values, count) for each pixel of a tile and window over it.
template <typename Value, typename Merge>
WP_INLINE void spread_tile(const Window& w, const Tile& tile, Value* data, Merge merge) {
  const int filters = tile.filters, channels = w.channels, pitch = w.out_width * channels;
  const int8_t* values = tile.values;
  int y = tile.first_pixel / w.in_width, x = tile.first_pixel - y * w.in_width;
  for (int left = tile.pixels; left; ++y, x = 0) {
    const Span rows = Cover(y, w.height, w.stride_y, w.pad_top, w.out_height).windows();
    const int pixels = min(left, w.in_width - x);
    const int8_t* end = values + pixels * filters;
    for (int out_y = rows.begin; out_y < rows.end; ++out_y) {
      Value* row = data + out_y * pitch + tile.first_filter;
      Cover cover(x, w.width, w.stride_x, w.pad_left, w.out_width);
      for (const int8_t* pixel = values; pixel != end; pixel += filters, cover.step()) {
        const Span columns = cover.windows();
        for (int i = columns.begin; i < columns.end; ++i) merge(row + i * channels, pixel, filters);
      }
    }
    values = end, left -= pixels;
  }
}

void accept_maxima(const Output& output, const Tile& tile) {
  spread_tile(*output.pooling, tile, output.data, keep_larger);
}

struct __attribute__((may_alias)) PartialSum {
  int16_t value;
};

void accept_sums(const Output& output, const Tile& tile) {
  spread_tile(*output.pooling, tile, reinterpret_cast<PartialSum*>(output.data),
              [](PartialSum* sums, const int8_t* values, int count) {
                for (int f = 0; f < count; ++f) sums[f].value += values[f];
              });
}

constexpr int kMaxLaneBytes = 0xFFFF / 0xFF;

// Of four channels, each value plus 128.
WP_INLINE void sum_four(const int8_t* input, int count, int pitch, uint32_t* sums) {
  uint32_t even = 0, odd = 0;
  do {
    const uint32_t four = load_aligned(input) ^ kSignBits;
    input += pitch;
    even = core::add_bytes<0>(even, four), odd = core::add_bytes<1>(odd, four);
  } while (--count);
  sums[0] = even & 0xFFFF, sums[1] = odd & 0xFFFF, sums[2] = even >> 16, sums[3] = odd >> 16;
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
      for (int c = 0; c < w.channels; ++c) *data++ = rounded_mean(sums++->value, count);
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
  const auto mean = [&](int sum) {
    return op.range.place(op.multiplier.apply(sum - op.input_zero_point * count));
  };
  const int step = are_aligned(input) && pitch % 4 == 0 && count <= kMaxLaneBytes ? 4 : 1;
  for (uint32_t outer = 0; outer < op.outer; ++outer, input += count * pitch) {
    for (int inner = 0; inner < pitch; inner += step) {
      uint32_t sums[4];
      sums[0] = 128 * count;
      if (step == 4) {
        sum_four(input + inner, count, pitch, sums);
      } else {
        for (int i = inner; i < count * pitch; i += pitch) sums[0] += input[i];
      }
      for (int i = 0; i < step; ++i) *output++ = mean(sums[i] - 128 * count);
    }
  }
}

}  // namespace wp
