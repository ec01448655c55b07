// From int32 sums to int8, with the very rounding of TFLM's reference kernels.
//
// Sums are unsigned, so that they wrap rather than overflow whatever a file holds.
#pragma once

#include <stdint.h>

#include "wp/core.h"
#include "wp/window.h"

namespace wp {

// a * b / 2^31, with halves rounded up.
inline int32_t multiply_q31(int32_t a, int32_t b) {
  return static_cast<int32_t>((static_cast<int64_t>(a) * b + (1 << 30)) >> 31);
}

// The upper word of a * b.
__attribute__((always_inline)) inline int32_t multiply_high(int32_t a, int32_t b) {
#ifdef WP_THUMB1  // which would call a routine that multiplies 64 bits by 64
  const int32_t a_low = a & 0xFFFF, a_high = a >> 16, b_low = b & 0xFFFF, b_high = b >> 16;
  const int32_t first = a_high * b_low + (static_cast<uint32_t>(a_low) * b_low >> 16);
  const int32_t second = a_low * b_high + (first & 0xFFFF);
  return a_high * b_high + (first >> 16) + (second >> 16);
#elif defined(WP_DSP)  // which needs no register for the lower word
  asm("smmul %0, %1, %2" : "=r"(a) : "r"(a), "r"(b));
  return a;
#else
  return static_cast<int64_t>(a) * b >> 32;
#endif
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

inline int8_t saturate(int32_t x) {
#if defined(WP_HAS_SSAT) && (defined(__clang__) || __GNUC__ >= 10)
  return __builtin_arm_ssat(x, 8);
#elif defined(WP_HAS_SSAT)  // older GCCs lack the builtin
  asm("ssat %0, #8, %1" : "=r"(x) : "r"(x) : "cc");
  return x;
#elif defined(WP_THUMB1)    // one comparison, and no constant to keep
  int32_t narrowed;
  asm(".syntax unified\n\tsxtb %1, %0\n\tcmp %1, %0\n\tbeq 1f\n\tlsrs %0, #31\n\tadds %0, #127\n1:"
      : "+l"(x), "=&l"(narrowed)
      :
      : "cc");
  return x;
#else
  return min(max(x, -128), 127);
#endif
}

// In a loop GCC may widen `b` beforehand, and then needs three multiplies in place of one.
inline int64_t multiply_long(int32_t a, int32_t b) {
#if defined(__thumb2__)
  int64_t product;
  asm("smull %Q0, %R0, %1, %2" : "=r"(product) : "r"(a), "r"(b));
  return product;
#elif defined(WP_THUMB1)  // it has no long multiply, and the library's is for 64-bit factors
  const uint32_t a_low = a & 0xFFFF, b_low = b & 0xFFFF, lows = a_low * b_low;
  const int32_t first = (a >> 16) * static_cast<int32_t>(b_low) + (lows >> 16);
  const int32_t second = (b >> 16) * static_cast<int32_t>(a_low) + (first & 0xFFFF);
  const uint32_t high = (a >> 16) * (b >> 16) + (first >> 16) + (second >> 16);
  return static_cast<uint64_t>(high) << 32 | static_cast<uint32_t>(a) * b;
#else
  return static_cast<int64_t>(a) * b;
#endif
}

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
    const uint64_t product = multiply_long(x, doubled_);
    const uint32_t y =
        static_cast<uint32_t>(product >> 32) + x + (static_cast<uint32_t>(product) >> 31);
    return saturate(static_cast<int32_t>(y - (y >> 31) + offset_) >> shift_);
  }

 private:
  int32_t doubled_;
  int shift_;
  uint32_t offset_;
};

// Saturates x / 2^kShift. Arm's instruction does both.
template <int kShift>
int8_t saturate_shifted(uint32_t x) {
#if defined(WP_HAS_SSAT)
  asm("ssat %0, #8, %1, asr %2" : "=r"(x) : "r"(x), "n"(kShift) : "cc");
  return x;
#else
  return saturate(static_cast<int32_t>(x) >> kShift);
#endif
}

// A short factor is a multiple of 2^-16, but for an error too small to do more than break a tie.
// wp-convert chooses such factors, and proves that the products fit 32 bits. TFLM's two roundings
// then come down to one multiply and an offset, which dips a little for negative results.
struct Line {
  uint32_t factor, offset;  // in 2^-16 of an output step; the offset has bias and zero point

  // Where the zero point is -128, negative results saturate however they are rounded.
  int8_t operator()(uint32_t sum) const { return saturate_shifted<16>(sum * factor + offset); }
};

struct SignedLine {
  uint32_t factor, offset;  // the latter with the dip, and without the zero point
  uint32_t zero_point, dip;

  int8_t operator()(uint32_t sum) const {
    const int32_t x = sum * factor + offset;
#ifdef WP_THUMB2  // GCC takes two instructions for this
    uint32_t rise;
    asm("bic %0, %1, %2, asr #31" : "=r"(rise) : "r"(dip), "r"(x));
#else
    const uint32_t rise = dip & ~(x >> 31);
#endif
    return saturate_shifted<16>(x + rise + zero_point);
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
