// WP_CONV: an int8 convolution whose weights come from a pool. See docs/internals/format.md.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "wp/output.h"
#include "wp/requantize.h"
#include "wp/window.h"

namespace wp {

constexpr int kFormatVersion = 2;  // the newest; all before it are read too
constexpr int kMaxTerms = 5;

enum Kernel : uint8_t { kBitserial, kCached, kPrecompute, kTiled, kExpanded };

enum Flags : uint8_t {
  kInlineLut = 1,      // the LUT ends the options; otherwise it is the op's second input
  kMirrored = 2,       // the pool's second half is the negative of its first
  kLutInRam = 4,       // copy the LUT to scratch first, as whole rows
  kDirectTables = 8,   // from version 2: the pool is sparse, and `tiled` needs no bit planes
  kKeptRows = 16,      // with those: `tiled` keeps the tables of all the rows of a window
  kShortFactors = 32,  // from version 2: the arrays of FilterScales hold Lines
};

// The start of the custom options, little-endian. wp_convert/options.py is its twin.
struct ConvHeader {
  uint8_t version, kernel, flags, index_bits;
  Window window;
  uint16_t pool_size, lut_bias;
  uint8_t group_size, lut_bits, part_bits, activation_bits;
  int8_t input_zero_point;
  OutputRange range;
  uint8_t steps[8], zeros[8];  // the activation levels for 1 to 8 bits
  uint16_t strip_words, tile_groups, tile_filters, reserved;

  int groups() const { return divide_up(window.channels, group_size); }
  int lut_columns() const { return (pool_size + 15) & ~15; }
  size_t lut_bytes() const {
    return (divide_up(group_size, part_bits) << part_bits) * lut_columns() * lut_bits / 8;
  }
};
static_assert(sizeof(ConvHeader) == 68, "the file format fixes this layout");

// A weight vector is the sum of `count` pool vectors, each times its coefficient. From version 2
// this follows the header.
struct Terms {
  uint8_t count;
  uint8_t coefficients[kMaxTerms + 2];  // then zeros

  uint32_t total() const {
    uint32_t sum = 0;
    for (int t = 0; t < count; ++t) sum += coefficients[t];
    return sum;
  }
};
static_assert(sizeof(Terms) == 8, "the file format fixes this layout");

// A view of options that stay where they are, in flash.
struct Conv : ConvHeader {
  FilterScales scales;
  const uint8_t* indices;
  const uint8_t* lut;
  Terms terms = {1, {1}};
  const uint8_t* picks = nullptr;  // those of find_picks, with which direct tables need no LUT

  // Each term of each filter has a row of indices, and a filter's rows adjoin.
  int rows() const { return window.filters * terms.count; }
};

// As `picks`, this very array names the cube pool, whose tables are the fastest to build.
extern const uint8_t kCubePicks[96];

// Returns null if the kernels can safely run these options, and otherwise the reason why not.
// `shared_lut` is null if the op has no second input.
const char* check_conv(const uint8_t* options, size_t size, const uint8_t* shared_lut,
                       size_t shared_lut_size);

// For options that have been checked. Activations get at most `bit_limit` bits.
Conv view_conv(const uint8_t* options, const uint8_t* shared_lut, int bit_limit = 8);

// The same for generated code. A `band` is a window over some of the layer's rows, or null.
Conv view_layer(const uint8_t* options, const uint8_t* lut, const uint8_t* picks, int bit_limit,
                const Loops* loops, const Window* band);

size_t conv_scratch_bytes(const Conv& conv);

// Runs the kernel that the options name. `scratch` is word-aligned.
void run_conv(const Conv& conv, const int8_t* input, const Output& output, void* scratch);

// The kernels themselves, for firmware that links only those in use. Each needs options that name
// it, since the order of the indices depends on the kernel. All give the same bytes.
void conv_bitserial(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_cached(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_precompute(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_expanded(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_tiled(const Conv& conv, const int8_t* input, const Output& output, void* scratch);

// The parts of conv_tiled. The first two are for options with kDirectTables, and the first has more
// code, to put four pixels in a word at 4 activation bits or fewer.
void conv_tiled_bytes(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_tiled_direct(const Conv& conv, const int8_t* input, const Output& output, void* scratch);
void conv_tiled_planes(const Conv& conv, const int8_t* input, const Output& output, void* scratch);

}  // namespace wp
