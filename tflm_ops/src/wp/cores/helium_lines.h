// Requantizing by short factors, four values at a time.
#pragma once

#include <arm_mve.h>

#include "wp/cores/lines.h"

namespace wp {
namespace helium {

// As saturate_shifted, into the low byte of each lane.
template <int kShift>
WP_INLINE int32x4_t saturate_vector(int32x4_t x) {
  return vshrq_n_s32(vqshlq_n_s32(x, 24 - kShift), 24);
}

WP_INLINE int32x4_t applied(const Line& line, int32x4_t sums) {
  return saturate_vector<16>(vmlasq_n_s32(sums, vdupq_n_s32(line.factor), line.offset));
}

WP_INLINE int32x4_t applied(const SignedLine& line, int32x4_t sums) {
  const int32x4_t x = vmlasq_n_s32(sums, vdupq_n_s32(line.factor), line.offset);
  const int32x4_t risen = vaddq_m_n_s32(x, x, line.dip, vcmpgeq_n_s32(x, 0));
  return saturate_vector<16>(vaddq_n_s32(risen, line.zero_point));
}

// One filter's pairs, four at a time.
template <typename AnyLine, int kPairs>
WP_INLINE void run_line(const AnyLine& line, PairSum* sums, int8_t* to, int pitch) {
  if (kPairs < 4) return portable::run_line<AnyLine, kPairs>(line, sums, to, pitch);
  const uint32x4_t rows = vmulq_n_u32(vidupq_n_u32(0, 1), pitch), pairs = vidupq_n_u32(0, 2);
  WP_UNROLL(2)
  for (int i = 0; i < kPairs; i += 4) {
    int32_t* words = reinterpret_cast<int32_t*>(sums + i);
    finish_loads();
    const int32x4_t both = vldrwq_gather_shifted_offset_s32(words, pairs);
    const int32x4_t high = vldrwq_gather_shifted_offset_s32(words + 1, pairs);
    finish_loads();
    vst1q_s32(words, vdupq_n_s32(0)), vst1q_s32(words + 4, vdupq_n_s32(0));
    vstrbq_scatter_offset_s32(to + i * pitch, rows,
                              applied(line, vmlaq_n_s32(both, high, -0x10000)));
    vstrbq_scatter_offset_s32(to + (kPairs + i) * pitch, rows, applied(line, high));
  }
}

// Four filters of one pixel. This is FilterScales::find, and then the Line or the SignedLine.
template <bool kSigned>
WP_INLINE int32x4_t requantized_four(const FilterSpan& span, const FilterScales& scales, int f,
                                     const uint32_t* sums) {
  const int32x4_t dots = vreinterpretq_s32_u32(vsubq_n_u32(vld1q_u32(sums), span.surplus));
  const int32x4_t products = vmulq_s32(dots, vld1q_s32(scales.mantissa + f));
  int32x4_t x = vmlaq_n_s32(vld1q_s32(scales.bias + f), products, span.step);
  if (kSigned) {
    const int32x4_t codes = vldrbq_s32(scales.exponent + f), one = vdupq_n_s32(1);
    const int32x4_t power = vandq_s32(vshlq_s32(one, vshrq_n_s32(codes, 2)), vdupq_n_s32(0xFFFF));
    const int32x4_t dips = vaddq_s32(power, vsubq_s32(vandq_s32(codes, vdupq_n_s32(3)), one));
    const int32x4_t dipped = vsubq_s32(x, dips);
    x = vpselq_s32(x, dipped,
                   vcmpgeq_n_s32(vsubq_n_s32(dipped, scales.range.zero_point * 0x10000), 0));
  }
  return saturate_vector<16>(x);
}

template <typename AnyLine>
WP_INLINE void requantize_fours(const FilterSpan& span, const FilterScales& scales, int& f,
                                const uint32_t*& sums, int8_t*& out) {
  for (; f + 4 <= span.end; f += 4, sums += 4, out += 4) {
    vstrbq_s32(out, requantized_four<sizeof(AnyLine) != sizeof(Line)>(span, scales, f, sums));
  }
}

}  // namespace helium
}  // namespace wp
