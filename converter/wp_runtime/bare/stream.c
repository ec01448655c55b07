// Pushes frames into a library for as long as the emulator has any.
#include "ports.h"
#include "wp_net.h"

static uint8_t state[WP_NET_STATE_BYTES], arena[WP_NET_ARENA_BYTES];
static struct {
  uint32_t is_first;
#ifdef WP_NET_RAW_RATE
  int16_t samples[WP_NET_RAW_SIZE];
#else
  int8_t values[WP_NET_FRAME_SIZE];
#endif
} frame;

__attribute__((section(".init"))) void start(void) {
  tell(kArenaBytes, sizeof state + sizeof arena);
  for (;;) {
    tell(kInput, (uintptr_t)&frame);
    if (frame.is_first) wp_net_reset(state);
    tell(kLap, 0);
#ifdef WP_NET_RAW_RATE
    const int8_t* values = wp_net_frame_raw(state, arena, frame.samples);
    tell(kLap, WP_NET_LAYER_COUNT + 2);
#else
    const int8_t* values = frame.values;
#endif
    const int has_answer = values && wp_net_push_observed(state, arena, values, tell_lap, 0);
#ifdef WP_NET_THRESHOLD
    const float score = has_answer ? wp_net_anomaly_score(arena) : 0;
#endif
    tell(kLap, WP_NET_LAYER_COUNT + 1);
#ifdef WP_NET_THRESHOLD
    if (has_answer) tell(kOutput, (uintptr_t)&score);
#endif
    for (int i = 0; has_answer && i < WP_NET_OUTPUT_COUNT; ++i) {
      tell(kOutput, (uintptr_t)wp_net_output(arena, i));
    }
  }
}
