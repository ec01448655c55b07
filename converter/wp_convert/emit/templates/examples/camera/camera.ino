// Answers for each frame of a camera, whatever the size of the network's input.
#include <net.h>

// As your camera is set up. With Arduino_OV767X, this is Camera.begin(QQVGA, RGB565, 5).
constexpr int kWidth = 160, kHeight = 120, kFormat = NET_RGB565_SWAPPED, kPixelBytes = 2;

static uint8_t arena[NET_ARENA_BYTES];
// {% if not is_stream %}
static uint8_t frame[kHeight * kWidth * kPixelBytes];

// Fill the frame here. With Arduino_OV767X, call Camera.readFrame(pixels).
static void read_frame(uint8_t* /* pixels */) {}

static bool look() {
  read_frame(frame);
  if (net_input_image(arena, frame, kWidth, kHeight, kFormat) == NET_BAD_FRAME) return false;
  net_invoke(arena);
  return true;
}
// {% else %}
static uint8_t state[NET_STATE_BYTES];
static uint8_t line[kWidth * kPixelBytes];
static net_camera camera;

// Wait for this line of the frame here. The driver must hold the lines that come meanwhile.
static void read_line(int /* number */, uint8_t* /* pixels */) {}

static bool look() {
  if (net_camera_reset(&camera, kWidth, kHeight, kFormat) == NET_BAD_FRAME) return false;
  for (int number = 0; number < kHeight; ++number) {
    read_line(number, line);
    net_push_line(&camera, state, arena, line);
  }
  return true;
}
// {% endif %}

void setup() { Serial.begin(115200); }

void loop() {
  if (!look()) {
    Serial.print("The library cannot take frames of this size and format.");
  } else if (NET_CLASS_COUNT) {
    Serial.print(net_class_name(net_top_class(arena)));
  } else {
    Serial.print(net_dequantize(net_outputs, 0, net_output(arena, 0)[0]));
  }
  Serial.println("");
}
