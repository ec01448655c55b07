// The harness listens at these addresses.
#pragma once

#include <stdint.h>

inline void tell(int port, uintptr_t value) {
  asm volatile("str %0, [%1]" ::"r"(value), "r"(0x50000000 + 4 * port) : "memory");
}

inline void start_laps() { tell(0, 0); }
inline void lap(int layer) { tell(0, layer + 1); }
inline void show_output(const void* data) { tell(1, reinterpret_cast<uintptr_t>(data)); }
