// The loops that take nearly all the time. cores/portable.cc says what they do. Arm's cores have
// them in assembly too, because they need every register and compilers spill.
#pragma once

#include "wp/core.h"
#include "wp/settings.h"

#define WP_MAX_RUNS 36
#define WP_MAX_FINISHED_RUNS 18
#define WP_MAX_WIDE_RUNS 24
#define WP_LINE_RUNS 16
#define WP_MAX_FEW_RUNS 8
#define WP_MAX_BYTE2_RUNS 150
#define WP_MAX_BYTE4_RUNS 80
#define WP_MAX_ADDED_WORDS 24
#define WP_MAX_ADDED_BYTE_WORDS 16
#define WP_BYTE_ENTRIES 64  // tables with four lanes have this many words from one word to the next
#define WP_BASE_BIAS 256    // covers any level, and makes a mirror's constant one immediate

// How far the assembly is unrolled. A compact library knows the most that its layers need.
#ifndef WP_MOST_RUNS
#define WP_MOST_RUNS WP_MAX_RUNS
#define WP_MOST_ADDED_WORDS WP_MAX_ADDED_WORDS
#endif

#ifndef __ASSEMBLER__
#include <stdint.h>

#include "wp/requantize.h"

// Turns a gather's sums into int8 by short factors, as [pixel][filter].
struct WpFinish {
  const int32_t *offsets, *factors;
  const int8_t* dips;   // their codes, or null after a ReLU
  uint32_t zero_point;  // times 2^16
  uint32_t filters;
  int8_t* to;
  uint32_t surplus, step;  // a dot product is (sum - surplus) * step
};

// For each filter, adds up `runs` runs of table words, each picked by one of the filter's indices.
// It does so for each term, and adds the result times that term's coefficient to the sums.
struct WpGather {
  const uint8_t* indices;
  uint32_t index_pitch;  // bytes from one filter's indices to the next's
  wp::PairSum* sums;
  uint32_t sums_pitch;  // bytes likewise
  uint32_t filters;
  uint32_t runs;
  uint32_t entry_pitch;         // bytes from one pool entry's words to the next's
  uint32_t term_pitch;          // bytes from one term's indices to the next's
  const uint8_t* coefficients;  // ended by 0
  const uint32_t**
      columns;             // each run, for pool entry 0; gathers of two lanes may read WP_MAX_RUNS
  const WpFinish* finish;  // null, or what takes the place of the sums; see GatherChoice
};

// For each filter, sums[0..4) = start[0..4) + the sum over k of weights[k] * patches[k][0..4).
// The weights are laid out as those of wp::Int8Conv.
struct WpMultiply {
  const uint32_t* patches;
  const uint8_t* weights;
  wp::PairSum* sums;
  uint32_t filters;
  uint32_t depth;  // a multiple of 3
  wp::PairSum start[4];
  uint32_t exact_depth;  // without the zeros that fill it up
  // Unless compact, Thumb's loops requantize if there are factors, as a Line does: [pixel][filter].
  const int32_t *factors, *offsets;
  int8_t* results;
};

struct WpTableShape {
  uint32_t entry_pitch;  // bytes
  uint32_t entries;      // a multiple of 16
  uint32_t full;         // what an entry and its mirror add up to
};

// For each entry and word: the sum of three base words, and its mirror.
struct WpAddRows {
  const uint32_t* base;  // [word][base word]
  const uint8_t* picks;  // three offsets in bytes for each entry
  uint32_t* to;
  uint32_t entry_pitch;  // bytes
  uint32_t to_mirror;    // bytes; with 0 no mirror is left
  uint32_t entries;
  uint32_t words;  // 1 to WP_MAX_ADDED_WORDS
};

#define wp_add_byte_rows8 WP_IN_THUMB2(wp_add_byte_rows8)
#define wp_add_byte_rows16 WP_IN_THUMB2(wp_add_byte_rows16)
#define wp_sum_planes WP_IN_THUMB2(wp_sum_planes)
#define wp_sum_halves WP_IN_THUMB2(wp_sum_halves)
#define wp_store_pair WP_IN_THUMB2(wp_store_pair)
#define wp_store_mirrored WP_IN_THUMB2(wp_store_mirrored)
#define wp_gather_bytes2 WP_IN_THUMB2(wp_gather_bytes2)
#define wp_gather_bytes4 WP_IN_THUMB2(wp_gather_bytes4)
#define wp_gather_byte_triples2 WP_IN_THUMB2(wp_gather_byte_triples2)
#define wp_multiply_patches WP_IN_THUMB(wp_multiply_patches)

// The loops that have variants are in loops.h.
extern "C" {

// As wp_add_rows8 and 16, for up to WP_MAX_ADDED_BYTE_WORDS words of four lanes, each from 0 to 15.
void wp_add_byte_rows8(const WpAddRows* job);
void wp_add_byte_rows16(const WpAddRows* job);

// out = fill + the sum over k < planes of rows[k] << k, for `blocks` blocks of 16 one-byte entries.
// Four entries make two words of 16-bit lanes: entries 0 and 2, then 1 and 3. Clobbers `rows`.
void wp_sum_planes(const uint8_t** rows, int planes, uint32_t fill, uint32_t* out, int blocks);

// The same for a LUT in halves, where row k is halves[2 * k] + halves[2 * k + 1], of 16 pointers.
void wp_sum_halves(const uint8_t** halves, int planes, uint32_t fill, uint32_t* out, int blocks);

// Turns two pixels' results, whose lanes are pool entries, into a word for each entry whose lanes
// are the pixels. The second also writes each entry's mirror, `entries` further on.
void wp_store_pair(const uint32_t* low, const uint32_t* high, uint32_t* to,
                   const WpTableShape* shape);
void wp_store_mirrored(const uint32_t* low, const uint32_t* high, uint32_t* to,
                       const WpTableShape* shape);

// Runs of 2 or 4 words of four lanes, each at most 45. Even lanes go to the first half of a
// filter's sums, and odd lanes to the second.
void wp_gather_bytes2(const WpGather* job);
void wp_gather_bytes4(const WpGather* job);
void wp_gather_byte_triples2(const WpGather* job);  // the columns come in threes, a word apart

void wp_multiply_patches(const WpMultiply* job);
}
#endif
