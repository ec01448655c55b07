#include "wp/fast.h"

#include "wp/pooled/dot_products.h"

#include <limits.h>

namespace wp {
namespace {

__attribute__((noinline)) void sum_wide_planes(const uint8_t** rows, int planes, uint32_t fill,
                                               uint32_t* out, int columns) {
  for (int column = 0; column < columns; column += 2) {
    PairSum sum = {0, 0};
    for (int k = planes - 1; k >= 0; --k) {
      sum = {sum.both * 2, sum.high * 2};
      sum.add(load_aligned(rows[k] + 2 * column));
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
      full_fill_(lut_bias_ << conv.activation_bits),
      splitter_(conv, scratch),
      lut_(conv, columns_, false, scratch),
      zeros_(scratch.words(words_)),
      zero_level_(scratch.words(words_)) {}

void DotProducts::prepare() {
  splitter_.prepare();
  lut_.prepare();
  usual_channels_ = splitter_.group_size() == 8 && has_lanes() && lut_.is_in_place() ? 8 : INT_MAX;
  const uint32_t zero = has_lanes() ? bias() * kBothLanes : bias();
  for (uint32_t *to = zeros_, *end = to + words_; to != end;) *to++ = zero;
  if (!splitter_.is_signed()) return;
  Planes planes;
  splitter_.split_zeros(planes);
  sum_planes(planes, zero_level_);
  for (int i = 0; i < words_; ++i) zero_level_[i] -= zero;
}

void DotProducts::remove_zero_level(uint32_t* result) const {
  const uint32_t* __restrict level = zero_level_;
  for (uint32_t *to = result, *end = to + words_; to != end; to += 4, level += 4) {
    const uint32_t a = to[0] - level[0], b = to[1] - level[1];
    const uint32_t c = to[2] - level[2], d = to[3] - level[3];
    to[0] = a, to[1] = b, to[2] = c, to[3] = d;
  }
}

const uint32_t* DotProducts::compute_any(const int8_t* input, int available,
                                         uint32_t* buffer) const {
  Planes planes;
  splitter_.split(input, available, planes);
  if (planes.count == 0 && !splitter_.is_signed()) return zeros_;
  sum_planes(planes, buffer);
  if (splitter_.is_signed()) remove_zero_level(buffer);
  return buffer;
}

void DotProducts::sum_planes(const Planes& planes, uint32_t* out) const {
  const uint8_t* rows[16];
  if (lut_.is_in_halves()) {
    lut_.find_four_halves(planes.first.low, rows);
    if (planes.count > 4) lut_.find_four_halves(planes.first.high, rows + 8);
    return wp_sum_halves(rows, planes.count, fill(planes.count) * kBothLanes, out, columns_ / 16u);
  }
  lut_.find_rows(planes, rows);
  if (has_lanes()) {
    wp_sum_planes(rows, planes.count, fill(planes.count) * kBothLanes, out, columns_ / 16u);
  } else {
    sum_wide_planes(rows, planes.count, fill(planes.count), out, columns_);
  }
}

}  // namespace wp
