// The kernels reach each variant of an inner loop through a table. A model's own table names only
// the variants that it uses, so the linker drops the rest.
#pragma once

#include <stdint.h>

#include "wp/inner_loops.h"
#include "wp/requantize.h"

namespace wp {

struct BaseRun;
struct Conv;
struct CubeRun;
struct Output;

// Filters from `first` up to `end`. A dot product is (sum - surplus) * step.
struct FilterSpan {
  const FilterScales& scales;
  int first, end;
  uint32_t surplus;
  int step;
};

// For requantize_pairs, with short factors and so many pairs, or with any.
void rectified_pairs1(const FilterSpan& span, PairSum* sums, int8_t* out);
void rectified_pairs2(const FilterSpan& span, PairSum* sums, int8_t* out);
void rectified_pairs4(const FilterSpan& span, PairSum* sums, int8_t* out);
void rectified_pairs8(const FilterSpan& span, PairSum* sums, int8_t* out);
void signed_pairs1(const FilterSpan& span, PairSum* sums, int8_t* out);
void signed_pairs2(const FilterSpan& span, PairSum* sums, int8_t* out);
void signed_pairs4(const FilterSpan& span, PairSum* sums, int8_t* out);
void signed_pairs8(const FilterSpan& span, PairSum* sums, int8_t* out);
void any_pairs(FilterSpan span, PairSum* sums, int pairs, int empty, int8_t* out);

// For requantize_pixel.
void rectified_pixel(const FilterSpan& span, const uint32_t* sums, int8_t* out);
void signed_pixel(const FilterSpan& span, const uint32_t* sums, int8_t* out);
void any_pixel(const FilterSpan& span, const uint32_t* sums, int8_t* out);

// The base words of direct tables: of a whole group of 8 or 16, of any, or through the levels.
void whole_bases8(const BaseRun& run, uint32_t* to);
void whole_bases16(const BaseRun& run, uint32_t* to);
void any_bases(const BaseRun& run, uint32_t* to);
void mapped_bases(const BaseRun& run, uint32_t* to);

// The tables of the cube pool, for any entry pitch or for one of so many words.
void cube_words(const CubeRun& run, uint32_t* to);
void cube_words4(const CubeRun& run, uint32_t* to);
void cube_words6(const CubeRun& run, uint32_t* to);
void cube_words8(const CubeRun& run, uint32_t* to);
void cube_words9(const CubeRun& run, uint32_t* to);
void cube_words10(const CubeRun& run, uint32_t* to);
void cube_words17(const CubeRun& run, uint32_t* to);

// conv_tiled_direct, for the cube pool and for any other.
void tiled_by_cubes(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void tiled_by_picks(const Conv& conv, const int8_t* input, const Output& output, void* scratch);

// Reads a sparse pool from its LUT.
void find_all_picks(const Conv& conv, int entries, uint8_t* picks);

// Blocks of indices of so many bits.
void unpack_indices4(const uint32_t* packed, int blocks, uint32_t* out);
void unpack_indices5(const uint32_t* packed, int blocks, uint32_t* out);
void unpack_indices6(const uint32_t* packed, int blocks, uint32_t* out);
void unpack_indices7(const uint32_t* packed, int blocks, uint32_t* out);

// In the order of LOOPS in wp_convert/lower/loops.py.
struct Loops {
  decltype(&rectified_pairs1) rectified_pairs[4], signed_pairs[4];
  decltype(&wp::any_pairs) any_pairs;
  decltype(&wp::any_pixel) rectified_pixel, signed_pixel, any_pixel;
  decltype(&wp::any_bases) whole_bases8, whole_bases16, any_bases, mapped_bases;
  decltype(&wp::find_all_picks) find_all_picks;
  decltype(&unpack_indices4) unpack_indices[4];
  void (*add_rows[2])(const WpAddRows*);
  void (*wide_gathers[3])(const WpGather*);
  void (*narrow_gathers[3])(const WpGather*);
  void (*few_gather)(const WpGather*);
  void (*line_gather)(const WpGather*);
  void (*triple_gathers[2])(const WpGather*);
  void (*strided_gathers[2])(const WpGather*);
  decltype(&wp::cube_words) cube_words[7];
  decltype(&tiled_by_cubes) by_cubes, by_picks;
};

}  // namespace wp
