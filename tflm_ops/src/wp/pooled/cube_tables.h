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

class CubeTables : public TableLayout {
 public:
  static constexpr bool kHasCubes = true;

  CubeTables(const Conv& conv, const Window& window, Scratch& scratch);

  void prepare();
  void start_strip(uint32_t* memory, int first_x, int words);
  void build(const int8_t* row, int y, int first_group, int groups);

  // A dense layer's groups adjoin instead, as wp_gather_line needs them.
  int entry_pitch() const { return group_words_ > 1 ? group_words_ : TableLayout::entry_pitch(); }
  int group_pitch() const { return group_words_ > 1 ? kCubeEntries * group_words_ : 1; }

  bool has_lanes() const { return true; }
  int step() const { return splitter_.step(); }
  uint32_t bias() const { return kCubeBias; }

 private:
  void add_staged(int channels, uint32_t* to) const;

  Splitter splitter_;
  int8_t* staged_;  // pixels that cannot be read as they lie
  uint32_t padding_[2];

  // For the strip in hand.
  CubeRun run_;
  void (*add_)(const CubeRun&, uint32_t*);
  int plain_channels_;  // from which a whole group can be read as it lies
};

}  // namespace wp
