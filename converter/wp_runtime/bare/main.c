// Runs samples through a library for as long as the emulator has any.
#include "ports.h"
#include "wp_net.h"

static uint8_t arena[WP_NET_ARENA_BYTES];

__attribute__((section(".init"))) void start(void) {
  tell(kArenaBytes, sizeof arena);
  for (;;) {
#ifdef WP_NET_RAW_RATE
    static int16_t samples[WP_NET_RAW_SIZE];
    tell(kInput, (uintptr_t)samples);
    tell(kLap, 0);
    wp_net_input_raw(arena, samples);
    tell(kLap, WP_NET_LAYER_COUNT + 2);
#else
    for (int i = 0; i < WP_NET_INPUT_COUNT; ++i) tell(kInput, (uintptr_t)wp_net_input(arena, i));
    tell(kLap, 0);
#endif
    if (ACTIVATION_BITS < 8) {
      wp_net_invoke_limited(arena, ACTIVATION_BITS, tell_lap, 0);
    } else {
      wp_net_invoke_observed(arena, tell_lap, 0);
    }
#ifdef WP_NET_THRESHOLD
    const float score = wp_net_anomaly_score(arena);
    tell(kLap, WP_NET_LAYER_COUNT + 1);
    tell(kOutput, (uintptr_t)&score);
#endif
    for (int i = 0; i < WP_NET_OUTPUT_COUNT; ++i) tell(kOutput, (uintptr_t)wp_net_output(arena, i));
  }
}
