// The `expanded` kernel, for layers with so few filters and taps that a pixel's table of dot
// products costs more than it saves. It reads the weights back out of the LUT, and multiplies.
//
// Indices are stored as [tap][group][filter][term].
#include "wp/fast.h"

#include "wp/int8.h"
#include "wp/pooled/indices.h"
#include "wp/pooled/kernels.h"
#include "wp/pooled/lut.h"

namespace wp {
namespace {

// Not inlined, so that the loop has the registers to itself.
__attribute__((noinline)) void expand_column(const uint8_t* row, int entry_bytes,
                                             const uint8_t* indices, int filters, int offset,
                                             uint8_t* to, int pitch) {
  const uint8_t* end = indices + filters;
  int step = 1;
  do {
    *to = row[entry_bytes * *indices++] + offset;  // the low byte is enough
    to += step, step = pitch - step;
  } while (indices != end);
}

__attribute__((noinline)) void expand_terms(const uint8_t* row, int entry_bytes,
                                            const uint8_t* indices, int filters, int offset,
                                            uint8_t* to, int pitch, const Terms terms) {
  for (int step = 1; filters > 0; --filters, to += step, step = pitch - step) {
    int weight = offset;
    for (int t = 0; t < terms.count; ++t) {
      weight += terms.coefficients[t] * row[entry_bytes * *indices++];
    }
    *to = weight;
  }
}

class Expanded {
 public:
  Expanded(const Conv& conv, Scratch& scratch)
      : conv_(conv),
        w_(conv.window),
        splitter_(conv, scratch),
        lut_(conv, conv.lut_columns(), false, scratch) {
    pair_bytes_ = conv_pair_bytes(w_.height * w_.width * w_.channels);
    weights_ = scratch.bytes(divide_up(w_.filters, 2) * pair_bytes_);
    bias_ = scratch.words(w_.filters);
    unpacked_ = scratch.words(conv.index_bits < 8 ? index_buffer_words(conv.rows()) : 0);
    rest_ = scratch.bytes(conv_bytes(w_.height * w_.width * w_.channels, w_.filters));
  }

  void run(const int8_t* input, const Output& output) {
    splitter_.prepare();
    lut_.prepare();
    expand_weights();
    FilterScales scales = conv_.scales;
    const uint32_t zero_level = conv_.zeros[conv_.activation_bits - 1];
    for (int f = 0; f < w_.filters; ++f) {
      uint32_t sum = 0;
      if (zero_level) {
        for (int k = 0; k < w_.height * w_.width * w_.channels; ++k)
          sum += weights_[f / 2 * pair_bytes_ + 2 * k + f % 2] - 128;
      }
      bias_[f] = scales.bias[f] - zero_level * sum * scales.signed_step(f, splitter_.step());
    }
    scales.bias = reinterpret_cast<const int32_t*>(bias_);
    conv({w_, 1, conv_.input_zero_point, weights_, scales, splitter_.levels(), splitter_.step(), 0},
         input, output, rest_);
  }

 private:
  // The row of a pattern with one bit set holds that channel's weight in every pool vector.
  void expand_weights() {
    const int filters = w_.filters, rows = conv_.rows(), pitch = pair_bytes_;
    const int offset = 128 - conv_.lut_bias * static_cast<int>(conv_.terms.total());
    const int size = lut_.has_wide_entries() ? 2 : 1;
    uint8_t* column = weights_;
    for (int tap = 0, first = 0; tap < w_.height * w_.width; ++tap) {
      for (int c = 0; c < w_.channels; c += conv_.group_size, first += rows) {
        const uint8_t* indices = read_indices(conv_, first, rows, unpacked_);
        for (int i = 0; i < min(conv_.group_size, w_.channels - c); ++i, column += 2) {
          const uint8_t* row = lut_.find_row(1 << i);
          if (rows == filters) {
            expand_column(row, size, indices, filters, offset, column, pitch);
          } else {
            expand_terms(row, size, indices, filters, offset, column, pitch, conv_.terms);
          }
        }
      }
    }
  }

  const Conv& conv_;
  const Window& w_;
  Splitter splitter_;
  Lut lut_;
  int pair_bytes_;
  uint8_t* weights_;
  uint32_t *bias_, *unpacked_;
  void* rest_;
};

}  // namespace

size_t expanded_scratch_bytes(const Conv& conv) { return measure_kernel<Expanded>(conv); }

void conv_expanded(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Expanded>(conv, input, output, scratch);
}

}  // namespace wp
