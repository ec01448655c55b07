// The inner loops of depthwise layers, which each core has as it has those of wp/inner_loops.h.
#pragma once

#include "wp/inner_loops.h"

#define WP_MAX_FEW_TAPS 9
#define WP_ROUND_TAPS 8
#define WP_LANE_BIAS 0x80008000  // makes both lanes of a sum of two products positive
#define WP_LONG_LANE_BITS 23     // hold the sum of 256 products

#ifndef __ASSEMBLER__

// How far apart the lanes of a packed word are, and what a lane gains with the first tap and each
// pair of taps after it.
#define WP_LANE_BITS (wp::core::kMultipliesLanes ? WP_LONG_LANE_BITS : 16)
#define WP_LANE_SURPLUS (wp::core::kMultipliesLanes ? 0 : WP_LANE_BIAS >> 16)

// Packs four channels of rows y and y + far into words of two signed lanes, for y from `top` up to
// `bottom`. Here and below, offsets are in bytes.
struct WpPackPairs {
  const int8_t* input;  // row 0
  uint32_t pitch, height, far, step;
  const int8_t* padding;  // stands for each pixel of the rows outside the height
  uint32_t row_bytes;     // of words, and not 0
  int32_t top, bottom;
  uint32_t* to;
  uint32_t to_pitch;
};

// One filter, over such words.
struct WpFilterPairs {
  struct Position {
    uint32_t corner;  // of its window, from `words`
    uint32_t output;  // from `low` and from `high`
  };
  const Position* positions;
  int8_t *low, *high;
  wp::SignedLine line;  // for sums that have their WP_LANE_SURPLUS
  const Position* end;  // an even number further on
  const uint32_t* words;
  const int8_t* weights;
  const uint32_t* taps;  // from the corner, for all but the first: whole rounds, and then 0
};

// Four channels of one pixel, and again after each step: to the next pixel, or the next four. Input
// and output have a zero point of -128.
struct WpFilterFours {
  struct Tap {
    uint32_t input, weights;
  };
  struct Steps {
    uint32_t input, weights, output, lines;
  };
  Steps steps;
  uint32_t rounds;
  const int8_t* input;
  const int8_t* weights;
  int8_t* output;
  const uint32_t* lines;  // a Line's factor and offset for each channel
  uint32_t count;
  Tap taps[WP_MAX_FEW_TAPS];
};

// The same for a rectangle of pixels whose 3x3 windows are all inside the input.
struct WpFilterWindows {
  const int8_t* weights;
  const uint32_t* lines;
  uint32_t tap_pitches[2];  // down and across
  const int8_t* input;
  int8_t* output;
  uint32_t input_steps[2], output_steps[2];  // along a run, and to the next
  uint32_t length, runs;
};

#define wp_pack_pairs WP_DSP_OR(wp_pack_pairs, WP_IN_THUMB2(wp_pack_pairs))
#define wp_filter_pairs WP_DSP_OR(wp_filter_pairs, WP_IN_THUMB(wp_filter_pairs))
#define wp_filter_rectified_pairs \
  WP_DSP_OR(wp_filter_rectified_pairs, WP_IN_THUMB(wp_filter_rectified_pairs))
#define wp_filter_fours WP_DSP_OR(wp_filter_fours, WP_IN_THUMB2(wp_filter_fours))

// Only the DSP instructions gain by a loop for whole windows.
#ifdef WP_COMPACT
#define WP_FILTERS_WINDOWS false
#else
#define WP_FILTERS_WINDOWS wp::core::kMultipliesLanes
#endif

extern "C" {
void wp_pack_pairs(const WpPackPairs* job);
void wp_filter_pairs(const WpFilterPairs* job);
void wp_filter_rectified_pairs(const WpFilterPairs* job);  // reads only a Line
void wp_filter_fours(const WpFilterFours* job);
void wp_filter_windows_dsp(const WpFilterWindows* job);
}
#endif
