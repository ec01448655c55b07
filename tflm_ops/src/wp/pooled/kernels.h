// What each kernel tells the dispatcher, and the two ways in which a kernel class is used.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"

namespace wp {

size_t bitserial_scratch_bytes(const Conv& conv);  // serves `cached` too
size_t precompute_scratch_bytes(const Conv& conv);
size_t expanded_scratch_bytes(const Conv& conv);
size_t tiled_scratch_bytes(const Conv& conv);
size_t dense_scratch_bytes(const Conv& conv);  // for those of `tiled` that are dense

// A kernel's object is large. Clang would keep it in the caller's frame while another kernel runs.
#ifdef __clang__
#define WP_OWN_FRAME __attribute__((noinline))
#else
#define WP_OWN_FRAME
#endif

template <typename Kernel>
WP_OWN_FRAME size_t measure_kernel(const Conv& conv) {
  Scratch scratch;
  Kernel kernel(conv, scratch);
  return scratch.used_bytes();
}

template <typename Kernel>
WP_OWN_FRAME void run_kernel(const Conv& conv, const int8_t* input, const Output& output,
                             void* buffer) {
  Scratch scratch(buffer);
  Kernel(conv, scratch).run(input, output);
}

}  // namespace wp
