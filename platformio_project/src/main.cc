// Your application. wp-convert leaves this file alone once you have changed it.
#include "board/board.h"
#include "model/model.h"
#include "monitor/monitor.h"

// Runs the network on one sample, in the units that it was trained on, and returns the top class.
int classify(const float* sample) {
  int8_t* input = model::input();
  for (uint32_t i = 0; i < model::kInputs[0].size; ++i) {
    input[i] = model::kInputs[0].quantize(sample[i], i);
  }
  if (!model::invoke()) board::halt("the model failed to run");
  return model::top_class();
}

int main() {
  if (!model::begin()) board::halt("the model failed to load");
  monitor::greet();

  for (;;) {
    // Read your sensor and call classify() here. Until then, answer `wp-run --port`.
    monitor::serve();
  }
}
