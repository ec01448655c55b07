// Checks the network on this board, then classifies a sample and says how long that took.
#include <net.h>

static uint8_t arena[NET_ARENA_BYTES];

void setup() { Serial.begin(115200); }

void loop() {
  const int verdict = net_self_test(arena);
  Serial.print("self-test: ");
  Serial.println(verdict == 0 ? "passed" : verdict == NET_UNCHECKED ? "unchecked" : "FAILED");

  // With the whole sample in an array of floats, net_predict does all of this in one call.
  for (int index = 0; index < NET_INPUT_COUNT; ++index) {
    for (uint32_t i = 0; i < net_inputs[index].size; ++i) {
      const float value = 0;  // read your sensor here, in the units of the training data
      net_input(arena, index)[i] = net_quantize(&net_inputs[index], i, value);
    }
  }
  const unsigned long start = micros();
  net_invoke(arena);
  const unsigned long spent = micros() - start;

  if (NET_CLASS_COUNT) {
    Serial.print("class ");
    Serial.print(net_class_name(net_top_class(arena)));
  } else {
    Serial.print("first output ");
    Serial.print(net_dequantize(&net_outputs[0], 0, net_output(arena, 0)[0]));
  }
  Serial.print(", in ");
  Serial.print(spent);
  Serial.println(" microseconds");
  delay(2000);
}
