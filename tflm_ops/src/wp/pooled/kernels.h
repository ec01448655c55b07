// What each kernel tells the dispatcher, and the two ways in which a kernel class is used.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"

namespace wp {

size_t bitserial_scratch_bytes(const Conv& conv);  // serves `cached` too
size_t precompute_scratch_bytes(const Conv& conv);
size_t expanded_scratch_bytes(const Conv& conv);
size_t tiled_scratch_bytes(const Conv& conv);

template <typename Kernel>
size_t measure_kernel(const Conv& conv) {
  Scratch scratch;
  Kernel kernel(conv, scratch);
  return scratch.used_bytes();
}

template <typename Kernel>
void run_kernel(const Conv& conv, const int8_t* input, const Output& output, void* buffer) {
  Scratch scratch(buffer);
  Kernel(conv, scratch).run(input, output);
}

}  // namespace wp
