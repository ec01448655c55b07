// The inner loops of dsp_conv.cc, which are in dsp_conv_loops.S.
#pragma once

#include "wp/core.h"
#include "wp/settings.h"

// A step takes two values of the depth. With so many in a pass, all of the loop fits 1 KB.
#ifdef WP_COMPACT
#define WP_PASS_STEPS 5
#else
#define WP_PASS_STEPS 12
#endif

#ifndef __ASSEMBLER__
#include <stdint.h>

// A wp::SignedLine, whose offset has the zero point.
struct WpFilterLine {
  uint32_t factor, offset, dip;
};

// Multiplies pairs of pixels by fours of filters, from the last four down to the first. It writes
// four results even if the last has fewer filters. Pitches are in bytes.
struct WpMultiplyBlock {
  enum Results : uint32_t { kSums, kRectified, kSigned };

  const uint8_t* weights;  // here, `to` and `lines` are one four past the last
  uint32_t to_last_pair;   // from the last four's first pair of filters: its pitch, or 0
  const WpFilterLine* lines;
  void* to;                // [pixel][filter]
  uint32_t weights_pitch;  // of a pair of filters
  const WpFilterLine* first_lines;
  uint32_t four_bytes;      // of results
  uint32_t* staged;         // one four's weights, 8 bytes a step. It follows the patches
  const uint32_t* patches;  // [pair]: where the sums of both pixels start, and then [step][pixel]
  uint32_t steps;           // an even number
  uint32_t skipped_steps;   // of the first pass, which follows the first step
  uint32_t to_pitch;
  Results results;
  int32_t zero_point;  // in 2^-16
};

extern "C" {
// Makes the patches of so many pixels. An odd last one is its own pair. A word has two values plus
// 128: of each four, first 0 and 2, and then 1 and 3. With a depth under 4 it reads before `from`.
void wp_spread_pixels_dsp(const int8_t* from, int pitch, int pixels, int depth, uint32_t* patches);
void wp_multiply_block_dsp(const WpMultiplyBlock* job);
}
#endif
