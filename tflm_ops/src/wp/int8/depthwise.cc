#include "wp/fast.h"

#include "wp/int8.h"

#ifdef WP_HELIUM
#include "wp/cores/helium_int8.h"
#endif

namespace wp {
namespace {

// A tap that lies inside the image, as offsets from the window's corner and from the first weight.
// Listing them spares every channel the test.
struct Tap {
  uint32_t input, weights;
};

#ifdef WP_DSP
// Assembly, since GCC takes each tap's offsets through the stack.
WP_INLINE void add_taps(const Tap* tap, const Tap* end, const int8_t* input, const int8_t* weights,
                        uint32_t offsets, int32_t* four) {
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
      values = i ? offset_lanes<1>(offsets, x) : offset_lanes<0>(offsets, x);
      factors = i ? signed_lanes<1>(w) : signed_lanes<0>(w);
      asm("smlabb %0, %2, %3, %0\n smlatt %1, %2, %3, %1"
          : "+&r"(four[i]), "+r"(four[i + 2])
          : "r"(values), "r"(factors));
    }
  };
  if (opaque(end - tap) & 1) add_tap();
  while (tap != end) add_tap(), add_tap();
}
#else
int signed_byte(uint32_t word, int i) { return static_cast<int32_t>(word << (24 - 8 * i)) >> 24; }
#endif

// Four channels at a time, in one load of inputs and one of weights. After a ReLU the zero point is
// -128, and flipping the sign bits takes it off all four at once.
template <bool kAfterRelu>
__attribute__((noinline)) void sum_fours(const Tap* taps, const Tap* end, const int8_t* corner,
                                         const Depthwise& op, int channels, uint32_t* sums) {
  const int zero = op.input_zero_point;
  int c = 0;
#ifdef WP_HELIUM
  sums += c = sum_eights(taps, end, corner, op.weights, channels, zero, sums);
#endif
  for (; c < channels; c += 4, sums += 4) {
    const int8_t *first_input = advanced(corner, c), *first_weight = op.weights + c;
    int32_t four[4] = {};
#ifdef WP_DSP
    add_taps(taps, end, first_input, first_weight, static_cast<uint16_t>(-zero) * kBothLanes, four);
#else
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
#endif
    sums[0] = four[0], sums[1] = four[1], sums[2] = four[2], sums[3] = four[3];
  }
}

WP_INLINE Tap* list_taps(const Window& w, int top, int left, Tap* to) {
  for (int tap_y = 0; tap_y < w.height; ++tap_y) {
    if (!w.has_row(top + tap_y * w.dilation_y)) continue;
    Tap tap = {1u * tap_y * w.dilation_y * w.in_width * w.channels,
               1u * tap_y * w.width * w.filters};
    for (int tap_x = 0; tap_x < w.width; ++tap_x) {
      if (w.has_column(left + tap_x * w.dilation_x)) *to++ = tap;
      tap = {tap.input + 1u * w.dilation_x * w.channels, tap.weights + w.filters};
    }
  }
  return to;
}

}  // namespace

void depthwise(const Depthwise& op, const int8_t* input, int8_t* output, void* scratch) {
  const Window w = op.window;
  const int copies = w.filters / w.channels, fours = copies == 1 ? w.filters & ~3 : 0;
  Tap *taps = static_cast<Tap*>(scratch), *end = taps;
  const int all_taps = w.height * w.width;
  uint32_t* sums = reinterpret_cast<uint32_t*>(taps + all_taps);
#ifdef WP_DSP
  const auto sum = sum_fours<false>;
#else
  const auto sum = op.input_zero_point == -128 ? sum_fours<true> : sum_fours<false>;
#endif
  for (int out_y = 0; out_y < w.out_height; ++out_y) {
    bool was_inside = false;  // between the left and the right padding the list stays the same
    for (int out_x = 0; out_x < w.out_width; ++out_x, output += w.filters) {
      const int top = w.row(out_y, 0), left = w.column(out_x, 0);
      const bool is_inside = left >= 0 && w.has_column(w.column(out_x, w.width - 1));
      if (!is_inside || !was_inside) end = list_taps(w, top, left, taps);
      was_inside = is_inside;
      const int8_t* corner = advanced(input, (top * w.in_width + left) * w.channels);
      sum(taps, end, corner, op, fours, sums);
      for (int f = fours; f < w.filters; ++f) {
        const int c = f / copies;
        int32_t total = 0;
        for (const Tap* tap = taps; tap != end; ++tap) {
          total += (*advanced(corner, tap->input + c) - op.input_zero_point) *
                   op.weights[tap->weights + f];
        }
        sums[f] = total;
      }
      requantize_pixel(sums, 0, w.filters, 0, 1, op.scales, output);
    }
  }
}

}  // namespace wp
