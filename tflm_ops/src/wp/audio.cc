#include "wp/fast.h"

#include "wp/audio.h"

#include "wp/memory.h"
#include "wp/requantize.h"

namespace wp {
namespace {

constexpr int kLogBits = 12, kMantissaBits = 30, kMagnitudeBits = 16;

struct __attribute__((may_alias)) Complex {
  int32_t re, im;
};
typedef uint64_t __attribute__((may_alias, aligned(4))) Strength;  // a magnitude or a power

// e^(-2 pi i k / (4 * quarter)) in Q31, for up to three quarters of a turn.
WP_INLINE Complex twiddle(const int32_t* sines, int quarter, int k) {
  if (k <= quarter) return {sines[quarter - k], -sines[k]};
  if (k <= 2 * quarter) return {-sines[k - quarter], -sines[2 * quarter - k]};
  return {-sines[3 * quarter - k], sines[k - 2 * quarter]};
}

WP_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
WP_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
WP_INLINE Complex operator>>(Complex a, int shift) { return {a.re >> shift, a.im >> shift}; }

// a * w / 2^32
WP_INLINE Complex product(Complex a, Complex w) {
  return {core::multiply_high(a.re, w.re) - core::multiply_high(a.im, w.im),
          core::multiply_high(a.re, w.im) + core::multiply_high(a.im, w.re)};
}

// How many bits a size can be shifted up by, within 16. A quiet frame is shifted so far, and is
// then as precise as a loud one.
int headroom_of(int32_t size) {
  int bits = 0;
  for (size |= 1; (size <<= 1) < 1 << 16;) ++bits;
  return bits;
}

// The frame in Q29, from the samples that `next` gives in Q30, and then zeros.
template <typename Next>
WP_INLINE void apply_window(const FrontEnd& front, Next next, int32_t* windowed) {
  const int32_t* weight = front.window;
  int32_t* out = windowed;
  auto weigh_up_to = [&](const int32_t* end, int direction) WP_INLINED {
    for (; out != end; weight += direction) *out++ = core::multiply_high(next(), *weight);
  };
  weigh_up_to(windowed + front.frame / 2, 1);
  weigh_up_to(windowed + front.frame - 1, -1);
  weigh_up_to(windowed + front.frame, 0);
  fill(out, 0, 4 * (front.fft_size - front.frame));
}

// Both return the headroom.
__attribute__((noinline)) int window_sound(const FrontEnd& front, const int16_t* samples,
                                           int32_t* windowed) {
  int32_t seen = 1;
  for (int i = 0; i < front.frame; ++i) seen |= samples[i] ^ samples[i] >> 15;
  const int headroom = headroom_of(seen) - (front.preemphasis != 0);  // which may double
  const int32_t one = 32768 << headroom, preemphasis = front.preemphasis << headroom;
  int32_t before = samples[0];
  auto emphasized = [&]() WP_INLINED {
    const int32_t value = *samples * one - before * preemphasis;
    before = *samples++;
    return value;
  };
  apply_window(front, emphasized, windowed);
  return headroom;
}

// The mean goes first, so that a faint vibration on top of gravity gets all the bits.
__attribute__((noinline)) int window_counts(const FrontEnd& front, const int16_t* samples,
                                            int stride, int32_t* windowed) {
  int32_t least = samples[0], most = least, sum = 0;
  for (int i = 0, end = front.frame * stride; i < end; i += stride) {
    least = min(least, samples[i]), most = max(most, samples[i]), sum += samples[i];
  }
  const int headroom = headroom_of(most - least), shift = 15 + headroom;
  const uint32_t total = (sum - least * front.frame) << headroom;
  const int32_t mean = static_cast<uint64_t>(total) * front.reciprocal >> 16;  // above the least
  int at = -stride;
  auto centred = [&]() WP_INLINED { return ((samples[at += stride] - least) << shift) - mean; };
  apply_window(front, centred, windowed);
  return headroom;
}

void reverse_bits_of_order(Complex* points, int count) {
  for (int i = 0, reversed = 0; i < count; ++i) {
    if (i < reversed) {
      const Complex held = points[i];
      points[i] = points[reversed], points[reversed] = held;
    }
    int bit = count >> 1;
    for (; reversed & bit; bit >>= 1) reversed ^= bit;
    reversed |= bit;
  }
}

// An FFT in stages of radix 4, after one of radix 2 if its size needs that. Each stage divides by
// its radix, so none can overflow.
__attribute__((noinline)) void transform(const int32_t* sines, Complex* points, int count) {
  reverse_bits_of_order(points, count);
  const bool starts_with_pairs = count & 0xAAAA;
  for (Complex* pair = points; starts_with_pairs && pair < points + count; pair += 2) {
    const Complex a = pair[0] >> 1, b = pair[1] >> 1;
    pair[0] = a + b, pair[1] = a - b;
  }
  const int quarter = count >> 1;
  int turn = quarter >> starts_with_pairs;
  for (int span = 1 + starts_with_pairs; span < count; span <<= 2, turn >>= 2) {
    for (int k = 0; k < span; ++k) {
      const Complex once = twiddle(sines, quarter, k * turn) >> 1;
      const Complex twice = twiddle(sines, quarter, 2 * k * turn) >> 1;
      const Complex thrice = twiddle(sines, quarter, 3 * k * turn) >> 1;
      for (int i = k; i < count; i += 4 * span) {
        Complex* const at = opaque(points + i);
        const Complex c = product(at[2 * span], once), d = product(at[3 * span], thrice);
        const Complex sum = c + d, turned = {c.im - d.im, d.re - c.re};
        const Complex a = at[0] >> 2, b = product(at[span], twice);
        at[0] = a + b + sum, at[2 * span] = a + b - sum;
        at[span] = a - b + turned, at[3 * span] = a - b - turned;
      }
    }
  }
}

// Half of it, within 0.4%: its projection on the nearest of four directions in an octant.
WP_INLINE uint32_t magnitude(Complex z) {
  static const Complex kDirections[] = {{32646 << 16, 4019 << 16},
                                        {30825 << 16, 11401 << 16},
                                        {27931 << 16, 17262 << 16},
                                        {24787 << 16, 21494 << 16}};
  const int32_t x = z.re < 0 ? -z.re : z.re, y = z.im < 0 ? -z.im : z.im;
  const int32_t far = max(x, y), near = min(x, y), quarter = far >> 2;
  const Complex& nearest =
      kDirections[(near > quarter) + (near > 2 * quarter) + (near > 3 * quarter)];
  return core::multiply_high(far, nearest.re) + core::multiply_high(near, nearest.im);
}

WP_INLINE uint64_t square(int32_t x) {
  const uint32_t low = static_cast<uint32_t>(x) * static_cast<uint32_t>(x);
  return static_cast<uint64_t>(core::multiply_high(x, x)) << 32 | low;
}

WP_INLINE uint64_t strength(Complex z, bool is_power) {
  return is_power ? square(z.re) + square(z.im)
                  : static_cast<uint64_t>(magnitude(z)) << kMagnitudeBits;
}

// Puts the strength of each bin in the place of a point. The even samples were the real parts, and
// the odd ones the imaginary, so two mirrored points give two mirrored bins. No band has bin 0.
__attribute__((noinline)) void take_strengths(const int32_t* sines, Complex* points, int count,
                                              bool is_power) {
  Strength* strengths = reinterpret_cast<Strength*>(points);
  for (int k = 1, quarter = count >> 1; k <= quarter; ++k) {
    const Complex a = points[k] >> 1, b = points[count - k] >> 1;
    const Complex even = Complex{a.re + b.re, a.im - b.im} >> 1;
    const Complex odd = product({a.im + b.im, b.re - a.re}, twiddle(sines, quarter, k));
    strengths[count - k] = strength(even - odd, is_power);
    strengths[k] = strength(even + odd, is_power);
  }
  strengths[0] = 0;
}

// log2(sum * 2^exponent + floor) in Q12.
int32_t logarithm(const FrontEnd& front, uint64_t sum, int exponent) {
  const int zeros = __builtin_clzll(sum | 1);
  const uint32_t mantissa = sum << zeros >> (64 - kMantissaBits);
  exponent = sum ? exponent + 64 - kMantissaBits - zeros : front.floor_exponent;
  const int top = max(exponent, front.floor_exponent);
  const uint32_t total = (mantissa >> min(top - exponent, 31)) +
                         (front.floor_mantissa >> min(top - front.floor_exponent, 31));
  // From 1 to 2, in Q15. Squaring it doubles its logarithm, which brings out the next bit.
  const int carry = total >> kMantissaBits;
  uint32_t x = total >> (kMantissaBits - 16 + carry);
  int32_t log = top + kMantissaBits - 1 + carry;
  for (int bit = 0; bit < kLogBits; ++bit) {
    x = x * x >> 15;
    log = 2 * log + (x >> 16);
    x >>= x >> 16;
  }
  return log;
}

// A bin between two edges lies on the rising side of one band, and the falling side of the last.
__attribute__((noinline)) void log_mels(const FrontEnd& front, const Strength* strengths,
                                        int headroom, int32_t* logs) {
  const int exponent = front.unit_exponent - (headroom << front.is_power);
  const uint16_t* slope = front.slopes;
  uint64_t risen = 0;
  for (int edge = 0; edge <= front.mels; ++edge) {
    uint64_t whole = 0, rising = 0;
    for (int k = front.band_edges[edge]; k < front.band_edges[edge + 1]; ++k, ++slope) {
      const uint64_t value = strengths[k];
      whole += value;
      rising += (value >> 16) * *slope + ((static_cast<uint32_t>(value) & 0xFFFF) * *slope >> 16);
    }
    if (edge) logs[edge - 1] = logarithm(front, risen + whole - rising, exponent);
    risen = rising;
  }
}

}  // namespace

void audio_features(const FrontEnd& front, const int16_t* samples, int8_t* features,
                    int32_t* scratch, int stride) {
  Complex* points = reinterpret_cast<Complex*>(scratch);
  int32_t* logs = scratch + front.fft_size;
  const int headroom = front.reciprocal ? window_counts(front, samples, stride, scratch)
                                        : window_sound(front, samples, scratch);
  transform(front.sines, points, front.fft_size >> 1);
  take_strengths(front.sines, points, front.fft_size >> 1, front.is_power);
  log_mels(front, reinterpret_cast<Strength*>(scratch), headroom, logs);
  const int16_t* cosine = front.cosines;
  for (int f = 0; f < front.features; ++f) {
    int64_t feature = logs[f];
    if (cosine) {
      int64_t sum = 0;
      for (int m = 0; m < front.mels; ++m) sum += static_cast<int64_t>(logs[m]) * *cosine++;
      feature = sum >> 14;
    }
    const int64_t code = (feature * front.scales[f].gain + front.scales[f].offset) >> 30;
    features[f] = code < -128 ? -128 : code > 127 ? 127 : code;
  }
}

}  // namespace wp
