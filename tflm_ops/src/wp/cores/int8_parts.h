// The parts of dense layers, depthwise layers and adds that differ from core to core. Those that
// take vectors say how much they have done, and leave the rest to the C++ that all cores share.
#pragma once

#include "wp/int8.h"

namespace wp {

// A tap that lies inside the image, as offsets from the window's corner and from the first weight.
// Listing them spares every channel the test.
struct Tap {
  uint32_t input, weights;
};

namespace portable {

WP_INLINE uint32_t sum_inputs(const int8_t*, uint32_t, uint32_t&) { return 0; }
WP_INLINE uint32_t multiply_units(const int8_t*, const uint32_t*, uint32_t, PairSum&, PairSum&) {
  return 0;
}
WP_INLINE int sum_eights(const Tap*, const Tap*, const int8_t*, const int8_t*, int, int,
                         uint32_t*) {
  return 0;
}
WP_INLINE int add_vectors(const LinearAdd&, int, const int8_t*, const int8_t*, int8_t*) {
  return 0;
}

inline int signed_byte(uint32_t word, int i) {
  return static_cast<int32_t>(word << (24 - 8 * i)) >> 24;
}

// Adds the products of four channels to `four`.
template <bool kAfterRelu>
WP_INLINE void add_taps(const Tap* taps, const Tap* end, const int8_t* first_input,
                        const int8_t* first_weight, int zero, int32_t* four) {
  if (!kHasUnalignedWords) first_weight = opaque(first_weight);  // or each channel gets a pointer
  for (const Tap* tap = taps; tap != end; ++tap) {
    const int8_t *inputs = advanced(first_input, tap->input),
                 *weights = first_weight + tap->weights;
    const uint32_t x = kHasUnalignedWords ? load_word(inputs) : 0;
    const uint32_t w = kHasUnalignedWords ? load_word(weights) : 0;
    WP_UNROLL(4)
    for (int i = 0; i < 4; ++i) {
      const int value = kAfterRelu ? (x ^ kSignBits) >> 8 * i & 0xFF : signed_byte(x, i) - zero;
      four[i] += kHasUnalignedWords ? value * signed_byte(w, i) : (inputs[i] - zero) * weights[i];
    }
  }
}

}  // namespace portable

#ifdef WP_DSP
namespace dsp {

// Assembly, since GCC takes each tap's offsets through the stack.
template <bool kAfterRelu>
WP_INLINE void add_taps(const Tap* tap, const Tap* end, const int8_t* input, const int8_t* weights,
                        int zero, int32_t* four) {
  const uint32_t offsets = static_cast<uint16_t>(-zero) * kBothLanes;
  const auto add_tap = [&]() WP_INLINED {
    uint32_t x, w, values, factors;
    asm("ldr %[x], [%[tap]]\n ldr %[w], [%[tap], #4]\n"
        "ldr %[x], [%[input], %[x]]\n ldr %[w], [%[weights], %[w]]"
        : [x] "=&r"(x), [w] "=&r"(w)
        : [tap] "r"(tap), [input] "r"(input), [weights] "r"(weights)
        : "memory");
    ++tap;
    WP_UNROLL(2)
    for (int i = 0; i < 2; ++i) {
      values = i ? core::offset_lanes<1>(offsets, x) : core::offset_lanes<0>(offsets, x);
      factors = i ? core::signed_lanes<1>(w) : core::signed_lanes<0>(w);
      asm("smlabb %0, %2, %3, %0\n smlatt %1, %2, %3, %1"
          : "+&r"(four[i]), "+r"(four[i + 2])
          : "r"(values), "r"(factors));
    }
  };
  if (opaque(end - tap) & 1) add_tap();
  while (tap != end) add_tap(), add_tap();
}

// SMLAW multiplies by half a word and drops 16 bits. With the factors and the values both shifted
// up by 8, that is their product, and it takes no extending of bytes. Returns how many it has done.
__attribute__((noinline)) inline int add_vectors(const LinearAdd& op, int count, const int8_t* a,
                                                 const int8_t* b, int8_t* output) {
  const uint32_t p = op.factor_a * 256u, q = op.factor_b * 256u, r = op.offset;
  const uint32_t mask = opaque(0xFF00FF00);
  const auto add_two = [=](uint32_t x, uint32_t y, int8_t* to) WP_INLINED {
    uint32_t low;
    asm("smlawb %0, %3, %1, %5\n\tsmlawt %1, %3, %1, %5\n\t"
        "smlawb %0, %4, %2, %0\n\tsmlawt %1, %4, %2, %1"
        : "=&r"(low), "+&r"(x)
        : "r"(y), "r"(p), "r"(q), "r"(r));
    to[0] = core::saturate_shifted<kLinearAddShift>(low),
    to[2] = core::saturate_shifted<kLinearAddShift>(x);
  };
  for (const int8_t* end = a + (count & ~15); a != end;) {
    WP_UNROLL(4)
    for (int i = 0; i < 16; i += 4) {
      const uint32_t x = load_word(a + i), y = load_word(b + i);
      finish_loads();
      add_two(x << 8 & mask, y << 8 & mask, output + i);
      add_two(x & mask, y & mask, output + i + 1);
    }
    a = opaque(a + 16), b = opaque(b + 16), output = opaque(output + 16);
  }
  return count & ~15;
}

}  // namespace dsp
#endif

}  // namespace wp

#ifdef WP_HELIUM
#include "wp/cores/helium_int8.h"
#endif
