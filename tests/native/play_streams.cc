// Pushes frames from standard input into the libraries of plays.h, and prints their answers.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// State and arena start one byte past an aligned address, which leaves no byte to spare.
#define PLAY(net, NET, frames)                                                              \
  {                                                                                         \
    char* state = static_cast<char*>(malloc(NET##_STATE_BYTES));                            \
    char* arena = static_cast<char*>(malloc(NET##_ARENA_BYTES));                            \
    memset(state, 0x5A, NET##_STATE_BYTES);                                                 \
    if (net##_stream_self_test(state + 1, arena + 1)) exit(1);                              \
    for (long count = 1; count <= frames; ++count) {                                        \
      int8_t frame[NET##_FRAME_SIZE];                                                       \
      if (fread(frame, sizeof frame, 1, stdin) != 1) exit(2);                               \
      memset(arena, count * 37, NET##_ARENA_BYTES);                                         \
      const bool is_due = count >= NET##_WINDOW && (count - NET##_WINDOW) % NET##_HOP == 0; \
      if (net##_push(state + 1, arena + 1, frame) != is_due) exit(3);                       \
      for (int i = 0; is_due && i < NET##_OUTPUT_COUNT; ++i) {                              \
        fwrite(net##_output(arena + 1, i), 1, net##_outputs[i].size, stdout);               \
      }                                                                                     \
    }                                                                                       \
    free(state), free(arena);                                                               \
  }

#include "plays.h"

int main() { play_all(); }
