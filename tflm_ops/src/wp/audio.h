// The front end: one frame of sound or of a sensor's channel -> int8 log bands or MFCCs.
//
// It is all in integers, so every core gives the bytes of wp_graph/audio/front_end.py. That file
// also works out the tables.
#pragma once

#include <stdint.h>

namespace wp {

// int8 = (gain * feature + offset) >> 30, for a feature that is a base-2 logarithm in Q12.
struct FeatureScale {
  int64_t offset;
  int32_t gain;
};

struct FrontEnd {
  int frame, fft_size, mels, features;
  int32_t preemphasis;  // Q15
  uint32_t reciprocal;  // of `frame` in Q31 for a sensor, whose mean is taken off; 0 for sound
  bool is_power;
  int unit_exponent;        // one count of a band's sum stands for 2 to this power
  uint32_t floor_mantissa;  // of 30 bits
  int floor_exponent;
  const int32_t* window;       // Q31, up to sample frame / 2, about which it is symmetric
  const int32_t* sines;        // Q31, from 0 to a quarter turn in fft_size / 4 steps
  const uint16_t* band_edges;  // for each of the mels + 2 edges, the first bin that is not below it
  const uint16_t* slopes;      // Q16, how far each bin from the first edge on is toward the next
  const int16_t* cosines;      // Q14, [feature][mel]; null unless the features are MFCCs
  const FeatureScale* scales;
};

// Reads `frame` samples, and writes `features` values. `scratch` has fft_size + mels words.
// A sensor's samples lie `stride` apart.
void audio_features(const FrontEnd& front, const int16_t* samples, int8_t* features,
                    int32_t* scratch, int stride = 1);

}  // namespace wp
