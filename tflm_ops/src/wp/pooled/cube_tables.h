// Tables for the cube pool, whose vectors are the ±1s on channels i, i + 1 and i + 3, modulo 8. The
// eight entries of a cube share their sums, and a word's eight channels stay in registers.
//
// The entries of one group lie together, as [group][pool entry][word], so that the usual strips
// have an entry pitch that the compiler knows.
#pragma once

#include "wp/inner_loops.h"
#include "wp/memory.h"
#include "wp/pooled/planes.h"
#include "wp/pooled/table_layout.h"

namespace wp {

constexpr int kCubes = 8, kCubeEntries = 64;
constexpr uint32_t kCubeBias = 3 * WP_BASE_BIAS;

// Whether the LUT is that of the cube pool.
bool has_cubes(const Conv& conv);

// One phase of one group: word i pairs the pixels at x + i * stride and `reach` further on.
struct CubeRun {
  const int8_t* input;
  const int8_t* padding;
  unsigned x, stride, reach, width, pitch;
  int count;
  uint32_t zero;  // the level of real zero, where a pixel's bytes are levels less 128
  int entry_pitch;
};

// With a kPitch of 0, the run gives the entry pitch.
template <int kPitch>
WP_INLINE void add_cubes(const CubeRun& run, uint32_t* to) {
  constexpr uint32_t kBias = kCubeBias * kBothLanes;
  constexpr bool kIsInReach = 4 * kCubeEntries * kPitch <= kOffsetReach;
  const uint32_t* end = to + run.count;
  unsigned x = run.x;
  do {
    const unsigned far = x + run.reach;
    const int8_t* low = x < run.width ? run.input + x * run.pitch : run.padding;
    const int8_t* high = far < run.width ? run.input + far * run.pitch : run.padding;
    const uint32_t bytes[] = {load_aligned(low), load_aligned(high), load_aligned(low + 4),
                              load_aligned(high + 4)};
    uint32_t levels[kCubes];
    WP_UNROLL_INTO_REGISTERS(2)
    for (int i = 0; i < 2; ++i) {
      const uint32_t first = low_lanes(bytes[2 * i], bytes[2 * i + 1]);
      const uint32_t second = high_lanes(bytes[2 * i], bytes[2 * i + 1]);
      levels[4 * i] = unsigned_lanes<0>(first), levels[4 * i + 1] = unsigned_lanes<1>(first);
      levels[4 * i + 2] = unsigned_lanes<0>(second), levels[4 * i + 3] = unsigned_lanes<1>(second);
    }
    if (const uint32_t zero = run.zero * kBothLanes) {
      WP_UNROLL_INTO_REGISTERS(8)
      for (int i = 0; i < kCubes; ++i) levels[i] = opaque(levels[i] - zero);
    }
    const int pitch = kPitch ? kPitch : run.entry_pitch, to_mirror = kCubeEntries / 2 * pitch;
    uint32_t *entry = to, *mirror = to + to_mirror;
    const auto store = [&](uint32_t sum) WP_INLINED {
      *entry = sum = opaque(sum);
      finish_loads();
      *(kPitch && kIsInReach ? entry + to_mirror : mirror) = 2 * kBias - sum;
      entry += pitch, mirror += pitch;
      if (!kPitch) entry = opaque(entry), mirror = opaque(mirror);
    };
    WP_UNROLL_INTO_REGISTERS(8)
    for (int i = 0; i < kCubes; ++i) {
      const uint32_t a = opaque(levels[i] + kBias);
      const uint32_t b = levels[(i + 1) & (kCubes - 1)], c = levels[(i + 3) & (kCubes - 1)];
      const uint32_t sum = opaque(a + b);
      store(sum + c), store(sum - c);
      const uint32_t difference = opaque(a - b);
      store(difference + c), store(difference - c);
      if (!kIsInReach) entry = opaque(entry), mirror = opaque(mirror);
    }
    x += run.stride;
  } while (++to != end);
}

class CubeTables : public TableLayout {
 public:
  CubeTables(const Conv& conv, const Window& window, Scratch& scratch);

  void prepare();
  void build(const int8_t* row, int y, int first_group, int groups) const;

  // A dense layer's groups adjoin instead, as wp_gather_line needs them.
  int entry_pitch() const { return group_words_ > 1 ? group_words_ : TableLayout::entry_pitch(); }
  int group_pitch() const { return group_words_ > 1 ? kCubeEntries * group_words_ : 1; }

  bool has_lanes() const { return true; }
  int step() const { return splitter_.step(); }
  uint32_t bias() const { return kCubeBias; }

 private:
  CubeRun staged(const CubeRun& run, int channels) const;

  Splitter splitter_;
  int8_t* staged_;  // pixels that cannot be read as they lie
  uint32_t padding_[2];
};

}  // namespace wp
