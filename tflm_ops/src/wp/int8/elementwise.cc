#include "wp/fast.h"

#include "wp/cores/int8_parts.h"
#include "wp/int8.h"

namespace wp {
namespace {

// output = requantizer(combine(a, b)). Not inlined, so that the loop has the registers to itself.
template <typename Combine, typename Requantizer>
__attribute__((noinline)) void run_axis(const int8_t* a, int step_a, const int8_t* b, int step_b,
                                        int8_t* output, int count, Combine combine,
                                        Requantizer requantizer) {
  const int8_t* end = output + count;
  do {
    *output++ = requantizer(combine(*a, *b));
    a += step_a, b += step_b;
  } while (output != end);
}

template <typename Combine, typename Requantizer>
void run_axes(const Broadcast& axes, const int8_t* a, const int8_t* b, int8_t* output,
              Combine combine, Requantizer requantizer) {
  for (uint32_t i = 0; i < axes.sizes[0]; ++i) {
    for (uint32_t j = 0; j < axes.sizes[1]; ++j, output += axes.sizes[2]) {
      run_axis(a + i * axes.strides_a[0] + j * axes.strides_a[1], axes.strides_a[2],
               b + i * axes.strides_b[0] + j * axes.strides_b[1], axes.strides_b[2], output,
               axes.sizes[2], combine, requantizer);
    }
  }
}

template <typename Op, typename Combine>
void run_binary(const Op& op, const int8_t* a, const int8_t* b, int8_t* output, Combine combine) {
  const Multiplier multiplier = op.multiplier;
  const OutputRange range = op.range;
  if (range.is_full() && QuickRequantizer::suits(multiplier)) {
    run_axes(op.axes, a, b, output, combine, QuickRequantizer(multiplier, range.zero_point));
  } else {
    run_axes(op.axes, a, b, output, combine,
             [=](uint32_t sum) { return range.place(multiplier.apply(sum)); });
  }
}

void accept_addends(const Output& self, const Tile& tile) {
  const AddedOutput& output = static_cast<const AddedOutput&>(self);
  const int runs = tile.filters == output.channels ? 1 : tile.pixels;
  const int count = tile.pixels * tile.filters / runs;
  for (int run = 0; run < runs; ++run) {
    const int at = (tile.first_pixel + run) * output.channels + tile.first_filter;
    add_linear(*output.op, count, tile.values + run * count, output.b + at, output.data + at);
  }
}

}  // namespace

// TFLM shifts both inputs left by 20 and scales each before it adds them. For `a` that scale is
// exactly one half. For `b` it takes a multiply, which a table does once for each value.
void add(const Add& op, const int8_t* a, const int8_t* b, int8_t* output, void* scratch) {
  int32_t* scaled_b = static_cast<int32_t*>(scratch) + 128;
  const int32_t unit_a = op.sign_a * (1 << 19), offset = -op.zero_point_a * unit_a;
  const Multiplier multiplier = op.multiplier_b;
  const int zero_point = op.zero_point_b, sign = op.sign_b;
  for (int value = -128; value < 128; ++value) {
    scaled_b[value] = offset + sign * multiplier.apply((value - zero_point) * (1 << 20));
  }
  run_binary(op, a, b, output, [=](int x, int y) { return x * unit_a + scaled_b[y]; });
}

void add_linear(const LinearAdd& op, int count, const int8_t* a, const int8_t* b, int8_t* output) {
  const int done = core::add_vectors(op, count, a, b, output);
  a += done, b += done, output += done, count -= done;
  const uint32_t p = op.factor_a, q = op.factor_b, r = op.offset;
  const auto sum = [=](int x, int y) {
    return core::saturate_shifted<kLinearAddShift>(x * p + r + y * q);
  };
  for (const int8_t* end = a + (count & ~3); a != end; a += 4, b += 4, output += 4) {
    WP_UNROLL(2)
    for (int i = 0; i < 4; i += 2) {
      const int x = a[i], y = b[i], next_x = a[i + 1], next_y = b[i + 1];
      finish_loads();
      output[i] = sum(x, y), output[i + 1] = sum(next_x, next_y);
    }
  }
  for (int i = 0; i < (count & 3); ++i) output[i] = sum(a[i], b[i]);
}

AddedOutput added_output(const LinearAdd& op, const int8_t* b, int8_t* data, int channels) {
  AddedOutput output;
  static_cast<Output&>(output) = {accept_addends, data, channels, nullptr};
  output.op = &op, output.b = b;
  return output;
}

void multiply(const Multiply& op, const int8_t* a, const int8_t* b, int8_t* output) {
  const int zero_a = op.zero_point_a, zero_b = op.zero_point_b;
  run_binary(op, a, b, output, [=](int x, int y) { return (x - zero_a) * (y - zero_b); });
}

void prelu(const Prelu& op, const int8_t* a, const int8_t* b, int8_t* output) {
  const int zero_a = op.zero_point_a, zero_b = op.zero_point_b;
  const Multiplier positive = op.positive, negative = op.negative;
  const OutputRange range = op.range;
  const auto scaled = [=](int x, int slope) {
    return x >= zero_a ? positive.apply(x - zero_a)
                       : negative.apply((x - zero_a) * (slope - zero_b));
  };
  run_axes(op.axes, a, b, output, scaled, [=](int32_t x) { return range.place(x); });
}

void magnitude(int zero_point, int count, const int8_t* a, const int8_t* b, int8_t* output) {
  for (const int8_t* end = a + count; a != end;) {
    const int x = *a++ - zero_point, y = *b++ - zero_point, square = x * x + y * y;
    int root = 0;  // the largest with (root - 1/2)^2 <= square
    WP_UNROLL(8)
    for (int bit = 128; bit; bit >>= 1) {
      if ((root + bit) * (root + bit - 1) < square) root += bit;
    }
    *output++ = root - 128;
  }
}

void map(const int8_t* table, int count, const int8_t* input, int8_t* output) {
  table += 128;
  for (const int8_t* end = input + (count & ~3); input != end; input += 4, output += 4) {
    const int8_t a = table[input[0]], b = table[input[1]], c = table[input[2]], d = table[input[3]];
    output[0] = a, output[1] = b, output[2] = c, output[3] = d;
  }
  for (int i = 0; i < (count & 3); ++i) output[i] = table[input[i]];
}

void pick_channels(const int32_t* picks, int count, int pixels, const int8_t* input, int channels,
                   int8_t* output) {
  for (int i = 0; i < count; ++i) {
    const int8_t* from = input + picks[i];
    WP_UNROLL(4)
    for (int pixel = 0; pixel < pixels; ++pixel) output[i + pixel * count] = from[pixel * channels];
  }
}

void take_frames(void* state, int8_t* to, int count) {
  Feed& feed = *static_cast<Feed*>(state);
  if (feed.frame) {
    copy_bytes(to + feed.filled, feed.frame, feed.frame_bytes);
    feed.frame = nullptr, feed.filled += feed.frame_bytes;
  }
  feed.is_waiting = feed.filled < static_cast<uint32_t>(count);
  if (!feed.is_waiting) feed.filled = 0;
}

void delay(void* state, int kept, int8_t zero_point, const int8_t* input, int count,
           int8_t* output) {
  int8_t* const has_started = static_cast<int8_t*>(state);
  int8_t* const line = has_started + 4;
  if (!*has_started) fill(line, zero_point, kept);
  *has_started = 1;
  copy_bytes(output, line, kept);
  copy_bytes(output + kept, input, count);
  copy_bytes(line, output + count, kept);
}

void copy_rows(const int8_t* input, int rows, int row_bytes, int8_t* output, int pitch) {
  for (int row = 0; row < rows; ++row) {
    copy_bytes(output + row * pitch, input + row * row_bytes, row_bytes);
  }
}

}  // namespace wp
