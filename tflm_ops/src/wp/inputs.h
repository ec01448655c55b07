// From a sensor's counts or from floats to int8, with no float arithmetic for each value.
#pragma once

#include <stdint.h>
#include <string.h>

#include "wp/memory.h"
#include "wp/requantize.h"

namespace wp {

// For one channel. Counts from `low` to `high` give (count * gain + offset) >> 23, and the rest
// saturate. The product may wrap around, since the sum does not.
struct CountScale {
  int16_t low, high;
  int8_t below, above;
  uint32_t gain, offset;
};

// `size` values, whose channels take turns.
inline void quantize_counts(const CountScale* scales, int channels, const int16_t* counts, int size,
                            int8_t* codes) {
  for (int channel = 0; channel < channels; ++channel) {
    const CountScale& scale = scales[channel];
    const int low = scale.low;
    const uint32_t width = scale.high - low, gain = scale.gain, offset = scale.offset;
    const int16_t* from = counts + channel;
    for (int i = channel; i < size; i += channels, from += channels) {
      const int count = *from;
      if (__builtin_expect(static_cast<uint32_t>(count - low) <= width, 1)) {
        codes[i] = static_cast<int32_t>(count * gain + offset) >> 23;
      } else {
        codes[i] = count < low ? scale.below : scale.above;
      }
    }
  }
}

WP_INLINE uint32_t bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

// (value - centre) / step + zero_point, from the bits of the value. It gives up where float
// arithmetic might round otherwise, so a caller that then falls back on that gets its very bytes.
class FloatScale {
 public:
  static constexpr int kUnsure = 128;

  FloatScale(float centre, float step, int zero_point) {
    const uint32_t inverse = bits_of(1 / step);
    const int reach = 262 - exponent(inverse);  // that of a power of two of 256 steps or more
    top_ = max(reach, exponent(bits_of(centre))) + 1;
    shift_ = top_ - reach;
    if (reach < 40 || top_ > 200 || shift_ > 24) {
      top_ = -1, centre_ = shift_ = limit_ = gain_ = offset_ = 0;
      return;
    }
    centre_ = fixed(bits_of(centre));
    limit_ = 1 << (29 - shift_);
    gain_ = (inverse << 8 | 1u << 31) >> 4;
    if (inverse >> 31) gain_ = -gain_;
    offset_ = zero_point * 65536 + 32768 + kMargin;
  }

  // kUnsure beside a tie, far out of range, and for a value that is not finite.
  WP_INLINED int code(uint32_t bits) const {
    if (exponent(bits) > top_) return kUnsure;
    const int32_t distance = min(max(fixed(bits) - centre_, -limit_), limit_);
    const int32_t steps =
        core::multiply_high(static_cast<uint32_t>(distance) << shift_, gain_) + offset_;
    return (steps & 0xFFFF) < 2 * kMargin ? kUnsure : core::saturate(steps >> 16);
  }

 private:
  static constexpr int kMargin = 32;  // 65,536ths of a step; float arithmetic errs by under 16

  WP_INLINED static int exponent(uint32_t bits) { return bits << 1 >> 24; }

  // In units such that a value with the exponent `top_` has 30 bits.
  WP_INLINED int32_t fixed(uint32_t bits) const {
    const int32_t size = (bits << 8 | 1u << 31) >> min(top_ + 2 - exponent(bits), 31);
    return bits >> 31 ? -size : size;
  }

  int top_, shift_;
  int32_t centre_, limit_, gain_, offset_;
};

// Every `stride`th value from `first` on. `exactly(i)` writes those that are left to float
// arithmetic, and its false stops the work.
template <typename Fallback>
bool quantize_floats(const FloatScale scale, const float* values, uint32_t first, uint32_t stride,
                     uint32_t size, int8_t* codes, Fallback exactly) {
  for (uint32_t i = first; i < size; i += stride) {
    const int code = scale.code(bits_of(values[i]));
    codes[i] = code;
    if (code == FloatScale::kUnsure && !exactly(i)) return false;
  }
  return true;
}

}  // namespace wp
