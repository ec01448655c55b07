// From int32 sums to int8, with the very rounding of TFLM's reference kernels.
//
// Sums are unsigned, so that they wrap rather than overflow whatever a file holds.
#pragma once

#include <stdint.h>

#include "wp/core.h"
#include "wp/window.h"

namespace wp {

// a * b / 2^31, with halves rounded up.
WP_LONG_PRODUCT inline int32_t multiply_q31(int32_t a, int32_t b) {
  return static_cast<int32_t>((static_cast<int64_t>(a) * b + (1 << 30)) >> 31);
}

// x / 2^shift, with halves rounded away from zero.
inline int32_t shift_rounding(int32_t x, int shift) {
  const uint32_t mask = (1u << shift) - 1;
  return (x >> shift) + ((x & mask) > (mask >> 1) + (x < 0));
}

inline int32_t saturating_shift(int32_t x, int shift) {
  const int32_t limit = INT32_MAX >> shift;
  return x > limit ? INT32_MAX : x < -limit ? INT32_MIN : x * (1 << shift);
}

// The factor mantissa / 2^31 * 2^exponent.
struct Multiplier {
  int32_t mantissa;
  int32_t exponent;

  int32_t apply(uint32_t x) const {
    return shift_rounding(multiply_q31(x << max(exponent, 0), mantissa), max(-exponent, 0));
  }
};

struct OutputRange {
  int8_t zero_point, low, high;

  int8_t place(int32_t x) const {
    return min(max(x, low - zero_point), high - zero_point) + zero_point;
  }
  bool is_full() const { return low == -128 && high == 127; }
};

// Multiplier and OutputRange in ten cycles, for the usual factors and the full int8 range. A ReLU
// needs no clamp of its own, since its zero point is -128.
class QuickRequantizer {
 public:
  static bool suits(Multiplier m) {
    return m.mantissa >= 1 << 30 && static_cast<uint32_t>(-1 - m.exponent) < 22;
  }

  QuickRequantizer(Multiplier m, int zero_point)
      : doubled_(static_cast<uint32_t>(m.mantissa) << 1),
        shift_(-m.exponent),
        offset_(static_cast<uint32_t>(2 * zero_point + 1) << (shift_ - 1)) {}

  int8_t operator()(uint32_t x) const {
    // doubled_ has wrapped to 2 * mantissa - 2^32, so adding x mends the product's high word.
    const uint64_t product = core::multiply_long(x, doubled_);
    const uint32_t y =
        static_cast<uint32_t>(product >> 32) + x + (static_cast<uint32_t>(product) >> 31);
    return core::saturate(static_cast<int32_t>(y - (y >> 31) + offset_) >> shift_);
  }

 private:
  int32_t doubled_;
  int shift_;
  uint32_t offset_;
};

// A short factor is a multiple of 2^-16, but for an error too small to do more than break a tie.
// wp-convert chooses such factors, and proves that the products fit 32 bits. TFLM's two roundings
// then come down to one multiply and an offset, which dips a little for negative results.
struct Line {
  uint32_t factor, offset;  // in 2^-16 of an output step; the offset has bias and zero point

  // Where the zero point is -128, negative results saturate however they are rounded.
  int8_t operator()(uint32_t sum) const {
    return core::saturate_shifted<16>(sum * factor + offset);
  }
};

struct SignedLine {
  uint32_t factor, offset;  // the latter with the dip, and without the zero point
  uint32_t zero_point, dip;

  int8_t operator()(uint32_t sum) const {
    const int32_t x = sum * factor + offset;
    const uint32_t rise = core::unless_negative(dip, x);
    return core::saturate_shifted<16>(x + rise + zero_point);
  }
};

struct Loops;
extern const Loops kAllLoops;  // see loops.h

// What each filter of a layer does with its dot product.
struct FilterScales {
  const int32_t* bias;
  const int32_t* mantissa;  // negative if the dot product is to be subtracted from the bias
  const int8_t* exponent;
  OutputRange range;
  bool are_short;      // then the arrays hold each Line's offset and factor, and a code for its dip
  const Loops* loops;  // that the layer may call

  FilterScales() = default;
  constexpr FilterScales(const int32_t* biases, const int32_t* mantissas, const int8_t* exponents,
                         OutputRange output_range, bool short_factors = false,
                         const Loops* own_loops = &kAllLoops)
      : bias(biases),
        mantissa(mantissas),
        exponent(exponents),
        range(output_range),
        are_short(short_factors),
        loops(own_loops) {}

  Multiplier multiplier(int f) const {
    return {mantissa[f] < 0 ? -mantissa[f] : mantissa[f], exponent[f]};
  }
  // What one unit of a dot product adds to the bias, or to the offset.
  uint32_t signed_step(int f, int step) const {
    return are_short ? mantissa[f] * static_cast<uint32_t>(step) : mantissa[f] < 0 ? -step : step;
  }

  // For short factors. A dot product is (sum - surplus) * step.
  void find(int f, uint32_t surplus, uint32_t step, Line& line) const {
    line.factor = mantissa[f] * step;
    line.offset = bias[f] - surplus * line.factor;
  }
  void find(int f, uint32_t surplus, uint32_t step, SignedLine& line) const {
    line.factor = mantissa[f] * step;
    line.zero_point = range.zero_point * 0x10000;
    line.dip = (1u << (exponent[f] >> 2) & 0xFFFF) + (exponent[f] & 3) - 1;
    line.offset = bias[f] - surplus * line.factor - line.zero_point - line.dip;
  }
};

// Narrows values that were saturated to the whole of int8.
void clamp_to(OutputRange range, int8_t* values, int count);

// Two pixels' sums. Words of two 16-bit lanes are added to `both`, and their upper lanes to `high`
// as well. That is two adds for two pixels, and no lane can overflow.
struct PairSum {
  uint32_t both, high;

  uint32_t low() const { return both - (high << 16); }
  void add(uint32_t word) { both += word, high += word >> 16; }
};

// Writes filters [first, first + count) of one pixel. A dot product is (sum - surplus) * step.
void requantize_pixel(const uint32_t* sums, int first, int count, uint32_t surplus, int step,
                      const FilterScales& scales, int8_t* out);

// The same for sums[filter][pairs], which it clears. Pair i holds pixels i and i + pairs, and `out`
// is [pixel][filter], with room for all of them. Only the first `pixels` count. With short factors,
// `pairs` is 1, 2, 4 or 8.
void requantize_pairs(PairSum* sums, int pairs, int pixels, int first, int count, uint32_t surplus,
                      int step, const FilterScales& scales, int8_t* out);

}  // namespace wp
