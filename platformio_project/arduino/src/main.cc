// Your application. wp-convert leaves this file alone once you have changed it.
#include <Arduino.h>

#include "model/arena.h"
#include "monitor/monitor.h"
#include "wp_net.h"

// Runs the network on one sample, in the units that it was trained on, and returns the top class.
int classify(const float* sample) { return wp_net_predict(model::arena, sample, nullptr); }

void setup() {
  Serial.begin(115200);
  monitor::greet();
}

void loop() {
  // Read your sensor and call classify() here. Until then, answer `wp-run --port`.
  monitor::serve();
}
