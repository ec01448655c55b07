#include "wp/fast.h"

#include "wp/pooled/byte_tables.h"

#include "wp/pooled/cube_tables.h"

namespace wp {
namespace {

constexpr uint32_t kTop = 15 * kEachByte;

// What one word of each group needs. Channels come in groups, `jump` words apart.
struct Channels {
  const uint8_t* level;
  int groups, size, jump;
};

// The usual case: whole groups of 8. Not inlined, so that the loop has the registers to itself.
__attribute__((noinline)) void unpack_eights(const int8_t* const (&pixels)[4], const Channels& job,
                                             uint32_t* to) {
  const int8_t *a = pixels[0], *b = pixels[1], *c = pixels[2], *d = pixels[3];
  const uint8_t* level = job.level;
  const int jump = job.jump;
  for (const int8_t* end = a + 8 * job.groups; a != end; to = opaque(to + jump)) {
    WP_UNROLL(8)
    for (int i = 0; i < 8; ++i) {
      const int first = a[i], second = b[i], third = c[i], fourth = d[i];
      const uint32_t k = level[first], l = level[second], m = level[third], n = level[fourth];
      finish_loads();
      const uint32_t word = opaque(opaque(k | l << 8) | m << 16) | n << 24;
      to[2 * i] = word;
      finish_loads();
      to[2 * i + 1] = kTop - word;
    }
    a = opaque(a + 8), b = opaque(b + 8), c = opaque(c + 8), d = opaque(d + 8);
  }
}

// The same for a word that has the pixels of `from` a lane lower, and one more.
__attribute__((noinline)) void unpack_next(const int8_t* pixel, const Channels& job,
                                           const uint32_t* from, uint32_t* to) {
  const uint8_t* level = job.level;
  const int jump = job.jump;
  for (const int8_t* end = pixel + 8 * job.groups; pixel != end;
       pixel += 8, from += jump, to += jump) {
    WP_UNROLL(8)
    for (int i = 0; i < 8; ++i) {
      const int value = pixel[i];
      const uint32_t word = from[2 * i] >> 8 | level[value] << 24;
      to[2 * i] = word;
      finish_loads();
      to[2 * i + 1] = kTop - word;
    }
  }
}

// Channels from `available` on, past the end of the pixel, count as `padding`.
void unpack_any(const int8_t* const (&pixels)[4], const Channels& job, int first_group,
                int available, int8_t padding, uint32_t* to) {
  for (int group = first_group; group < job.groups; ++group) {
    for (int i = 0, channel = group * job.size; i < job.size; ++i, ++channel) {
      uint32_t word = job.level[padding] * kEachByte;
      for (int lane = 0; lane < 4 && channel < available; ++lane) {
        word = word >> 8 | job.level[pixels[lane][channel]] << 24;
      }
      to[group * job.jump + 2 * i] = word, to[group * job.jump + 2 * i + 1] = kTop - word;
    }
  }
}

#ifndef WP_COMPACT
// The entries of the cube pool, which share their sums, from each word's base words.
__attribute__((noinline)) void add_cubes(const uint32_t* base, uint32_t* to, const uint32_t* end) {
  for (; to != end; to += WP_BYTE_ENTRIES, base += 2 * kCubes) {
    WP_UNROLL(8)
    for (int i = 0; i < kCubes; ++i) {
      const uint32_t a = base[2 * i], b = base[2 * ((i + 1) % kCubes)],
                     c = base[2 * ((i + 3) % kCubes)];
      finish_loads();
      const uint32_t top = a + kTop, not_c = kTop - c;
      const uint32_t sums[] = {opaque(a + b), opaque(top - b)};
      WP_UNROLL(4)
      for (int signs = 0; signs < 4; ++signs) {
        const uint32_t sum = opaque(sums[signs / 2] + (signs % 2 ? not_c : c));
        to[4 * i + signs] = sum;
        finish_loads();
        to[kCubeEntries / 2 + 4 * i + signs] = 3 * kTop - sum;
      }
    }
  }
}
#endif

// Sixes suit the rows of a 3x3 window.
__attribute__((noinline)) uint32_t sum_entries(const uint8_t* entries, const uint8_t* indices,
                                               int count) {
  uint32_t sum = 0;
  const auto add_six = [&]() WP_INLINED {
    uint32_t six[6];
    WP_UNROLL(6)
    for (int i = 0; i < 6; ++i) six[i] = indices[i];
    finish_loads();
    WP_UNROLL(6)
    for (int i = 0; i < 6; ++i) six[i] = entries[six[i]];
    finish_loads();
    WP_UNROLL(6)
    for (int i = 0; i < 6; ++i) sum += six[i];
    indices = opaque(indices + 6), sum = opaque(sum);
  };
  for (; count >= 12; count -= 12) add_six(), add_six();
  if (count >= 6) add_six(), count -= 6;
  while (count--) sum += entries[*indices++];
  return sum;
}

}  // namespace

ByteTables::ByteTables(const Conv& conv, const Window& window, Scratch& scratch)
    : SparseTables(conv, window, conv.strip_words / 2, scratch),
      zero_entries_(scratch.bytes(WP_BYTE_ENTRIES)),
      tile_padding_(reinterpret_cast<int8_t*>(scratch.bytes(conv.tile_groups * conv.group_size))) {}

void ByteTables::prepare() {
  SparseTables::prepare();
  fill(tile_padding_, conv_.input_zero_point, conv_.tile_groups * conv_.group_size);
  const int zero = conv_.zeros[conv_.activation_bits - 1];
  for (int entry = 0; entry < entries_; ++entry) {
    int sum = 0;
    for (int i = 0; i < 3; ++i) sum += picks_[3 * entry + i] & 4 ? 15 - zero : zero;
    zero_entries_[entry] = sum;
    if (conv_.flags & kMirrored) zero_entries_[entries_ + entry] = 45 - sum;
  }
}

void ByteTables::build(const int8_t* row, int y, int first_group, int groups) const {
  const int size = conv_.group_size, stride = window_.stride_x, pitch = window_.channels;
  const unsigned width = window_.in_width, reach = words_ * stride;
  const int8_t* input = row + first_group * size;
  const int available = pitch - first_group * size;
  const Channels all = {splitter_.levels() + 128, groups, size, group_words_ * base_pitch_};
  Channels eights = all;
  eights.groups = size == 8 ? min(groups, available / 8) : 0;
  const auto pixel = [&](unsigned x) { return x < width ? input + x * pitch : tile_padding_; };
  uint32_t* to = base_;
  for (int phase = 0; phase < phases_; ++phase) {
    const int count = phase_words(phase);
    unsigned x = window_.column(first_x_, phase);
    for (int word = 0; word < count; ++word, x += stride, to += base_pitch_) {
      const int8_t* const pixels[] = {pixel(x), pixel(x + reach), pixel(x + 2 * reach),
                                      pixel(x + 3 * reach)};
      if (word < words_) {
        unpack_eights(pixels, eights, to);
      } else {
        unpack_next(pixels[3], eights, to - words_ * base_pitch_, to);
      }
      if (eights.groups < groups) {
        unpack_any(pixels, all, eights.groups, available, conv_.input_zero_point, to);
      }
    }
  }
#ifndef WP_COMPACT
  if (conv_.picks == kCubePicks) {
    uint32_t* tables = memory_ + y % rows_ * row_words() * WP_BYTE_ENTRIES;
    return add_cubes(base_, tables, tables + groups * group_words_ * WP_BYTE_ENTRIES);
  }
#endif
  add_rows(size == 16 ? wp_add_byte_rows16 : wp_add_byte_rows8, y, groups, WP_MAX_ADDED_BYTE_WORDS,
           WP_BYTE_ENTRIES, 1);
}

void ZeroSums::start(int first_filter, int filters) {
  first_filter_ = first_filter, filters_ = filters, end_tap_ = -1;
  fill(sums_, 0, 4 * conv_.window.height * filters);
}

void ZeroSums::add(int tap_y, const uint8_t* entries, const uint8_t* indices, int term_pitch,
                   int runs) {
  for (uint32_t *sum = sums_ + tap_y * filters_, *end = sum + filters_; sum != end; ++sum) {
    for (const uint8_t* factor = conv_.terms.coefficients; *factor;
         ++factor, indices += term_pitch) {
      *sum += *factor * sum_entries(entries, indices, runs);
    }
  }
}

FilterScales ZeroSums::scales(const Window& w, int out_y, int step) {
  int first = 0, end = w.height;
  while (first < end && !w.has_row(w.row(out_y, first))) ++first;
  while (first < end && !w.has_row(w.row(out_y, end - 1))) --end;
  FilterScales scales = conv_.scales;
  scales.bias += first_filter_, scales.mantissa += first_filter_, scales.exponent += first_filter_;
  if (first != first_tap_ || end != end_tap_) {
    const uint32_t* __restrict sums = sums_ + first * filters_;
    uint32_t* __restrict bias = bias_;
    for (int f = 0, filters = filters_, all = (end - first) * filters; f < filters; ++f) {
      uint32_t sum = 0;
      for (int i = f; i < all; i += filters) sum += sums[i];
      bias[f] = scales.bias[f] - sum * scales.signed_step(f, step);
    }
  }
  first_tap_ = first, end_tap_ = end;
  scales.bias = reinterpret_cast<const int32_t*>(bias_);
  return scales;
}

}  // namespace wp
