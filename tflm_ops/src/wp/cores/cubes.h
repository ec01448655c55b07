// How each core builds the tables of one CubeRun.
#pragma once

#include "wp/pooled/cube_tables.h"

namespace wp {
namespace portable {

// With a kPitch of 0, the run gives the entry pitch.
template <int kPitch>
WP_INLINE void add_cubes(const CubeRun& run, uint32_t* to) {
  constexpr uint32_t kBias = kCubeBias * kBothLanes;
  constexpr bool kIsInReach = 4 * kCubeEntries * kPitch <= core::kOffsetReach;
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
      const uint32_t first = core::low_lanes(bytes[2 * i], bytes[2 * i + 1]);
      const uint32_t second = core::high_lanes(bytes[2 * i], bytes[2 * i + 1]);
      levels[4 * i] = core::unsigned_lanes<0>(first),
                 levels[4 * i + 1] = core::unsigned_lanes<1>(first);
      levels[4 * i + 2] = core::unsigned_lanes<0>(second),
                     levels[4 * i + 3] = core::unsigned_lanes<1>(second);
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

}  // namespace portable
}  // namespace wp

#ifdef WP_HELIUM
#include "wp/cores/helium_cubes.h"
#endif
