// Goes before CMSIS-NN on a core with no unaligned access. It reads and writes words through
// memcpy, which GCC would call there. This gives it the best that such a core can do with any
// address.
#pragma once

#include <string.h>

static inline __attribute__((always_inline)) void* inlined_copy(void* to, const void* from,
                                                                size_t size) {
  if (!__builtin_constant_p(size) || size > 4) return memcpy(to, from, size);
#pragma GCC unroll 4
  for (size_t i = 0; i < size; ++i) ((char*)to)[i] = ((const char*)from)[i];
  return to;
}
#define memcpy inlined_copy
