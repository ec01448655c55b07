// Patches for VMLADAV, which is a dot product of 16 bytes. They hold values plus 128, as
// [16 values][pixel], with the pixels in the order of PairSums.
#pragma once

#include <arm_mve.h>

#include "wp/cores/dsp_windows.h"

namespace wp {
namespace {

class Patches {
 public:
  WP_INLINE Patches(const Int8Conv& op, int channels, int filters, Scratch& scratch)
      : op_(op), windows_(op, channels), vectors_(divide_up(windows_.depth(), 16)) {
    spare_ = reinterpret_cast<int8_t*>(scratch.bytes(windows_.depth()));
    bytes_ = scratch.bytes(16 * kPatchPixels * vectors_);
    sums_ = reinterpret_cast<PairSum*>(scratch.words(kPatchPixels * (filters + filters % 2)));
  }

  // The sums start at what takes off the 128 in each weight.
  __attribute__((noinline)) void pack(const int8_t* input, const Corner* corners) {
    const mve_pred16_t last = vctp8q(windows_.depth() - 16 * (vectors_ - 1));
    const uint8x16_t signs = vdupq_n_u8(0x80), last_signs = vdupq_m_n_u8(vdupq_n_u8(0), 0x80, last);
    for (int i = 0; i < kPatchPixels; ++i) {
      const int8_t* values = windows_.at(input, corners[i / 2 + i % 2 * kPatchPairs], spare_);
      const uint8_t* from = reinterpret_cast<const uint8_t*>(values);
      uint8_t* to = bytes_ + 16 * i;
      uint32_t sum = 0;
      const auto keep = [&](uint8x16_t sixteen) WP_INLINED {
        vst1q_u8(to, sixteen), sum = vaddvaq_u8(sum, sixteen);
        from += 16, to += 16 * kPatchPixels;
      };
      for (int left = vectors_; --left;) keep(veorq_u8(vld1q_u8(from), signs));
      keep(veorq_u8(vldrbq_z_u8(from, last), last_signs));
      start_[i] = -128 * sum;
    }
  }

  WP_INLINE void multiply(const uint8_t* weights, int first, int count, int pixels, int8_t* to) {
    multiply_half(0, weights, count), multiply_half(1, weights, count);
    requantize_pairs(sums_, kPatchPairs, pixels, first, count, 0, op_.step, op_.scales, to);
  }

 private:
#define WP_MULTIPLY_PIXEL(number, first, second) \
  "vldrb.u8 q2, [r3, #16 * " number              \
  "]\n"                                          \
  "vmlava.u8 " first ", q0, q2\n vmlava.u8 " second ", q1, q2\n"
#define WP_STORE_PAIR(at, low, high) \
  "add " low ", " low ", " high ", lsl #16\n strd " low ", " high ", [r5, #" at "]\n"

  // Four pixels and two filters at a time. VMLAVA sums into an even register, and these take them
  // all, so it is assembly. Every register is saved here, since a compiler may reserve r7 or r9.
  __attribute__((noinline)) void multiply_half(int half, const uint8_t* weights, int count) const {
    const int pitch = conv_pair_bytes(windows_.depth());
    const struct {
      const uint8_t* patches;
      int vectors;
      const uint32_t* start;
      PairSum *sums, *end;
      const uint8_t* weights;
      int to_next;
    } job = {bytes_ + 64 * half,          vectors_, start_ + 4 * half,    sums_ + 2 * half,
             sums_ + kPatchPairs * count, weights,  pitch - 32 * vectors_};
    register const void* at asm("r0") = &job;
    asm volatile(
        "push {r0, r4-r11, lr}\n ldr r5, [r0, #12]\n ldr r1, [r0, #20]\n ldr r11, [r0, #16]\n"
        "mov r9, r0\n"
        "1: ldm r9, {r3, r7, r8}\n ldm r8, {r0, r2, r4, r6}\n ldm r8, {r8, r10, r12, lr}\n"
        "2: vld20.8 {q0, q1}, [r1]\n vld21.8 {q0, q1}, [r1]!\n"
        WP_MULTIPLY_PIXEL("0", "r0", "r8") WP_MULTIPLY_PIXEL("1", "r2", "r10")
        WP_MULTIPLY_PIXEL("2", "r4", "r12") WP_MULTIPLY_PIXEL("3", "r6", "lr")
        "adds r3, #128\n subs r7, #1\n bne 2b\n"
        WP_STORE_PAIR("0", "r0", "r2") WP_STORE_PAIR("8", "r4", "r6")
        WP_STORE_PAIR("32", "r8", "r10") WP_STORE_PAIR("40", "r12", "lr")
        "ldr r3, [r9, #24]\n add r1, r3\n adds r5, #64\n cmp r5, r11\n blo 1b\n"
        "pop {r0, r4-r11, lr}"
        :
        : "r"(at), "m"(job)
        : "r1", "r2", "r3", "r12", "q0", "q1", "q2", "cc", "memory");
  }

  const Int8Conv& op_;
  const Windows windows_;
  const int vectors_;
  int8_t* spare_;
  uint8_t* bytes_;
  PairSum* sums_;
  uint32_t start_[kPatchPixels];
};

}  // namespace
}  // namespace wp
