#include "wp/fast.h"

#include "wp/conv.h"
#include "wp/pooled/kernels.h"

namespace wp {

size_t conv_scratch_bytes(const Conv& conv) {
  switch (conv.kernel) {
    case kTiled:
      return tiled_scratch_bytes(conv);
    case kExpanded:
      return expanded_scratch_bytes(conv);
    case kPrecompute:
      return precompute_scratch_bytes(conv);
    default:
      return bitserial_scratch_bytes(conv);
  }
}

void run_conv(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  static constexpr decltype(&run_conv) kKernels[] = {conv_bitserial, conv_cached, conv_precompute,
                                                     conv_tiled, conv_expanded};
  kKernels[conv.kernel](conv, input, output, scratch);
}

}  // namespace wp
