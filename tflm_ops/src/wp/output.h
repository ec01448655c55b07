// Where a convolution's results go: into its output tensor, or straight into the pooling after it.
#pragma once

#include <stdint.h>

#include "wp/window.h"

namespace wp {

// Results for `pixels` pixels from `first_pixel` on, in raster order, as [pixel][filter].
struct Tile {
  const int8_t* values;
  int first_pixel, pixels;
  int first_filter, filters;
};

struct Output;
void copy_tile(const Output& output, const Tile& tile);

// Tiles may come in any order, each once.
struct Output {
  void (*accept)(const Output& self, const Tile& tile);
  int8_t* data;
  int channels;
  const Window* pooling;

  void write(const Tile& tile) const { accept(*this, tile); }

  // Where a tile's values are best computed: in the tensor if they adjoin there, or else `spare`.
  int8_t* place(int first_pixel, int filters, int8_t* spare) const {
    return accept == copy_tile && filters == channels ? data + first_pixel * channels : spare;
  }
};

Output plain_output(int8_t* data, int channels);

}  // namespace wp
