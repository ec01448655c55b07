// The variants of the inner loops. The kernels reach each through a table. A model's own table
// names only the variants that it uses, so the linker drops the rest.
#pragma once

#include <stdint.h>

#include "wp/conv.h"
#include "wp/inner_loops.h"
#include "wp/requantize.h"

namespace wp {

struct BaseRun;
struct CubeRun;

// Filters from `first` up to `end`. A dot product is (sum - surplus) * step.
struct FilterSpan {
  const FilterScales& scales;
  int first, end;
  uint32_t surplus;
  int step;
};

// For requantize_pairs, with short factors and so many pairs, or with any; and for
// requantize_pixel.
using PairsLoop = void(const FilterSpan& span, PairSum* sums, int8_t* out);
using AnyPairsLoop = void(FilterSpan span, PairSum* sums, int pairs, int empty, int8_t* out);
using PixelLoop = void(const FilterSpan& span, const uint32_t* sums, int8_t* out);

// For one filter with a long factor. Its sums have their bias, and both pitches count values.
using FilterLoop = void(const FilterScales& scales, int filter, const uint32_t* sums, int pitch,
                        int8_t* out, int out_pitch, int pixels);

// The base words of direct tables: of a whole group of 8 or 16, of any, or through the levels.
using BasesLoop = void(const BaseRun& run, uint32_t* to);

// Reads a sparse pool from its LUT.
using PicksLoop = void(const Conv& conv, int entries, uint8_t* picks);

// Blocks of indices of so many bits.
using UnpackLoop = void(const uint32_t* packed, int blocks, uint32_t* out);

// The tables of the cube pool, for any entry pitch or for one of so many words.
using CubeLoop = void(const CubeRun& run, uint32_t* to);

// conv_tiled_direct, for the cube pool, for any other, and for one pixel on the cube pool.
using TiledLoop = void(const Conv& conv, const int8_t* input, const Output& output, void* scratch);

// For 8 channels, which have 16 base words, and for 16.
using AddRowsLoop = void(const WpAddRows* job);
#define wp_add_rows8 WP_IN_THUMB(wp_add_rows8)
#define wp_add_rows16 WP_IN_THUMB(wp_add_rows16)

using GatherLoop = void(const WpGather* job);

// Up to WP_MAX_WIDE_RUNS runs of 1, 2 or 4 words of any value, at two adds a word.
#define wp_gather_wide1 WP_IN_THUMB2(wp_gather_wide1)
#define wp_gather_wide2 WP_IN_THUMB2(wp_gather_wide2)
#define wp_gather_wide4 WP_IN_THUMB2(wp_gather_wide4)

// Up to WP_MAX_RUNS runs of 2, 4 or 8 words at one add a word. They must not overflow a 16-bit
// lane.
#define wp_gather_narrow2 WP_IN_THUMB(wp_gather_narrow2)
#define wp_gather_narrow4 WP_HELIUM_OR(wp_gather_narrow4, WP_IN_THUMB(wp_gather_narrow4))
#define wp_gather_narrow8 WP_HELIUM_OR(wp_gather_narrow8, WP_IN_THUMB(wp_gather_narrow8))

// The same for a multiple of 3 runs, whose columns come in threes, a word apart.
#define wp_gather_triples4 WP_SCALAR_DSP_OR(wp_gather_triples4, wp_gather_narrow4)
#define wp_gather_triples8 WP_SCALAR_DSP_OR(wp_gather_triples8, wp_gather_narrow8)

// Likewise at a stride of 2, where the third is a word past the first, and the second follows it.
#define wp_gather_strided4 WP_SCALAR_DSP_OR(wp_gather_strided4, wp_gather_narrow4)
#define wp_gather_strided8 WP_SCALAR_DSP_OR(wp_gather_strided8, wp_gather_narrow8)

// The same for a window one tap wide, in cube tables. No pair of runs lies in two rows.
#define wp_gather_singles4 WP_SCALAR_DSP_OR(wp_gather_singles4, wp_gather_narrow4)
#define wp_gather_singles8 WP_SCALAR_DSP_OR(wp_gather_singles8, wp_gather_narrow8)

// The same as narrow2 for up to WP_MAX_FEW_RUNS runs, if all terms together overflow no lane.
#define wp_gather_few2 WP_THUMB2_OR(wp_gather_few2, wp_gather_narrow2)

// The same for runs of one word that follow one another, as in a dense layer: a multiple of 4, with
// an entry pitch of WP_LINE_RUNS words. Indices start at a word, and neither they nor sums have
// gaps.
#define wp_gather_line WP_IN_THUMB2(wp_gather_line)

// The list, which wp_convert/lower/loops.py reads too. A row has a linkage, a type, a field of the
// table, and its variants.
// clang-format off
#define WP_LOOPS(ONE, SEVERAL) \
  SEVERAL("C++", PairsLoop, rectified_pairs, \
          rectified_pairs1, rectified_pairs2, rectified_pairs4, rectified_pairs8) \
  SEVERAL("C++", PairsLoop, signed_pairs, \
          signed_pairs1, signed_pairs2, signed_pairs4, signed_pairs8) \
  ONE("C++", AnyPairsLoop, any_pairs, any_pairs) \
  ONE("C++", PixelLoop, rectified_pixel, rectified_pixel) \
  ONE("C++", PixelLoop, signed_pixel, signed_pixel) \
  ONE("C++", PixelLoop, any_pixel, any_pixel) \
  ONE("C++", FilterLoop, any_filter, any_filter) \
  ONE("C++", BasesLoop, whole_bases8, whole_bases8) \
  ONE("C++", BasesLoop, whole_bases16, whole_bases16) \
  ONE("C++", BasesLoop, any_bases, any_bases) \
  ONE("C++", BasesLoop, mapped_bases, mapped_bases) \
  ONE("C++", PicksLoop, find_all_picks, find_all_picks) \
  SEVERAL("C++", UnpackLoop, unpack_indices, \
          unpack_indices4, unpack_indices5, unpack_indices6, unpack_indices7) \
  SEVERAL("C", AddRowsLoop, add_rows, wp_add_rows8, wp_add_rows16) \
  SEVERAL("C", GatherLoop, wide_gathers, wp_gather_wide1, wp_gather_wide2, wp_gather_wide4) \
  SEVERAL("C", GatherLoop, narrow_gathers, \
          wp_gather_narrow2, wp_gather_narrow4, wp_gather_narrow8) \
  ONE("C", GatherLoop, few_gather, wp_gather_few2) \
  ONE("C", GatherLoop, line_gather, wp_gather_line) \
  SEVERAL("C", GatherLoop, triple_gathers, wp_gather_triples4, wp_gather_triples8) \
  SEVERAL("C", GatherLoop, strided_gathers, wp_gather_strided4, wp_gather_strided8) \
  SEVERAL("C", GatherLoop, single_gathers, wp_gather_singles4, wp_gather_singles8) \
  SEVERAL("C++", CubeLoop, cube_loops, cube_words, \
          cube_words4, cube_words6, cube_words8, cube_words9, cube_words10, cube_words17) \
  ONE("C++", TiledLoop, by_cubes, tiled_by_cubes) \
  ONE("C++", TiledLoop, by_picks, tiled_by_picks) \
  ONE("C++", TiledLoop, dense, dense_by_cubes)
// clang-format on

#define WP_DECLARE_LOOPS(linkage, Type, field, ...) extern linkage Type __VA_ARGS__;
WP_LOOPS(WP_DECLARE_LOOPS, WP_DECLARE_LOOPS)

template <typename... Loop>
constexpr int count_loops(Loop*...) {
  return sizeof...(Loop);
}

struct Loops {
#define WP_FIELD(linkage, Type, field, loop) Type* field;
#define WP_FIELDS(linkage, Type, field, ...) Type* field[count_loops(__VA_ARGS__)];
  WP_LOOPS(WP_FIELD, WP_FIELDS)
};

// Whether dense_by_cubes runs a layer that has direct tables.
inline bool is_dense(const Conv& conv) {
  const Window& w = conv.window;
  const bool is_one_pixel = (w.in_height | w.in_width | w.height | w.width | conv.strip_words) == 1;
  return conv.picks == kCubePicks && is_one_pixel;
}

struct GatherChoice {
  GatherLoop* loop;
  int words, runs;  // the most that it takes in one call
  bool can_finish;  // these runs, if they are a whole window
};

// The gather of two lanes for a strip of so many words, whose tiles have `runs` runs. A lane can
// sum `headroom` entries. `gather_loop` in wp_convert/lower/kernel_model.py follows this.
template <typename Tables>
WP_INLINE GatherChoice choose_gather(const Conv& conv, const Window& w, const Tables& tables,
                                     int words, int runs, int headroom) {
  constexpr int kMinNarrowRuns = 6;  // with fewer between flushes, a single add gains nothing
  const bool narrow = words > 1 && headroom >= min(runs, kMinNarrowRuns);
  const bool is_line = words == 1 && w.width == 1 && tables.rows() == 1 &&
                       tables.entry_pitch() == WP_LINE_RUNS && headroom >= WP_LINE_RUNS &&
                       conv.groups() % 4 == 0;
  const bool is_in_pairs = words >= 4 && headroom >= WP_MAX_RUNS;
  const bool splits_pairs = tables.rows() > 1 && conv.tile_groups % 2;
  const Loops& loops = *conv.scales.loops;
  const int most = min(headroom, WP_MAX_RUNS);
  const bool can_finish = core::kFinishesGathers && runs <= WP_MAX_FINISHED_RUNS;
  if (is_line) return {loops.line_gather, 1, WP_MAX_WIDE_RUNS, false};
  if (!narrow)
    return {loops.wide_gathers[min(words / 2, 2)], min(words, 4), WP_MAX_WIDE_RUNS, false};
  if (words == 2 && conv.terms.count > 1 && runs <= WP_MAX_FEW_RUNS &&
      runs * static_cast<int>(conv.terms.total()) <= headroom) {
    return {loops.few_gather, words, most, false};
  }
  if (is_in_pairs && w.width == 3 && w.stride_x == w.dilation_x) {
    return {loops.triple_gathers[words / 8], words, most, can_finish};
  }
  if (is_in_pairs && w.width == 3 && w.stride_x == 2 * w.dilation_x) {
    return {loops.strided_gathers[words / 8], words, most, can_finish};
  }
  if (is_in_pairs && w.width == 1 && Tables::kHasCubes && !splits_pairs) {
    return {loops.single_gathers[words / 8], words, most, can_finish};
  }
  return {loops.narrow_gathers[words / 4], words, most, false};
}

}  // namespace wp
