// The geometry of a convolution or a pooling, over one height x width x channels image.
#pragma once

#include <stdint.h>

namespace wp {

struct Window {
  uint16_t in_height, in_width, channels;
  uint16_t out_height, out_width, filters;
  uint16_t height, width;
  uint16_t stride_y, stride_x;
  uint16_t dilation_y, dilation_x;
  uint16_t pad_top, pad_left;

  // The input row and column under a tap. They may lie in the padding.
  int row(int out_y, int tap_y) const { return out_y * stride_y + tap_y * dilation_y - pad_top; }
  int column(int out_x, int tap_x) const {
    return out_x * stride_x + tap_x * dilation_x - pad_left;
  }
  bool has_row(int y) const { return static_cast<unsigned>(y) < in_height; }
  bool has_column(int x) const { return static_cast<unsigned>(x) < in_width; }
};

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline int divide_up(int value, int divisor) { return (value + divisor - 1) / divisor; }

}  // namespace wp
