// The tables of the cube pool, four words at a time.
#pragma once

#include <arm_mve.h>

#include "wp/cores/cubes.h"

namespace wp {
namespace helium {

// For runs of four words or more. The last four may overlap those before.
template <int kPitch>
WP_INLINE void add_cube_vectors(const CubeRun& run, uint32_t* first) {
  const int pitch = kPitch ? kPitch : run.entry_pitch;
  const uint16x8_t lanes = vidupq_n_u16(0, 1);
  const uint16x8_t steps = vmlaq_n_u16(vmulq_n_u16(vshrq_n_u16(lanes, 1), run.stride),
                                       vandq_u16(lanes, vdupq_n_u16(1)), run.reach);
  for (int done = 0; done < run.count; done += 4) {
    const int word = min(done, run.count - 4), x = run.x + word * run.stride;
    const int begin = max(-x, 0), count = min(max(run.width - x, begin), UINT16_MAX) - begin;
    const mve_pred16_t inside = vcmphiq_u16(vdupq_n_u16(count), vsubq_n_u16(steps, begin));
    const uint16x8_t offsets = vmulq_n_u16(steps, run.pitch);
    const int16x8_t to_level = vdupq_m_n_s16(vdupq_n_s16(0), 128 - run.zero, inside);
    const int8_t* input = advanced(run.input, x * run.pitch);
    alignas(8) int16_t levels[kCubes][8];
    WP_UNROLL(8)
    for (int c = 0; c < kCubes; ++c) {
      vst1q_s16(levels[c],
                vaddq_s16(vldrbq_gather_offset_z_s16(input + c, offsets, inside), to_level));
    }
    int16_t* entry = reinterpret_cast<int16_t*>(first + word);
    int16_t* mirror = entry + kCubeEntries * pitch;
    const int16x8_t full = vdupq_n_s16(2 * kCubeBias);
    WP_UNROLL(8)
    for (int i = 0; i < kCubes; ++i) {
      finish_loads();
      const int16x8_t a = vaddq_n_s16(vld1q_s16(levels[i]), kCubeBias);
      const int16x8_t b = vld1q_s16(levels[(i + 1) % kCubes]),
                      c = vld1q_s16(levels[(i + 3) % kCubes]);
      WP_UNROLL(4)
      for (int signs = 0; signs < 4; ++signs, entry += 2 * pitch, mirror += 2 * pitch) {
        const int16x8_t two = signs / 2 ? vsubq_s16(a, b) : vaddq_s16(a, b);
        const int16x8_t sum = signs % 2 ? vsubq_s16(two, c) : vaddq_s16(two, c);
        vst1q_s16(entry, sum), vst1q_s16(mirror, vsubq_s16(full, sum));
      }
      entry = opaque(entry), mirror = opaque(mirror);
    }
  }
}

static inline __attribute__((noinline)) void few_words(const CubeRun& run, uint32_t* to) {
  portable::add_cubes<0>(run, to);
}

template <int kPitch>
WP_INLINE void add_cubes(const CubeRun& run, uint32_t* to) {
  run.count < 4 ? few_words(run, to) : add_cube_vectors<kPitch>(run, to);
}

}  // namespace helium
}  // namespace wp
