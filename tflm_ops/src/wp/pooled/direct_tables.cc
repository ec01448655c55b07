#include "wp/fast.h"

#include "wp/pooled/direct_tables.h"

#include "wp/loops.h"

namespace wp {

// One phase of one group: word i pairs the pixels at x + i * stride and `reach` further on.
struct BaseRun {
  const int8_t* input;
  const int8_t* padding;
  const uint8_t* levels;
  unsigned x, stride, reach, width, pitch;
  int count, channels, base_pitch;
  uint32_t offset;  // from a level to its base word
};

namespace {

void store_channel(uint32_t lanes, uint32_t* to) {
  to[0] = lanes;
  to[1] = 2 * WP_BASE_BIAS * kBothLanes - lanes;
}

// The usual case: 8 bits, and a whole group.
template <int kChannels>
WP_INLINE void unpack_whole(const BaseRun& job, uint32_t* to) {
  const BaseRun run = job;  // a copy, which stores to `to` cannot alias
  const uint32_t* end = to + 2 * kChannels * run.count;
  for (unsigned x = run.x; to != end; x += run.stride) {
    const unsigned far = x + run.reach;
    const int8_t* low = x < run.width ? run.input + x * run.pitch : run.padding;
    const int8_t* high = far < run.width ? run.input + far * run.pitch : run.padding;
    WP_UNROLL(4)
    for (int c = 0; c < kChannels; c += 4, to += 8) {
      const uint32_t a = load_aligned(low + c) ^ kSignBits, b = load_aligned(high + c) ^ kSignBits;
      const uint32_t first = core::low_lanes(a, b), second = core::high_lanes(a, b);
      store_channel(core::add_bytes<0>(run.offset, first), to);
      store_channel(core::add_bytes<1>(run.offset, first), to + 2);
      store_channel(core::add_bytes<0>(run.offset, second), to + 4);
      store_channel(core::add_bytes<1>(run.offset, second), to + 6);
    }
  }
}

// Channels past the end of the pixel count as real zero.
template <bool kMapped>
WP_INLINE void unpack_any(const BaseRun& job, uint32_t* to) {
  const BaseRun run = job;
  const uint8_t* level = kMapped ? run.levels + 128 : nullptr;
  unsigned x = run.x;
  for (int i = 0; i < run.count; ++i, x += run.stride) {
    const unsigned far = x + run.reach;
    const int8_t* low = x < run.width ? run.input + x * run.pitch : run.padding;
    const int8_t* high = far < run.width ? run.input + far * run.pitch : run.padding;
    const uint32_t* end = to + run.base_pitch;
    for (const int8_t* last = low + run.channels; low != last; ++low, ++high, to += 2) {
      const uint32_t lanes =
          kMapped ? level[*low] | level[*high] << 16 : (*low + 128) | (*high + 128) << 16;
      store_channel(lanes + run.offset, to);
    }
    for (; to != end; to += 2) store_channel(WP_BASE_BIAS * kBothLanes, to);
  }
}

int lut_entry(const Conv& conv, int row, int entry) {
  const int at = row * conv.lut_columns() + entry;
  if (conv.lut_bits == 8) return conv.lut[at];
  if (conv.lut_bits == 16) return conv.lut[2 * at] | conv.lut[2 * at + 1] << 8;
  return conv.lut[at / 8 * 4 + at % 4] >> (at & 4) & 15;
}

// As find_picks, for a pool that has been checked and a LUT of bytes. It goes row by row and four
// entries at a time, because small layers would otherwise spend much of their time here.
void find_byte_picks(const Conv& conv, int entries, uint8_t* picks) {
  const int pitch = conv.lut_columns(), bits = conv.part_bits;
  for (int channel = 0; channel < conv.group_size; ++channel) {
    const uint8_t* none = conv.lut + (channel / bits << bits) * pitch;
    const uint8_t* one = none + (pitch << channel % bits);
    for (int first = 0; first < entries; first += 4) {
      // Each byte is 1, 0 or 3, for a weight of -1, 0 or 1.
      uint32_t weights =
          (load_aligned(one + first) - load_aligned(none + first) + kEachByte) ^ kEachByte;
      if (entries - first < 4) weights &= (1u << 8 * (entries - first)) - 1;
      for (uint8_t* to = picks + 3 * first; weights; weights >>= 8, to += 3) {
        if (!(weights & 1)) continue;
        to[2] = to[1], to[1] = to[0], to[0] = 8 * channel + (~weights & 2) * 2;
      }
    }
  }
}

}  // namespace

void whole_bases8(const BaseRun& run, uint32_t* to) { unpack_whole<8>(run, to); }
void whole_bases16(const BaseRun& run, uint32_t* to) { unpack_whole<16>(run, to); }
void any_bases(const BaseRun& run, uint32_t* to) { unpack_any<false>(run, to); }
void mapped_bases(const BaseRun& run, uint32_t* to) { unpack_any<true>(run, to); }

void find_all_picks(const Conv& conv, int entries, uint8_t* picks) {
  if (conv.lut_bits == 8) return find_byte_picks(conv, entries, picks);
  for (int entry = 0; entry < entries; ++entry) find_picks(conv, entry, picks + 3 * entry);
}

// The row of a pattern with one bit set exceeds that of none by the channel's weight.
bool find_picks(const Conv& conv, int entry, uint8_t* picks) {
  int found = 0;
  for (int channel = 0, first = 0; channel < conv.group_size; first += 1 << conv.part_bits) {
    const int none = lut_entry(conv, first, entry);
    for (int bit = 0; bit < conv.part_bits; ++bit, ++channel) {
      const int weight = lut_entry(conv, first + (1 << bit), entry) - none;
      if (!weight) continue;
      if (found == 3 || (weight != 1 && weight != -1)) return false;
      picks[found++] = 4 * (2 * channel + (weight < 0));
    }
  }
  return found == 3;
}

SparseTables::SparseTables(const Conv& conv, const Window& window, int words, Scratch& scratch)
    : TableLayout(conv, window, words),
      splitter_(conv, scratch),
      entries_(conv.flags & kMirrored ? conv.pool_size / 2 : conv.pool_size),
      base_pitch_(2 * max(conv.group_size, 8)),
      picks_(scratch.bytes(3 * entries_)),
      base_(scratch.words(base_pitch_ * row_words())),
      padding_(reinterpret_cast<int8_t*>(scratch.bytes(conv.group_size))) {}

void SparseTables::prepare() {
  splitter_.prepare();
  fill(padding_, conv_.input_zero_point, conv_.group_size);
  if (conv_.picks) return copy_bytes(picks_, conv_.picks, 3 * entries_);
  conv_.scales.loops->find_all_picks(conv_, entries_, picks_);
}

void SparseTables::add_rows(void (*add)(const WpAddRows*), int y, int groups, int most,
                            int word_pitch, int entry_pitch) const {
  WpAddRows job;
  job.picks = picks_;
  job.entries = entries_;
  job.entry_pitch = 4 * entry_pitch;
  job.to_mirror = conv_.flags & kMirrored ? entries_ * job.entry_pitch : 0;
  for (int first = 0, end = groups * group_words_; first < end; first += most) {
    job.base = base_ + first * base_pitch_;
    job.to = memory_ + (y % rows_ * row_words() + first) * word_pitch;
    job.words = min(end - first, most);
    add(&job);
  }
}

void DirectTables::build(const int8_t* row, int y, int first_group, int groups) const {
  const int size = conv_.group_size;
  const Loops& loops = *conv_.scales.loops;
  BaseRun run;
  run.base_pitch = base_pitch_;
  run.padding = padding_;
  run.levels = splitter_.levels();
  run.stride = window_.stride_x, run.reach = words_ * run.stride;
  run.width = window_.in_width, run.pitch = window_.channels;
  run.offset = (WP_BASE_BIAS - conv_.zeros[conv_.activation_bits - 1]) * kBothLanes;
  for (int phase = 0, start = 0; phase < phases_; ++phase, start += run.count) {
    run.x = window_.column(first_x_, phase);
    run.count = phase_words(phase);
    for (int group = 0; group < groups; ++group) {
      const int channel = (first_group + group) * size;
      run.input = row + channel;
      run.channels = min(size, window_.channels - channel);
      uint32_t* to = base_ + (group * group_words_ + start) * base_pitch_;
      if (run.levels) {
        loops.mapped_bases(run, to);
      } else if (2 * run.channels != base_pitch_ || !are_aligned(run.input, nullptr, run.pitch)) {
        loops.any_bases(run, to);
      } else {
        (size == 8 ? loops.whole_bases8 : loops.whole_bases16)(run, to);
      }
    }
  }
  add_rows(loops.add_rows[size == 16], y, groups, WP_MAX_ADDED_WORDS, 1, entry_pitch());
}

}  // namespace wp
