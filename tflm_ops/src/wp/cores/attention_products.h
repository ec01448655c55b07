// The matrix product of int8/attention.cc, on each core.
#pragma once

#include "wp/int8.h"

namespace wp {
namespace {

typedef int16_t __attribute__((may_alias)) Value;  // scratch has other types at other times

// Two vectors lie together, as [place / 2][vector][place % 2], and so do their results. The matrix
// is [row / 4][column / 2][row / 2 % 2][column % 2][row % 2], and its even rows are stored plus
// 128. Rows come in fours, and columns in eights.
struct Product {
  const Value *vectors, *vectors_end;
  Value *results, *results_end;
  int32_t factor;     // in 2^-32
  int32_t starts[2];  // -128 times the sum of each vector
};

#ifdef WP_DSP
extern "C" void wp_multiply_pair_dsp(const int8_t*, const Product*);

WP_INLINE void multiply_vectors(const int8_t* matrix, const Product& product, int) {
  wp_multiply_pair_dsp(matrix, &product);
}
#else
// For the first `count` of the two.
__attribute__((noinline)) void multiply_vectors(const int8_t* matrix, const Product& product,
                                                int count) {
  for (int vector = 0; vector < count; ++vector) {
    const int8_t* w = matrix;
    const Value* end = product.vectors_end + 2 * vector;
    for (Value* results = product.results; results != product.results_end; results += 8) {
      int32_t a = product.starts[vector], b = 0, c = a, d = 0;
      for (const Value* x = product.vectors + 2 * vector; x != end; x += 8, w += 16) {
        WP_UNROLL(4)
        for (int k = 0; k < 4; ++k) {
          const int32_t value = x[k / 2 * 4 + k % 2];
          const int8_t* own = w + k / 2 * 8 + k % 2 * 2;
          a += static_cast<uint8_t>(own[0]) * value, b += own[1] * value;
          c += static_cast<uint8_t>(own[4]) * value, d += own[5] * value;
        }
      }
      const int32_t sums[] = {a, b, c, d};
      WP_UNROLL(4)
      for (int row = 0; row < 4; ++row) {
        const int64_t scaled = core::multiply_long(sums[row], product.factor) + 0x80000000;
        results[row / 2 * 4 + row % 2 + 2 * vector] = scaled >> 32;
      }
    }
  }
}
#endif

}  // namespace
}  // namespace wp
