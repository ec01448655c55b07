// Gives a library's image calls each frame of standard input, for the sanitizers to watch. Every
// buffer has just its own size. Writes what each call returned, and the input that it made.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "net.h"

// The image calls need no more of the library.
int8_t* net_input(void* arena, int index) { return (int8_t*)arena + index; }

static void put(int status, int8_t* input) {
  putchar(status);
  fwrite(input, 1, NET_INPUT_SIZE, stdout);
  memset(input, 0, NET_INPUT_SIZE);
}

int main(void) {
  static int8_t input[NET_INPUT_SIZE];
  static net_camera camera;
  struct {
    int width, height, format, line_bytes, lines;
  } frame;
  if (net_input_line(&camera, input, input) != NET_BAD_FRAME) return 1;  // it was never reset
  if (net_input_image(input, NULL, 2, 2, NET_GRAY8) != NET_BAD_FRAME) return 2;
  if (net_input_image(input, input + NET_INPUT_SIZE - 1, 1, 1, NET_GRAY8) != NET_BAD_FRAME)
    return 3;
  while (fread(&frame, sizeof frame, 1, stdin)) {
    uint8_t* pixels = malloc(frame.line_bytes * frame.lines);
    uint8_t* line = malloc(frame.line_bytes);
    if (!fread(pixels, frame.line_bytes * frame.lines, 1, stdin)) return 4;
    put(net_input_image(input, pixels, frame.width, frame.height, frame.format), input);

    int status = 0;
    net_camera_reset(&camera, frame.width, frame.height, frame.format);
    for (int i = 0; i < 2 * frame.lines; ++i) {  // the second frame needs no reset
      if (i == frame.lines) memset(input, 0, NET_INPUT_SIZE);
      memcpy(line, pixels + i % frame.lines * frame.line_bytes, frame.line_bytes);
      status = net_input_line(&camera, input, line);
      if (status && (i + 1) % frame.lines) return 5;
    }
    put(status, input);
    free(pixels);
    free(line);
  }
  return 0;
}
