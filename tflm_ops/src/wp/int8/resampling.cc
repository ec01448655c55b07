#include "wp/fast.h"

#include "wp/int8.h"

namespace wp {
namespace {

void copy_axis(const int8_t* from, uint32_t stride, uint32_t run, int8_t* to, const int8_t* end) {
  if (run == 1) {
    for (uint32_t at = 0; to != end; at += stride) *to++ = from[at];
  } else {
    for (uint32_t at = 0; to != end; at += stride, to += run) copy_bytes(to, from + at, run);
  }
}

void accept_spread(const Output& self, const Tile& tile) {
  const Spread& op = *static_cast<const SpreadOutput&>(self).op;
  uint32_t y = tile.first_pixel / op.width, x = tile.first_pixel - y * op.width;
  for (int pixel = 0; pixel < tile.pixels; ++pixel) {
    copy_bytes(self.data + y * op.row_pitch + x * op.pixel_pitch + tile.first_filter,
               tile.values + pixel * tile.filters, tile.filters);
    if (++x == op.width) x = 0, ++y;
  }
}

}  // namespace

void copy_strided(const Strided& op, const int8_t* input, int8_t* output) {
  const uint32_t row = op.sizes[3] * op.run;
  for (uint32_t i = 0; i < op.sizes[0]; ++i) {
    for (uint32_t j = 0; j < op.sizes[1]; ++j) {
      for (uint32_t k = 0; k < op.sizes[2]; ++k, output += row) {
        const int8_t* from = input + i * op.strides[0] + j * op.strides[1] + k * op.strides[2];
        copy_axis(from, op.strides[3], op.run, output, output + row);
      }
    }
  }
}

void resize_bilinear(const Bilinear& op, const int8_t* input, int8_t* output) {
  const uint32_t channels = op.channels;
  for (const int32_t *row = op.rows, *last = row + 3 * op.height; row != last; row += 3) {
    for (const int32_t *at = op.columns, *end = at + 3 * op.width; at != end; at += 3) {
      const int8_t *a = input + row[0] + at[0], *b = input + row[0] + at[1];
      const int8_t *c = input + row[1] + at[0], *d = input + row[1] + at[1];
      const int down = row[2], across = at[2];
      for (uint32_t i = 0; i < channels; ++i) {
        const int upper = a[i] * 1024 + (b[i] - a[i]) * across;
        const int lower = c[i] * 1024 + (d[i] - c[i]) * across;
        const int32_t sum = upper * 1024 + (lower - upper) * down;
        *output++ = (sum + (1 << 19) - (sum < 0)) >> 20;  // halves go away from zero
      }
    }
  }
}

SpreadOutput spread_output(const Spread& op, int8_t* data) {
  SpreadOutput output;
  static_cast<Output&>(output) = {accept_spread, data, 0, nullptr};
  output.op = &op;
  return output;
}

}  // namespace wp
