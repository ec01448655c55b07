// wp::conv takes eight output pixels at a time. Their windows, laid out for a core's multiplies,
// are its patches. But for cores/dsp_conv.cc, each kind of core has a class Patches, with:
//
//   Patches(op, channels, filters, scratch)  for one group's channels, and so many filters at most
//   pack(input, corners)                     takes the windows of eight pixels
//   multiply(weights, first, count, pixels, to)  writes those filters' results, as [pixel][filter]
#pragma once

#include "wp/int8.h"

namespace wp {

#ifdef WP_COMPACT
constexpr bool kIsForSpeed = false;
#else
constexpr bool kIsForSpeed = true;
#endif

constexpr int kPatchPairs = 4, kPatchPixels = 2 * kPatchPairs;

// The input row and column of a window's first tap.
struct Corner {
  int y, x;
};

}  // namespace wp
