// One pass over a set finds its sum and its sum of squares, and a second scales it. Deviations are
// counted in eighths of a step. All that rounds does so as the twin's builtin ops do.
#include "wp/fast.h"

#include "wp/int8.h"

namespace wp {
namespace {

constexpr int kEighths = 8;
constexpr uint32_t kRootUnit = 16383;

// Rounded down, for x above 0.
uint32_t square_root(uint32_t x) {
  uint32_t root = 0;
  for (uint32_t bit = 1u << ((31 - __builtin_clz(x)) & ~1); bit; bit >>= 2) {
    const uint32_t trial = root + bit;
    root >>= 1;
    if (x >= trial) x -= trial, root += bit;
  }
  return root;
}

// A code x is x * factor + offset deviations from the mean.
Line find_line(const Normalization& op, const int8_t* input) {
  const int count = op.pixels * op.depth, pitch = op.sets * op.depth;
  int32_t sum = 0;
  int64_t squares = 0;
  for (uint32_t pixel = 0; pixel < op.pixels; ++pixel) {
    const int8_t *x = input + pixel * pitch, *end = x + op.depth;
    uint32_t own = 0;
    for (; end - x >= 4; x += 4) {
      WP_UNROLL(4)
      for (int i = 0; i < 4; ++i) sum += x[i], own += x[i] * x[i];
    }
    for (; x != end; ++x) sum += *x, own += *x * *x;
    squares += own;
  }
  int32_t centre = kEighths * op.input_zero_point;
  if (op.is_centred) {
    const int32_t total = kEighths * sum - centre * count;
    centre += (total + (total > 0 ? count : -count) / 2) / count;
  }
  const int64_t linear = static_cast<int64_t>(centre) * count - int64_t{2 * kEighths} * sum;
  const uint64_t deviations = kEighths * kEighths * squares + centre * linear;
  const uint64_t variance = ((deviations * op.variance_factor >> (op.variance_shift - 1)) + 1) >> 1;
  const uint32_t quarters = 4 * static_cast<uint32_t>(variance < 32767 ? variance : 32767);
  const uint32_t inverse =
      (square_root(16 * kRootUnit * kRootUnit / (quarters + op.epsilon)) + 1) / 2;
  return {kEighths * inverse, -centre * inverse};
}

// Not inlined, so that the loop has the registers to itself.
__attribute__((noinline)) void scale_run(Line line, const int32_t* terms, int shift, int count,
                                         const int8_t* input, int8_t* output) {
  const auto scaled = [=](int x, const int32_t* term) WP_INLINED {
    const uint32_t y = (x * line.factor + line.offset) * term[0] + term[1];
    return core::saturate(static_cast<int32_t>(y) >> shift);
  };
  for (const int8_t* end = input + (count & ~3); input != end;
       input += 4, output += 4, terms += 8) {
    WP_UNROLL(4)
    for (int i = 0; i < 4; ++i) output[i] = scaled(input[i], terms + 2 * i);
  }
  for (int i = 0; i < (count & 3); ++i) output[i] = scaled(input[i], terms + 2 * i);
}

}  // namespace

void normalize(const Normalization& op, const int8_t* input, int8_t* output) {
  for (uint32_t set = 0; set < op.sets; ++set) {
    const Line line = find_line(op, input + set * op.depth);
    const int32_t* terms = op.terms + (op.is_grouped ? 2 * set * op.depth : 0);
    for (uint32_t pixel = 0; pixel < op.pixels; ++pixel) {
      const uint32_t at = (pixel * op.sets + set) * op.depth;
      scale_run(line, terms, op.shift, op.depth, input + at, output + at);
    }
  }
}

}  // namespace wp
