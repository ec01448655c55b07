// Patches for SMLAD: a word has two values of one pixel, plus 128. They come in two halves of four
// pixels, as [half][two values][pixel], with the pixels in the order of PairSums.
#pragma once

#include "wp/cores/dsp_windows.h"

// Multiplies one half by pairs of filters. With `offsets` it requantizes too, as a Line does.
struct WpMultiplyHalf {
  const uint32_t* patches;
  const uint8_t* weights;
  uint32_t weights_pitch, words;  // of a pair of filters: in bytes, and those that count
  void* to;                       // int8 as [pixel][filter], or else PairSums as [filter][pair]
  uint32_t filters;
  const int32_t *offsets, *factors;
  uint32_t start[4];  // of each pixel's sums
};
extern "C" void wp_multiply_half_dsp(const WpMultiplyHalf* job);

namespace wp {
namespace {

class Patches {
 public:
  WP_INLINE Patches(const Int8Conv& op, int channels, int filters, Scratch& scratch)
      : op_(op), windows_(op, channels, scratch) {
    const int depth = windows_.depth();
    for (int half = 0; half < 2; ++half) {
      WpMultiplyHalf& job = jobs_[half];
      job.patches = words_[half] = scratch.words(kPatchPixels * divide_up(depth, 4));
      job.weights_pitch = conv_pair_bytes(depth), job.words = divide_up(depth, 2);
    }
    sums_ = reinterpret_cast<PairSum*>(scratch.words(kPatchPixels * (filters + filters % 2)));
    const OutputRange range = op.scales.range;
    has_lines_ = op.scales.are_short && op.step == 1 && range.zero_point == -128 && range.is_full();
  }

  WP_INLINE void pack(const int8_t* input, const Corner* corners) {
#ifndef WP_COMPACT
    if (windows_.are_in_place()) return pack_halves<true>(input, corners);
#endif
    pack_halves<false>(input, corners);
  }

  bool needs_no_sums(int count) const { return has_lines_ && count % 2 == 0; }

  WP_INLINE void multiply(const uint8_t* weights, int first, int count, int pixels, int8_t* to) {
    const bool is_fused = needs_no_sums(count);
    WP_UNROLL(2)
    for (int half = 0; half < 2; ++half) {
      WpMultiplyHalf& job = jobs_[half];
      job.weights = weights, job.filters = count;
      job.to = is_fused ? to + 2 * half * count : static_cast<void*>(sums_ + 2 * half);
      job.offsets = is_fused ? op_.scales.bias + first : nullptr;
      job.factors = op_.scales.mantissa + first;
      wp_multiply_half_dsp(&job);
    }
    if (is_fused) return;
    requantize_pairs(sums_, kPatchPairs, pixels, first, count, 0, op_.step, op_.scales, to);
  }

 private:
  template <bool kInPlace>
  WP_INLINE void pack_halves(const int8_t* input, const Corner* corners) {
    pack_half<kInPlace>(input, corners, words_[0], jobs_[0].start);
    pack_half<kInPlace>(input, corners + 2, words_[1], jobs_[1].start);
  }

  // The sums start at what takes off the 128 in each weight.
  template <bool kInPlace>
  __attribute__((noinline)) void pack_half(const int8_t* input, const Corner* corners,
                                           uint32_t* words, uint32_t* start) const {
    const int bytes = (windows_.depth() + 3) & ~3;
#ifndef WP_COMPACT
    WP_UNROLL(4)
#endif
    for (int i = 0; i < 4; ++i) {
      const Corner& corner = corners[i / 2 + i % 2 * kPatchPairs];
      const int8_t* values =
          kInPlace ? windows_.in_place(input, corner) : windows_.at(input, corner);
      const int8_t* end = values + bytes;
      uint32_t sum = 0, *to = words + i;
      const auto spread = [&](uint32_t four) WP_INLINED {
        asm("usada8 %0, %1, %2, %0" : "+r"(sum) : "r"(four), "r"(0));
        const uint32_t even = four & 0x00FF00FF, odd = core::add_bytes<1>(0, four);
        to[0] = core::low_lanes(even, odd), to[4] = core::high_lanes(even, odd);
        values += 4, to += 8;
      };
      if (bytes & 4) spread(load_word(values) ^ kSignBits);
      while (values != end) {
        const uint32_t first = load_word(values), second = load_word(values + 4);
        finish_loads();
        spread(first ^ kSignBits), spread(second ^ kSignBits);
        values = opaque(values);
      }
      start[i] = -128 * sum;
    }
  }

  const Int8Conv& op_;
  const Windows windows_;
  WpMultiplyHalf jobs_[2];
  uint32_t* words_[2];
  PairSum* sums_;
  bool has_lines_;
};

}  // namespace
}  // namespace wp
