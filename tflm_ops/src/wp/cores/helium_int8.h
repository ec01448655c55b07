// The vector parts of int8_parts.h.
#pragma once

#include "wp/cores/helium_lines.h"
#include "wp/int8.h"

namespace wp {
namespace helium {

// Adds the inputs, plus 128, to `sum`.
WP_INLINE uint32_t sum_inputs(const int8_t* input, uint32_t depth, uint32_t& sum) {
  int32_t total = 128 * (depth & ~15);
  for (uint32_t k = 0; k + 16 <= depth; k += 16) total = vaddvaq_s8(total, vld1q_s8(input + k));
  sum += total;
  return depth & ~15;
}

// Starts the sums of four units, whose weights are laid out as Dense has them.
WP_INLINE uint32_t multiply_units(const int8_t* input, const uint32_t* weights, uint32_t depth,
                                  PairSum& even, PairSum& odd) {
  register uint32_t a asm("r0") = 0, b asm("r2") = 0, c asm("r4") = 0, d asm("r6") = 0;
  asm("vmov.i8 q5, #0x80\n wls lr, %[count], 2f\n"
      "1: vld40.8 {q0, q1, q2, q3}, [%[weights]]\n vld41.8 {q0, q1, q2, q3}, [%[weights]]\n"
      "vld42.8 {q0, q1, q2, q3}, [%[weights]]\n vld43.8 {q0, q1, q2, q3}, [%[weights]]!\n"
      "vldrb.u8 q4, [%[input]], #16\n veor q4, q4, q5\n"
      "vmlava.u8 %[a], q0, q4\n vmlava.u8 %[b], q1, q4\n"
      "vmlava.u8 %[c], q2, q4\n vmlava.u8 %[d], q3, q4\n le lr, 1b\n2:"
      : [a] "+&r"(a), [b] "+&r"(b), [c] "+&r"(c), [d] "+&r"(d), [input] "+&r"(input),
        [weights] "+&r"(weights)
      : [count] "r"(depth / 16)
      : "q0", "q1", "q2", "q3", "q4", "q5", "lr", "memory");
  even = {a + (c << 16), c}, odd = {b + (d << 16), d};
  return depth & ~15;
}

// Eight channels at a time. A product of the even ones is in the bottom half of a word.
WP_INLINE int sum_eights(const Tap* taps, const Tap* end, const int8_t* input,
                         const int8_t* weights, int channels, int zero, uint32_t* sums) {
  for (int c = 0; c + 8 <= channels; c += 8, input += 8, weights += 8) {
    const Tap* tap = taps;
    const int8_t *x, *w;
    asm volatile(
        "vmov.i32 q0, #0\n vmov.i32 q1, #0\n wls lr, %[count], 2f\n"
        "1: ldrd %[x], %[w], [%[tap]], #8\n add %[x], %[input]\n add %[w], %[weights]\n"
        "vldrb.s16 q2, [%[x]]\n vsub.i16 q2, q2, %[zero]\n vldrb.s16 q3, [%[w]]\n"
        "vmullb.s16 q4, q2, q3\n vadd.i32 q0, q0, q4\n"
        "vmullt.s16 q4, q2, q3\n vadd.i32 q1, q1, q4\n le lr, 1b\n"
        "2: vst20.32 {q0, q1}, [%[sums]]\n vst21.32 {q0, q1}, [%[sums]]!"
        : [tap] "+&r"(tap), [x] "=&l"(x), [w] "=&l"(w), [sums] "+&r"(sums)
        : [count] "r"(end - taps), [input] "r"(input), [weights] "r"(weights), [zero] "r"(zero)
        : "q0", "q1", "q2", "q3", "q4", "lr", "memory");
  }
  return channels & ~7;
}

WP_INLINE int add_vectors(const LinearAdd& op, int count, const int8_t* a, const int8_t* b,
                          int8_t* output) {
  const int32x4_t factor_a = vdupq_n_s32(op.factor_a);
  const int32_t factor_b = op.factor_b, offset = op.offset;
  for (const int8_t* end = a + (count & ~15); a != end;) {
    WP_UNROLL(4)
    for (int i = 0; i < 16; i += 4) {
      const int32x4_t part = vmlasq_n_s32(vldrbq_s32(a + i), factor_a, offset);
      const int32x4_t sum = vmlaq_n_s32(part, vldrbq_s32(b + i), factor_b);
      vstrbq_s32(output + i, saturate_vector<kLinearAddShift>(sum));
    }
    a = opaque(a + 16), b = opaque(b + 16), output = opaque(output + 16);
  }
  return count & ~15;
}

}  // namespace helium
}  // namespace wp
