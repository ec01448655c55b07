// The loop nest that the paper's three kernels share: output pixels, taps, groups, and innermost
// the filters, so that one split of the activations serves them all.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"
#include "wp/pooled/indices.h"

namespace wp {

// A Lookup has prepare(), step(), and
//   uint32_t add(input, available, indices, sums, rows)
// which adds one group's dot product to each row's sum, together with a surplus that it returns.
// `available` is 0 in the padding. Indices are stored as [tap][group][filter][term]:
// each term is a row of its own, until the pixel is complete.
template <typename Lookup>
class Pixelwise {
 public:
  Pixelwise(const Conv& conv, Scratch& scratch)
      : conv_(conv),
        lookup_(conv, scratch),
        rows_(conv.rows()),
        sums_(scratch.words(rows_)),
        start_(scratch.words(rows_)),
        line_(reinterpret_cast<int8_t*>(scratch.bytes(conv.window.filters))),
        unpacked_(scratch.words(conv.index_bits < 8 ? index_buffer_words(rows_) : 0)) {}

  void run(const int8_t* input, const Output& output) {
    const Window& w = conv_.window;
    lookup_.prepare();
    // Whatever a window of real zeros sums to must come off every pixel.
    fill(sums_, 0, 4 * rows_);
    const uint32_t surplus_of_zeros = add_window(nullptr, 0, 0);
    for (int row = 0; row < rows_; ++row) start_[row] = surplus_of_zeros - sums_[row];
    const uint32_t total = conv_.terms.total();

    for (int y = 0; y < w.out_height; ++y) {
      for (int x = 0; x < w.out_width; ++x) {
        copy_bytes(sums_, start_, 4 * rows_);
        const uint32_t surplus = total * add_window(input, y, x);
        if (conv_.terms.count > 1) combine_terms();
        requantize_pixel(sums_, 0, w.filters, surplus, lookup_.step(), conv_.scales, line_);
        output.write({line_, y * w.out_width + x, 1, 0, w.filters});
      }
    }
  }

 private:
  void combine_terms() const {
    const Terms terms = conv_.terms;
    const uint32_t* from = sums_;
    for (uint32_t *to = sums_, *end = to + conv_.window.filters; to != end; ++to) {
      uint32_t sum = 0;
      for (int t = 0; t < terms.count; ++t) sum += terms.coefficients[t] * *from++;
      *to = sum;
    }
  }

  uint32_t add_window(const int8_t* input, int out_y, int out_x) {
    const Window& w = conv_.window;
    uint32_t surplus = 0;
    int first_index = 0;
    for (int tap_y = 0; tap_y < w.height; ++tap_y) {
      for (int tap_x = 0; tap_x < w.width; ++tap_x) {
        const int y = w.row(out_y, tap_y), x = w.column(out_x, tap_x);
        const bool inside = input && w.has_row(y) && w.has_column(x);
        const int8_t* pixel = inside ? input + (y * w.in_width + x) * w.channels : nullptr;
        for (int c = 0; c < w.channels; c += conv_.group_size, first_index += rows_) {
          const uint8_t* indices = read_indices(conv_, first_index, rows_, unpacked_);
          surplus += lookup_.add(inside ? pixel + c : nullptr, inside ? w.channels - c : 0, indices,
                                 sums_, rows_);
        }
      }
    }
    return surplus;
  }

  const Conv& conv_;
  Lookup lookup_;
  int rows_;
  uint32_t* sums_;
  uint32_t* start_;
  int8_t* line_;
  uint32_t* unpacked_;
};

}  // namespace wp
