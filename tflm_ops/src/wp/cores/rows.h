// The matrix product of int8/recurrent.cc, on each core.
#pragma once

#include "wp/int8.h"

namespace wp {
namespace {

typedef int16_t __attribute__((may_alias)) Value;  // scratch has other types at other times

#ifdef WP_DSP
extern "C" const int32_t* wp_multiply_rows_dsp(const int32_t*, const Value*, const Value*,
                                               const Value*, Value*, const Value*);
#endif

// sums = addends + rows * vector, for `count` rows, saturated. Returns the rows that come next.
const int32_t* multiply_rows(const int32_t* rows, const Value* vector, int width,
                             const Value* addends, Value* sums, int count) {
#ifdef WP_DSP
  return wp_multiply_rows_dsp(rows, vector, vector + width, addends, sums, sums + count);
#else
  for (const Value* end = sums + count; sums != end;) {
    int32_t a = 0, b = 0, c = 0, d = 0;
    for (const Value* x = vector; x != vector + width; x += 4, rows += 4) {
      const int8_t* w = reinterpret_cast<const int8_t*>(rows);
      WP_UNROLL(4)
      for (int k = 0; k < 4; ++k) {
        const int32_t value = x[k / 2 + k % 2 * 2];
        a += w[k] * value, b += w[4 + k] * value, c += w[8 + k] * value, d += w[12 + k] * value;
      }
    }
    const int32_t products[] = {a, b, c, d};
    WP_UNROLL(4)
    for (int row = 0; row < 4; ++row) {
      const int32_t product = (core::multiply_long(products[row], *rows++) + 0x80000000) >> 32;
      *sums++ = core::saturate16(*addends++ + product);
    }
  }
  return rows;
#endif
}

}  // namespace
}  // namespace wp
