#include "wp/fast.h"

#include "wp/output.h"

#include "wp/memory.h"

namespace wp {

void copy_tile(const Output& output, const Tile& tile) {
  int8_t* to = output.data + tile.first_pixel * output.channels + tile.first_filter;
  if (tile.filters == output.channels) {
    if (to != tile.values) copy_bytes(to, tile.values, tile.pixels * tile.filters);
    return;
  }
  for (int pixel = 0; pixel < tile.pixels; ++pixel) {
    copy_bytes(to + pixel * output.channels, tile.values + pixel * tile.filters, tile.filters);
  }
}

Output plain_output(int8_t* data, int channels) { return {copy_tile, data, channels, nullptr}; }

}  // namespace wp
