// model.h on the generated library. tflm.cc is the other runtime.
#ifndef WP_USE_TFLM
#include "model/arena.h"
#include "model/model.h"
#include "model/profile.h"

#if __has_include("board/arduino.h")
#include "wp_net.h"
#else
#include "model/generated/wp_net.h"
#endif

namespace model {
namespace {

void observe(void*, int layer) { lap(layer); }

// Through a pointer, so that the linker drops that code unless limit_activation_bits is called.
decltype(&wp_net_invoke_limited) invoke_limited;
int bit_limit;

}  // namespace

alignas(8) uint8_t arena[WP_NET_ARENA_BYTES];

bool begin() { return true; }
int8_t* input(int index) { return wp_net_input(arena, index); }
const int8_t* output(int index) { return wp_net_output(arena, index); }

void limit_activation_bits(int bits) { bit_limit = bits, invoke_limited = wp_net_invoke_limited; }

bool invoke() {
  start_laps();
  if (invoke_limited) {
    invoke_limited(arena, bit_limit, observe, nullptr);
  } else {
    wp_net_invoke_observed(arena, observe, nullptr);
  }
  return true;
}

}  // namespace model
#endif
