// Gives a library's image calls one frame after another. See images.py.
#include "net.h"
#include "ports.h"

static int8_t input[NET_INPUT_SIZE];
static uint8_t buffer[1 << 20];
static net_camera camera;

// The image calls need no more of the library.
int8_t* net_input(void* arena, int index) { return (int8_t*)arena + index; }

__attribute__((section(".init"))) void start(void) {
  for (;;) {
    struct {
      int width, height, format, line_bytes, offset;
    } frame;
    tell(kInput, (uintptr_t)&frame);
    const uint8_t* pixels = buffer + frame.offset;
    tell(kInput, (uintptr_t)pixels);

    for (int i = 0; i < NET_INPUT_SIZE; ++i) input[i] = 0;
    tell(kLap, 0);
    net_input_image(input, pixels, frame.width, frame.height, frame.format);
    tell(kLap, 1);
    tell(kOutput, (uintptr_t)input);

    for (int i = 0; i < NET_INPUT_SIZE; ++i) input[i] = 0;
    tell(kLap, 0);
    net_camera_reset(&camera, frame.width, frame.height, frame.format);
    while (!net_input_line(&camera, input, pixels)) pixels += frame.line_bytes;
    tell(kLap, 2);
    tell(kOutput, (uintptr_t)input);
  }
}
