#include "wp/fast.h"

#include "wp/cores/patches.h"

#ifndef WP_HAS_OWN_CONV
namespace wp {

void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* buffer) {
  const Window& w = op.window;
  const int groups = opaque<int>(op.groups);  // or a core with no divider links a second division
  const int channels = w.channels / groups, filters = w.filters / groups;
  const int all_pixels = w.out_height * w.out_width, most = min(filters, kConvFilters);
  const int pair_bytes = conv_pair_bytes(w.height * w.width * channels);
  const int left = w.column(0, 0), right = w.column(w.out_width - 1, 0), stride = w.stride_x;
  Scratch scratch(buffer);
  Patches patches(op, channels, most, scratch);
  int8_t* line = reinterpret_cast<int8_t*>(scratch.bytes(kPatchPixels * most));

  for (int group = 0; group < groups; ++group) {
    const uint8_t* weights = op.weights + group * ((filters + 1) >> 1) * pair_bytes;
    Corner next = {w.row(0, 0), left};
    for (int first = 0; first < all_pixels; first += kPatchPixels) {
      const int pixels = min(kPatchPixels, all_pixels - first);
      Corner corners[kPatchPixels];
      const bool is_in_a_row = kIsForSpeed && next.x + kPatchPixels * stride <= right;
      if (is_in_a_row) {
        WP_UNROLL(8)
        for (int i = 0; i < kPatchPixels; ++i, next.x += stride) corners[i] = next;
      }
      for (Corner *to = corners, *end = to + pixels; !is_in_a_row && to != end; ++to) {
        *to = next;
        next =
            next.x == right ? Corner{next.y + w.stride_y, left} : Corner{next.y, next.x + stride};
      }
      // The first pixel fills the places that are left. A copy of the whole would link memcpy.
      for (int i = pixels; i < kPatchPixels; i = opaque(i + 1)) {
        corners[i] = {corners[0].y, corners[0].x};
      }
      patches.pack(input + group * channels, corners);
      for (int f = 0; f < filters; f += most) {
        const int count = min(most, filters - f), filter = group * filters + f;
        int8_t* to = pixels == kPatchPixels ? output.place(first, count, line) : line;
        patches.multiply(weights + (f >> 1) * pair_bytes, filter, count, pixels, to);
        output.write({to, first, pixels, filter, count});
      }
    }
  }
}

}  // namespace wp
#endif
