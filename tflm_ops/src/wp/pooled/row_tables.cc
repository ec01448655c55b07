#include "wp/fast.h"

#include "wp/pooled/row_tables.h"

namespace wp {
namespace {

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
    : TableLayout(conv, window, conv.strip_words), dots_(conv, scratch) {
  for (uint32_t*& buffer : buffers_) buffer = scratch.words(dots_.words());
}

void RowTables::build(const int8_t* row, int /* y */, int first_group, int groups) const {
  for (int phase = 0; phase < phases_; ++phase) {
    const int start = phase_start(phase), count = phase_words(phase);
    for (int group = 0; group < groups; ++group) {
      build_phase(row, (first_group + group) * conv_.group_size, window_.column(first_x_, phase),
                  count, memory_ + group * group_words_ + start);
    }
  }
}

void RowTables::build_phase(const int8_t* row, int channel, int first_x, int count,
                            uint32_t* to) const {
  const int stride = window_.stride_x, channels = window_.channels;
  const unsigned width = window_.in_width;
  const auto result = [first_x, stride, width, this, row, channels, channel](int position,
                                                                             uint32_t* buffer) {
    const unsigned x = first_x + position * stride;
    return x < width ? dots_.compute(row + x * channels + channel, channels - channel, buffer)
                     : dots_.zeros();
  };
  const int columns = dots_.columns(), pitch = entry_pitch();
  const bool mirrored = conv_.flags & kMirrored;
  const uint32_t full = 2 * dots_.bias();
  const auto store = mirrored ? wp_store_mirrored : wp_store_pair;
  const WpTableShape shape = {4u * pitch, static_cast<uint32_t>(columns), full * kBothLanes};
  const int step = words_, end = dots_.has_lanes() ? count + step : count;
  for (int first = 0; first < step; ++first) {
    // The upper pixel of word i is the lower pixel of word i + step, so none is computed twice.
    const uint32_t* low = nullptr;
    for (int i = first; i < end; i += step) {
      const uint32_t* high = result(i, buffers_[low == buffers_[0]]);
      if (!dots_.has_lanes()) {
        store_single(high, columns, to + i, pitch, full, mirrored);
      } else if (low) {
        store(low, high, to + i - step, &shape);
      }
      low = high;
    }
  }
}

}  // namespace wp
