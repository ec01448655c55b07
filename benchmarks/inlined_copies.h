// Goes before CMSIS-NN on a core with no unaligned access. It reads and writes words through
// memcpy, which GCC would call there. This gives it the best that such a core can do with any
// address.
#pragma once

#include <stdint.h>
#include <string.h>

static inline __attribute__((always_inline)) void* inlined_copy(void* to, const void* from,
                                                                size_t size, int to_is_word) {
  const uint8_t* bytes = (const uint8_t*)from;
  if (!__builtin_constant_p(size) || size != 4) return memcpy(to, from, size);
  const uint32_t word = bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
  if (to_is_word) {
    *(uint32_t __attribute__((may_alias))*)to = word;
  } else {
    for (int i = 0; i < 4; ++i) ((uint8_t*)to)[i] = word >> 8 * i;
  }
  return to;
}
#define memcpy(to, from, size) inlined_copy(to, from, size, __alignof__(*(to)) >= 4)
