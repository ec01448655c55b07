#include "wp/fast.h"

#include "wp/pooled/cube_tables.h"

#include "wp/cores/cubes.h"
#include "wp/loops.h"

namespace wp {
namespace {

constexpr unsigned kMaxStep =
    4096;  // bytes between two pixels, so that a run's offsets fit 16 bits

// By the entry pitch: its place in Loops::cube_loops.
constexpr uint8_t kLoopOf[] = {0, 0, 0, 0, 1, 0, 2, 0, 3, 4, 5, 0, 0, 0, 0, 0, 0, 6};

constexpr uint8_t pick(int channel, bool is_negative) {
  return 8 * (channel % kCubes) + 4 * is_negative;
}

}  // namespace

#define WP_CORNER(i, b, c) pick(i, false), pick(i + 1, b), pick(i + 3, c)
#define WP_CUBE(i) WP_CORNER(i, 0, 0), WP_CORNER(i, 0, 1), WP_CORNER(i, 1, 0), WP_CORNER(i, 1, 1)
alignas(4) const uint8_t kCubePicks[] = {WP_CUBE(0), WP_CUBE(1), WP_CUBE(2), WP_CUBE(3),
                                         WP_CUBE(4), WP_CUBE(5), WP_CUBE(6), WP_CUBE(7)};

__attribute__((noinline)) void cube_words(const CubeRun& run, uint32_t* to) {
  core::add_cubes<0>(run, to);
}

#ifdef WP_COMPACT
#define WP_ADD_CUBES(pitch) cube_words(run, to)
#else
#define WP_ADD_CUBES(pitch) core::add_cubes<pitch>(run, to)
#endif
#define WP_CUBE_WORDS(pitch) \
  void cube_words##pitch(const CubeRun& run, uint32_t* to) { WP_ADD_CUBES(pitch); }
WP_CUBE_WORDS(4)
WP_CUBE_WORDS(6)
WP_CUBE_WORDS(8)
WP_CUBE_WORDS(9)
WP_CUBE_WORDS(10)
WP_CUBE_WORDS(17)

// A word of the LUT holds the four entries of a cube that are no mirror.
bool has_cubes(const Conv& conv) {
  if (conv.pool_size != kCubeEntries || conv.group_size != kCubes || conv.lut_bits != 8 ||
      !(conv.flags & kMirrored)) {
    return false;
  }
  static constexpr uint32_t kWeightsPlusOne[kCubes] = {
      0x02020202, 0x00000202, kEachByte, 0x00020002, kEachByte, kEachByte, kEachByte, kEachByte};
  for (int channel = 0, bits = conv.part_bits; channel < kCubes; ++channel) {
    const uint8_t* none = conv.lut + (channel / bits << bits) * kCubeEntries;
    const uint8_t* one = none + (kCubeEntries << channel % bits);
    for (int i = 0; i < kCubes; ++i) {
      const uint32_t weights = load_aligned(one + 4 * i) - load_aligned(none + 4 * i);
      if (weights + kEachByte != kWeightsPlusOne[(channel - i) & (kCubes - 1)]) return false;
    }
  }
  return true;
}

CubeTables::CubeTables(const Conv& conv, const Window& window, Scratch& scratch)
    : TableLayout(conv, window, conv.strip_words),
      splitter_(conv, scratch),
      staged_(reinterpret_cast<int8_t*>(scratch.bytes(2 * kCubes * phase_start(1)))) {}

void CubeTables::prepare() {
  splitter_.prepare();
  padding_[0] = padding_[1] = static_cast<uint8_t>(conv_.input_zero_point) * kEachByte;
}

// Takes the run's pixels through the levels. Channels past the end of a pixel count as real zero.
__attribute__((noinline)) CubeRun CubeTables::staged(const CubeRun& run, int channels) const {
  const uint8_t* levels = splitter_.levels();
  int8_t* to = staged_;
  for (int i = 0; i < 2 * run.count; ++i, to += kCubes) {
    const unsigned x = run.x + i / 2 * run.stride + i % 2 * run.reach;
    const int8_t* from = x < run.width ? run.input + x * run.pitch : run.padding;
    store_aligned(to, (run.zero ^ 128) * kEachByte), store_aligned(to + 4, load_aligned(to));
    if (!levels) copy_bytes(to, from, channels);
    for (int c = 0; levels && c < channels; ++c) to[c] = levels[from[c] + 128] - 128;
  }
  return {staged_, nullptr, 0, 2, 1, UINT16_MAX, kCubes, run.count, run.zero, run.entry_pitch};
}

void CubeTables::build(const int8_t* row, int y, int first_group, int groups) const {
  CubeRun run;
  run.padding = reinterpret_cast<const int8_t*>(padding_);
  run.stride = window_.stride_x, run.reach = words_ * run.stride;
  run.width = window_.in_width, run.pitch = window_.channels;
  run.zero = conv_.zeros[conv_.activation_bits - 1], run.entry_pitch = entry_pitch();
  const auto add = conv_.scales.loops->cube_loops[group_words_ < 18 ? kLoopOf[group_words_] : 0];
  const bool are_plain = !splitter_.levels() && are_aligned(row, nullptr, run.pitch) &&
                         run.stride * run.pitch <= kMaxStep;
  const int step = group_pitch(), end = min((first_group + groups) * kCubes, window_.channels);
  for (int phase = 0, start = 0; phase < phases_; ++phase, start += run.count) {
    run.x = window_.column(first_x_, phase);
    run.count = phase_start(phase + 1) - start;
    uint32_t* to = memory_ + y % rows_ * conv_.tile_groups * step + start;
    for (int channel = first_group * kCubes; channel < end; channel += kCubes, to += step) {
      run.input = row + channel;
      if (are_plain && end - channel >= kCubes) {
        add(run, to);
      } else {
        add(staged(run, min(end - channel, kCubes)), to);
      }
    }
  }
}

}  // namespace wp
