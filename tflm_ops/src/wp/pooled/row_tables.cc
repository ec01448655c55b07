#include "wp/pooled/row_tables.h"

namespace wp {
namespace {

int greatest_common_divisor(int a, int b) { return b ? greatest_common_divisor(b, a % b) : a; }

// Turns two pixels' results, whose lanes are pool entries, into words whose lanes are the pixels.
template <bool kMirror>
__attribute__((noinline)) void store_pair(const uint32_t* low, const uint32_t* high, int columns,
                                          uint32_t* to, int pitch, uint32_t full) {
  uint32_t* mirror = kMirror ? to + columns * pitch : nullptr;
  const auto put = [&](uint32_t word) {
    *to = word, to += pitch;
    if (kMirror) *mirror = full - word, mirror += pitch;
  };
  for (const uint32_t* end = low + columns / 2; low != end;) {
#pragma GCC unroll 2
    for (int i = 0; i < 2; ++i, low += 2, high += 2) {
      const uint32_t a = low[0], b = low[1], c = high[0], d = high[1];
      // Swaps the upper lane of the one with the lower lane of the other.
      const uint32_t even = (a >> 16 ^ c) & 0xFFFF, odd = (b >> 16 ^ d) & 0xFFFF;
      put(a ^ even << 16);
      put(b ^ odd << 16);
      put(c ^ even);
      put(d ^ odd);
    }
  }
}

// A 16-bit LUT's results are too large for lanes, so a word holds one pixel.
void store_single(const uint32_t* result, int columns, uint32_t* to, int pitch, uint32_t full,
                  bool mirrored) {
  for (int entry = 0; entry < columns; ++entry) {
    to[entry * pitch] = result[entry];
    if (mirrored) to[(columns + entry) * pitch] = full - result[entry];
  }
}

}  // namespace

RowTables::RowTables(const Conv& conv, const Window& window, Scratch& scratch)
    : conv_(conv), window_(window), dots_(conv, scratch) {
  for (uint32_t*& buffer : buffers_) buffer = scratch.words(dots_.words());
  const int divisor = greatest_common_divisor(window.stride_x, window.dilation_x);
  period_ = window.stride_x / divisor;
  tap_words_ = window.dilation_x / divisor;
  phases_ = min(period_, window.width);
  start_strip(nullptr, 0, conv.strip_words);
}

void RowTables::start_strip(uint32_t* memory, int first_x, int words) {
  memory_ = memory;
  first_x_ = first_x;
  words_ = words;
  group_words_ = phase_start(phases_);
}

void RowTables::build(const int8_t* row, int first_group, int groups) const {
  for (int phase = 0; phase < phases_; ++phase) {
    const int start = phase_start(phase), count = phase_start(phase + 1) - start;
    for (int group = 0; group < groups; ++group) {
      build_phase(row, (first_group + group) * conv_.group_size, window_.column(first_x_, phase),
                  count, memory_ + group * group_words_ + start);
    }
  }
}

void RowTables::build_phase(const int8_t* row, int channel, int first_x, int count,
                            uint32_t* to) const {
  const auto result = [&](int position, uint32_t* buffer) {
    const int x = first_x + position * window_.stride_x;
    if (!window_.has_column(x)) return dots_.zeros();
    return dots_.compute(row + x * window_.channels + channel, window_.channels - channel, buffer);
  };
  const int columns = dots_.columns(), pitch = entry_pitch();
  const bool mirrored = conv_.flags & kMirrored;
  const uint32_t full = 2 * dots_.bias();
  if (!dots_.has_lanes()) {
    for (int i = 0; i < count; ++i) {
      store_single(result(i, buffers_[0]), columns, to + i, pitch, full, mirrored);
    }
    return;
  }
  const auto store = mirrored ? store_pair<true> : store_pair<false>;
  for (int first = 0; first < words_; ++first) {
    // The upper pixel of word i is the lower pixel of word i + words_: none is computed twice.
    const uint32_t* low = result(first, buffers_[0]);
    for (int i = first, spare = 1; i < count; i += words_, spare ^= 1) {
      const uint32_t* high = result(i + words_, buffers_[spare]);
      store(low, high, columns, to + i, pitch, full * kBothLanes);
      low = high;
    }
  }
}

}  // namespace wp
