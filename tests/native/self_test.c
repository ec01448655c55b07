// On a bare core: gives the verdict of the library's self-test, and the stack that it promises.
#include "net.h"
#include "ports.h"

static uint8_t arena[NET_ARENA_BYTES];
static int32_t results[2];

__attribute__((section(".init"))) void start(void) {
  results[0] = net_self_test(arena);
  results[1] = NET_STACK_BYTES;
  for (;;) tell(kOutput, (uintptr_t)results);
}
