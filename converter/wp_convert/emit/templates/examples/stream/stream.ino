// A sensor loop: it pushes a frame at a steady rate, and prints each answer.
#include <net.h>

// {% if not is_audio %}
constexpr unsigned long kFrameMicroseconds = 10000;  // as in the training data
// {% else %}
constexpr unsigned long kFrameMicroseconds =
    1000000ull * NET_RAW_SIZE / NET_RAW_CHANNELS / NET_RAW_RATE;
// {% endif %}

static uint8_t state[NET_STATE_BYTES];
static uint8_t arena[NET_ARENA_BYTES];
static unsigned long due;

// {% if not takes_raw %}
// Read your sensor here, in the units of the training data.
static float read_sensor(int /* channel */) { return 0; }
// {% else %}
// Fill these with the next NET_RAW_SIZE samples of your sensor or your microphone.
static void read_samples(int16_t* /* samples */) {}
// {% endif %}

void setup() {
  Serial.begin(115200);
  const int verdict = net_stream_self_test(state, arena);
  Serial.print("self-test: ");
  Serial.println(verdict == 0 ? "passed" : verdict == NET_UNCHECKED ? "unchecked" : "FAILED");
  net_reset(state);
  due = micros();
}

void loop() {
  if (static_cast<long>(micros() - due) < 0) return;
  due += kFrameMicroseconds;

  // {% if not takes_raw %}
  static int8_t frame[NET_FRAME_SIZE];
  for (int i = 0; i < NET_FRAME_SIZE; ++i) frame[i] = net_quantize(net_inputs, i, read_sensor(i));
  if (!net_push(state, arena, frame)) return;
  // {% else %}
  static int16_t samples[NET_RAW_SIZE];
  read_samples(samples);
  if (!net_push_raw(state, arena, samples)) return;
  // {% endif %}

  if (NET_CLASS_COUNT) {
    Serial.print(net_class_name(net_top_class(arena)));
  } else {
    Serial.print(net_dequantize(net_outputs, 0, net_output(arena, 0)[0]));
  }
  Serial.println("");
}
