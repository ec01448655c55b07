// A head's keys and values are laid out once, as the matrices of rows.h. Each query then takes one
// row of scores, which become its weights in place, so no square of the tokens is ever held.
#include "wp/fast.h"

#include "wp/cores/rows.h"
#include "wp/int8.h"
#include "wp/int8/reciprocal.h"

namespace wp {
namespace {

constexpr int32_t kToSixtyFourths = 1 << 23;  // from weights in 2^-15, in 2^-32

WP_INLINE int padded(int count) { return (count + 3) & ~3; }
WP_INLINE int matrix_words(int rows, int columns) {
  return padded(rows) / 4 * (padded(columns) + 4);
}

// The padding is left as it is, since it meets only zeros, or gives sums that nothing reads.
__attribute__((noinline)) void lay_out(const int8_t* input, int rows, int row_pitch, int columns,
                                       int pitch, int32_t factor, int32_t* matrix) {
  for (int row = 0; row < rows; ++row) {
    int32_t* words = matrix + row / 4 * (padded(columns) + 4) + row % 4;
    words[padded(columns)] = factor;
    int8_t* to = reinterpret_cast<int8_t*>(words);
    int at = row * row_pitch, left = columns;
    for (; left >= 4; left -= 4, to += 16) {
      WP_UNROLL(4)
      for (int i = 0; i < 4; ++i, at += pitch) to[i / 2 + i % 2 * 2] = input[at];
    }
    for (int i = 0; i < left; ++i, at += pitch) to[i / 2 + i % 2 * 2] = input[at];
  }
}

// From scores to weights in 2^-15. TFLM rounds three times, which one sum and one shift can do.
__attribute__((noinline)) void weigh(const int32_t* exps, int count, Value* row) {
  const Value* end = row + count;
  int top = INT16_MIN;
  for (const Value* x = row; x != end; ++x) top = max(top, *x);
  uint32_t sum = 0;  // Q12.19
  for (Value* x = row; x != end; ++x) {
    const int below = core::at_most<8, 0>(top - *x);
    sum += (exps[below] + 2048u) >> 12;
    *x = below;
  }
  const int zeros = __builtin_clz(sum), shift = 27 - zeros;
  const int32_t scale = reciprocal((sum << zeros) - (1u << 31));
  const uint32_t rounding = 3u << (shift - 2);
  for (Value* x = row; x != end; ++x) {
    const uint32_t share = (core::multiply_long(scale, exps[*x]) + (1 << 30)) >> 32;
    *x = core::at_most<15, 0>((share + rounding) >> shift);
  }
  for (int i = count; i % 4; ++i) row[i] = 0;
}

template <typename Requantizer>
__attribute__((noinline)) void finish(Requantizer requantizer, int32_t offset, const Value* means,
                                      int count, int8_t* output) {
  for (const Value* end = means + count; means != end;) *output++ = requantizer(*means++ + offset);
}

}  // namespace

void attend(const Attention& op, const int8_t* queries, const int8_t* keys, const int8_t* values,
            int8_t* output, void* scratch) {
  const int depth = op.depth, width = op.value_depth, count = op.keys, heads = op.heads;
  const int zero = op.query_zero_point, offset = -64 * op.value_zero_point;
  const int longest = padded(max(count, width));
  int32_t* key_rows = static_cast<int32_t*>(scratch);
  int32_t* value_rows = key_rows + matrix_words(count, depth);
  Value* zeros = reinterpret_cast<Value*>(value_rows + matrix_words(width, count));
  Value *query = zeros + longest, *row = query + padded(depth), *means = row + padded(count);
  fill(zeros, 0, 2 * (longest + padded(depth)));
  const Multiplier multiplier = op.multiplier;
  const OutputRange range = {op.output_zero_point, -128, 127};
  for (int head = 0; head < heads; ++head) {
    lay_out(keys + head * depth, count, heads * depth, depth, 1, op.score_factor, key_rows);
    lay_out(values + head * width, width, 1, count, heads * width, kToSixtyFourths, value_rows);
    for (uint32_t at = head; at < op.queries * heads; at += heads) {
      for (int i = 0; i < depth; ++i) query[i] = queries[at * depth + i] - zero;
      multiply_rows(key_rows, query, padded(depth), zeros, row, padded(count));
      weigh(op.exps, count, row);
      multiply_rows(value_rows, row, padded(count), zeros, means, padded(width));
      int8_t* to = output + at * width;
      if (QuickRequantizer::suits(multiplier)) {
        finish(QuickRequantizer(multiplier, range.zero_point), offset, means, width, to);
      } else {
        finish([=](int32_t x) { return range.place(multiplier.apply(x)); }, offset, means, width,
               to);
      }
    }
  }
}

}  // namespace wp
