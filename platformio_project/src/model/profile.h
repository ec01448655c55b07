// The cycles that each op of the .tflite took in the last invoke().
#pragma once

#include "board/board.h"
#include "model/model.h"

namespace model {

// Weak, as C++11 has no inline variables.
__attribute__((weak)) uint32_t layer_cycles[kLayerCount];
__attribute__((weak)) uint32_t lap_start;

inline void start_laps() { lap_start = board::cycles(); }

__attribute__((noinline)) inline void lap(int layer) {
  const uint32_t now = board::cycles();
  layer_cycles[layer] = now - lap_start;
  lap_start = now;
}

}  // namespace model
