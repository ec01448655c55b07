// The network: fill input(), call invoke(), read output().
#pragma once

#include <stdint.h>

#include "board/board.h"

namespace model {

// A first or last step that stays in float, because int8 could not hold the model's units.
struct Edge {
  float scale, offset;
};

// real = scale * (int8 - zero_point). With edges, value i is then that times the scale of
// edges[i / edge_run % edge_count], plus its offset. Images are stored as [row][column][channel].
struct Tensor {
  const char* name;
  uint32_t size;
  float scale;
  int zero_point;
#if __cplusplus >= 201402L
  const Edge* edges = nullptr;
  uint32_t edge_count = 0;
  uint32_t edge_run = 1;
#else  // an aggregate has no defaults in C++11
  const Edge* edges;
  uint32_t edge_count;
  uint32_t edge_run;
#endif

  // `real` is in the model's units, and `index` is its place in the tensor.
  int8_t quantize(float real, uint32_t index) const {
    if (edge_count) real = (real - edge(index).offset) / edge(index).scale;
    const float code = real / scale + zero_point + 128.5f;
    return code < 0 ? -128 : code < 255 ? static_cast<int>(code) - 128 : 127;
  }
  float dequantize(int8_t code, uint32_t index) const {
    const float real = scale * (code - zero_point);
    return edge_count ? real * edge(index).scale + edge(index).offset : real;
  }

  // For a tensor whose values are all in the same units.
  int8_t quantize(float real) const { return quantize(real, any_index()); }
  float dequantize(int8_t code) const { return dequantize(code, any_index()); }

  const Edge& edge(uint32_t index) const {
    return edges[(edge_run > 1 ? index / edge_run : index) % edge_count];
  }
  uint32_t any_index() const {
    if (edge_count > 1) board::halt("give quantize() and dequantize() the index of the value");
    return 0;
  }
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

// Gives pooled layers at most this many activation bits, 1 to 8. That costs accuracy, and with a
// sparse pool it saves time only from 4 down.
void limit_activation_bits(int bits);

// A lone score, or an anomaly score, gives class 1 above its threshold.
inline int top_class(int index = 0) {
  const int8_t* scores = output(index);
#ifdef WP_LONE_SCORE_OUTPUT
  if (index == WP_LONE_SCORE_OUTPUT) return is_class_1(scores);
#endif
  const Tensor& tensor = kOutputs[index];
  uint32_t best = 0;
  for (uint32_t i = 1; i < tensor.size; ++i) {
    if (tensor.edge_count ? tensor.dequantize(scores[i], i) > tensor.dequantize(scores[best], best)
                          : scores[i] > scores[best])
      best = i;
  }
  return best;
}

}  // namespace model
