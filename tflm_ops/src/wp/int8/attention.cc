// A head's keys and values are laid out once, as matrices. Two queries at a time then take a row of
// scores each, which become their weights in place, so no square of the tokens is ever held.
#include "wp/fast.h"

#include "wp/cores/attention_products.h"
#include "wp/int8.h"
#include "wp/int8/reciprocal.h"

namespace wp {
namespace {

constexpr int32_t kToSixtyFourths = 1 << 23;  // from weights in 2^-15, in 2^-32

WP_INLINE int fours(int count) { return (count + 3) & ~3; }
WP_INLINE int eights(int count) { return (count + 7) & ~7; }

// Over one of a Product's two vectors.
template <typename Visit>
WP_INLINE void for_each(Value* x, int count, Visit visit) {
  for (const Value* end = x + 2 * (count & ~3); x != end; x += 8) {
    visit(x[0]), visit(x[1]), visit(x[4]), visit(x[5]);
  }
  for (int i = 0; i < (count & 3); ++i) visit(x[i / 2 * 4 + i % 2]);
}

// The padding is left as it is, since it meets only zeros, or gives sums that nothing reads.
__attribute__((noinline)) void lay_out(const int8_t* input, int rows, int row_pitch, int columns,
                                       int pitch, int8_t* matrix) {
  for (int row = 0; row < rows; ++row) {
    int8_t* to = matrix + (row & ~3) * eights(columns) + (row & 2) * 2 + (row & 1);
    const int flip = row & 1 ? 0 : -128;
    int at = row * row_pitch;
    for (const int8_t* end = to + 4 * (columns & ~1); to != end; to += 8, at += 2 * pitch) {
      const int first = input[at], second = input[at + pitch];
      to[0] = first ^ flip, to[2] = second ^ flip;
    }
    if (columns & 1) *to = input[at] ^ flip;
  }
}

// This and the next fill one vector, and return its start.
__attribute__((noinline)) int32_t widen(const int8_t* query, int zero, int count, Value* vector) {
  int32_t sum = 0;
  for_each(vector, count, [&](Value& x) WP_INLINED { sum += x = *query++ - zero; });
  return -128 * sum;
}

// From scores to weights in 2^-15. TFLM rounds three times, which one sum and one shift can do.
__attribute__((noinline)) int32_t weigh(const int32_t* exps, int count, Value* row) {
  int top = INT16_MIN;
  for_each(row, count, [&](Value& x) WP_INLINED { top = max(top, x); });
  uint32_t total = 0;  // Q12.19
  for_each(row, count, [&](Value& x) WP_INLINED {
    const int below = core::at_most<8, 0>(top - x);
    total += (exps[below] + 2048u) >> 12;
    x = below;
  });
  const int zeros = __builtin_clz(total), shift = 27 - zeros;
  const int32_t scale = reciprocal((total << zeros) - (1u << 31));
  const int64_t rounding = (int64_t{3 << (shift - 2)} << 32) + (1 << 30);
  int32_t sum = 0;
  for_each(row, count, [&](Value& x) WP_INLINED {
    const uint32_t share = (core::multiply_long(scale, exps[x]) + rounding) >> 32;
    const int32_t weight = core::at_most<15, 0>(share >> shift);
    sum += weight, x = weight;
  });
  for (int i = count; i % 8; ++i) row[i / 2 * 4 + i % 2] = 0;
  return -128 * sum;
}

__attribute__((noinline)) void finish(const Attention& op, Value* means, int8_t* output) {
  const int offset = -64 * op.value_zero_point, count = op.value_depth;
  if (QuickRequantizer::suits(op.multiplier)) {
    const QuickRequantizer requantizer(op.multiplier, op.output_zero_point);
    for_each(means, count, [&](Value& x) WP_INLINED { *output++ = requantizer(x + offset); });
    return;
  }
  const OutputRange range = {op.output_zero_point, -128, 127};
  for (int i = 0; i < count; ++i) {
    output[i] = range.place(op.multiplier.apply(means[i / 2 * 4 + i % 2] + offset));
  }
}

}  // namespace

void attend(const Attention& op, const int8_t* queries, const int8_t* keys, const int8_t* values,
            int8_t* output, void* scratch) {
  const int depth = op.depth, width = op.value_depth, count = op.keys, heads = op.heads;
  int8_t* key_rows = static_cast<int8_t*>(scratch);
  int8_t* value_rows = key_rows + fours(count) * eights(depth);
  Value* query = reinterpret_cast<Value*>(value_rows + fours(width) * eights(count));
  Value *row = query + 2 * eights(depth), *means = row + 2 * eights(count);
  Product scoring = {query, row, row, row + 2 * fours(count), op.score_factor, {}};
  Product averaging = {row, means, means, means + 2 * fours(width), kToSixtyFourths, {}};
  fill(query, 0, 4 * eights(depth));
  for (int head = 0; head < heads; ++head) {
    lay_out(keys + head * depth, count, heads * depth, depth, 1, key_rows);
    lay_out(values + head * width, width, 1, count, heads * width, value_rows);
    for (int left = op.queries, at = head; left > 0; left -= 2, at += 2 * heads) {
      const int together = min(left, 2);
      for (int i = 0; i < together; ++i) {
        const int8_t* own = queries + (at + i * heads) * depth;
        scoring.starts[i] = widen(own, op.query_zero_point, depth, query + 2 * i);
      }
      multiply_vectors(key_rows, scoring, together);
      for (int i = 0; i < together; ++i) averaging.starts[i] = weigh(op.exps, count, row + 2 * i);
      multiply_vectors(value_rows, averaging, together);
      for (int i = 0; i < together; ++i)
        finish(op, means + 2 * i, output + (at + i * heads) * width);
    }
  }
}

}  // namespace wp
