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
__attribute__((noinline)) void CubeTables::add_staged(int channels, uint32_t* table) const {
  const CubeRun& run = run_;
  const uint8_t* levels = splitter_.levels();
  int8_t* to = staged_;
  for (int i = 0; i < 2 * run.count; ++i, to += kCubes) {
    const unsigned x = run.x + i / 2 * run.stride + i % 2 * run.reach;
    const int8_t* from = x < run.width ? run.input + x * run.pitch : run.padding;
    store_aligned(to, (run.zero ^ 128) * kEachByte), store_aligned(to + 4, load_aligned(to));
    if (!levels) copy_bytes(to, from, channels);
    for (int c = 0; levels && c < channels; ++c) to[c] = levels[from[c] + 128] - 128;
  }
  add_({staged_, nullptr, 0, 2, 1, UINT16_MAX, kCubes, run.count, run.zero, run.entry_pitch},
       table);
}

void CubeTables::start_strip(uint32_t* memory, int first_x, int words) {
  TableLayout::start_strip(memory, first_x, words);
  run_.padding = reinterpret_cast<const int8_t*>(padding_);
  run_.stride = window_.stride_x, run_.reach = words * run_.stride;
  run_.width = window_.in_width, run_.pitch = window_.channels;
  run_.zero = conv_.zeros[conv_.activation_bits - 1], run_.entry_pitch = entry_pitch();
  add_ = conv_.scales.loops->cube_loops[group_words_ < 18 ? kLoopOf[group_words_] : 0];
  const bool are_plain = !splitter_.levels() && run_.stride * run_.pitch <= kMaxStep;
  plain_channels_ = are_plain ? window_.channels & -kCubes : 0;
}

void CubeTables::build(const int8_t* row, int y, int first_group, int groups) {
  const int step = group_pitch(), first = first_group * kCubes, end = first + groups * kCubes;
  const int plain = are_aligned(row, nullptr, run_.pitch) ? plain_channels_ : 0;
  uint32_t* start = memory_ + y % rows_ * conv_.tile_groups * step;
  for (int phase = 0; phase < phases_; ++phase, start += run_.count) {
    run_.x = window_.column(first_x_, phase);
    run_.count = phase_words(phase);
    uint32_t* to = start;
    for (int channel = first; channel != end; channel += kCubes, to += step) {
      run_.input = row + channel;
      if (__builtin_expect(channel < plain, 1)) {
        add_(run_, to);
      } else {
        add_staged(min(window_.channels - channel, kCubes), to);
      }
    }
  }
}

}  // namespace wp
