// The network: fill input(), call invoke(), read output().
#pragma once

#include <stdint.h>

namespace model {

// real = scale * (int8 - zero_point). Images are stored as [row][column][channel].
struct Tensor {
  const char* name;
  uint32_t size;
  float scale;
  int zero_point;

  int8_t quantize(float real) const {
    const float code = real / scale + zero_point + 128.5f;
    return code < 0 ? -128 : code < 255 ? static_cast<int>(code) - 128 : 127;
  }
  float dequantize(int8_t code) const { return scale * (code - zero_point); }
};

}  // namespace model

#include "model/generated/facts.h"  // kInputs and kOutputs

namespace model {

// Call once, before the rest.
bool begin();

// Inputs and outputs share memory with the layers between them. So fill every input anew before
// each invoke(), and read the outputs before that.
int8_t* input(int index = 0);
bool invoke();
const int8_t* output(int index = 0);

// Gives pooled layers at most this many activation bits, 1 to 8: less time, less accuracy.
void limit_activation_bits(int bits);

inline int top_class(int index = 0) {
  const int8_t* scores = output(index);
  uint32_t best = 0;
  for (uint32_t i = 1; i < kOutputs[index].size; ++i) {
    if (scores[i] > scores[best]) best = i;
  }
  return best;
}

}  // namespace model
