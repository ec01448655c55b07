#include "wp/pooled/dot_products.h"

namespace wp {
namespace {

__attribute__((noinline)) void sum_wide_planes(const uint8_t** rows, int planes, uint32_t fill,
                                               uint32_t* out, int columns) {
  for (int column = 0; column < columns; column += 2) {
    PairSum sum = {0, 0};
    for (int k = planes - 1; k >= 0; --k) {
      sum = {sum.both * 2, sum.high * 2};
      sum.add(load_word(rows[k] + 2 * column));
    }
    out[column] = sum.low() + fill;
    out[column + 1] = sum.high + fill;
  }
}

}  // namespace

DotProducts::DotProducts(const Conv& conv, Scratch& scratch)
    : columns_(conv.flags & kMirrored ? conv.pool_size / 2 : conv.lut_columns()),
      words_(conv.lut_bits == 16 ? columns_ : columns_ / 2),
      lut_bias_(conv.lut_bias),
      splitter_(conv, scratch),
      lut_(conv, columns_, false, scratch),
      zeros_(scratch.words(words_)),
      zero_level_(scratch.words(words_)) {}

void DotProducts::prepare() {
  splitter_.prepare();
  lut_.prepare();
  Planes planes;
  splitter_.split_zeros(planes);
  sum_planes(planes, zero_level_);
  for (int i = 0; i < words_; ++i) {
    zeros_[i] = has_lanes() ? bias() * kBothLanes : bias();
    zero_level_[i] -= zeros_[i];
  }
}

inline void DotProducts::sum_planes(const Planes& planes, uint32_t* out) const {
  const uint8_t* rows[8];
  lut_.find_rows(planes, rows);
  // The planes that are skipped would each have added just the LUT's bias.
  const uint32_t fill = lut_bias_ * (splitter_.top_level() + 1 - (1 << planes.count));
  if (has_lanes()) {
    wp_sum_planes(rows, planes.count, fill * kBothLanes, out, columns_ / 16u);
  } else {
    sum_wide_planes(rows, planes.count, fill, out, columns_);
  }
}

const uint32_t* DotProducts::compute(const int8_t* input, int available, uint32_t* buffer) const {
  Planes planes;
  splitter_.split(input, available, planes);
  if (planes.count == 0 && !splitter_.is_signed()) return zeros_;
  sum_planes(planes, buffer);
  if (splitter_.is_signed()) {
    const uint32_t* __restrict level = zero_level_;
    for (uint32_t *to = buffer, *end = to + words_; to != end; to += 4, level += 4) {
      const uint32_t a = to[0] - level[0], b = to[1] - level[1];
      const uint32_t c = to[2] - level[2], d = to[3] - level[3];
      to[0] = a, to[1] = b, to[2] = c, to[3] = d;
    }
  }
  return buffer;
}

}  // namespace wp
