// How a program on a bare emulated core talks to wp_runtime/bare_core.py.
#pragma once

#include <stdint.h>

enum Port {
  kLap,     // 0 starts the clock, and n ends the lap of op n - 1
  kOutput,  // the address of the next output
  kStop,
  kInput,  // the address for the next input, which is there once this has been told
  kArenaBytes,
};

static inline void tell(enum Port port, uintptr_t value) {
  __asm__ volatile("" ::: "memory");
#ifdef __ARM_FEATURE_MVE  // in QEMU, where qemu.c has a function for it among its vectors
  (*(void (*const volatile*)(enum Port, uintptr_t))0x10000020)(port, value);
#else
  ((volatile uint32_t*)0x50000000)[port] = value;
#endif
  __asm__ volatile("" ::: "memory");
}

static inline void tell_lap(void* context, int layer) {
  (void)context;
  tell(kLap, layer + 1);
}
