// Reads and checks WP_CONV's custom options.
#include "wp/fast.h"

#include "wp/conv.h"
#include "wp/pooled/cube_tables.h"
#include "wp/pooled/direct_tables.h"
#include "wp/pooled/indices.h"

namespace wp {
namespace {

// These keep every offset that a kernel computes well inside an int.
constexpr uint64_t kMaxElements = 1 << 24;
constexpr int kMaxSpan = 1 << 12;

struct Layout {
  size_t biases, mantissas, exponents, indices, lut, end;
};

size_t head_bytes(int version) { return sizeof(ConvHeader) + (version > 1 ? sizeof(Terms) : 0); }

// The header and the terms.
Conv read_head(const uint8_t* options) {
  Conv conv;
  copy_bytes(static_cast<ConvHeader*>(&conv), options, sizeof(ConvHeader));
  if (conv.version > 1) copy_bytes(&conv.terms, options + sizeof(ConvHeader), sizeof conv.terms);
  return conv;
}

uint64_t index_count(const Conv& h) {
  return static_cast<uint64_t>(h.rows()) * h.window.height * h.window.width * h.groups();
}

Layout layout_of(const Conv& h) {
  Layout at;
  at.biases = head_bytes(h.version);
  at.mantissas = at.biases + 4 * h.window.filters;
  at.exponents = at.mantissas + 4 * h.window.filters;
  at.indices = (at.exponents + h.window.filters + 3) & ~3;
  at.end = at.indices +
           divide_up(h.rows() * h.window.height * h.window.width * h.groups(), kIndexBlock) * 4 *
               h.index_bits;
  at.lut = (at.end + 15) & ~15;
  if (h.flags & kInlineLut) at.end = at.lut + h.lut_bytes();
  return at;
}

bool within(int value, int low, int high) { return low <= value && value <= high; }
bool is_4_8_or_16(int value) { return value == 4 || value == 8 || value == 16; }

bool axis_fits(int in, int out, int taps, int stride, int dilation, int pad) {
  if (!in || !out || !within(taps, 1, kMaxSpan) || !within(stride, 1, kMaxSpan) ||
      !within(dilation, 1, kMaxSpan)) {
    return false;
  }
  const int span = (taps - 1) * dilation + 1;
  return span <= kMaxSpan && pad < span && (out - 1) * stride - pad < in;
}

bool are_valid(const Terms& terms) {
  for (int t = 0; t < kMaxTerms + 2; ++t) {
    if ((terms.coefficients[t] != 0) != (t < terms.count)) return false;
  }
  return within(terms.count, 1, kMaxTerms) && terms.total() <= (terms.count > 1 ? 127 : 1);
}

const char* check_header(const Conv& h) {
  const Window& w = h.window;
  const bool direct = h.version > 1 && h.kernel == kTiled && h.flags & kDirectTables;
  const int known = kInlineLut | kMirrored | (h.version > 1 ? kShortFactors : 0) |
                    (direct ? kDirectTables | kKeptRows : kLutInRam);
  if (h.kernel > kExpanded || h.flags & ~known || h.reserved) return "unknown kernel or flags";
  if (!are_valid(h.terms)) return "bad terms";
  if (!within(h.pool_size, 16, 256) || !is_4_8_or_16(h.group_size) || !is_4_8_or_16(h.lut_bits) ||
      !within(h.index_bits, 4, 8) || (h.part_bits != 4 && h.part_bits != 8) ||
      h.part_bits > h.group_size || !within(h.lut_bias, 1, (1 << (h.lut_bits - 1)) - 1) ||
      (h.flags & kMirrored && h.pool_size % 32) || (h.flags & kLutInRam && h.group_size > 8)) {
    return "bad pool or LUT settings";
  }
  if (!w.channels || !w.filters ||
      !axis_fits(w.in_height, w.out_height, w.height, w.stride_y, w.dilation_y, w.pad_top) ||
      !axis_fits(w.in_width, w.out_width, w.width, w.stride_x, w.dilation_x, w.pad_left)) {
    return "bad geometry";
  }
  if (uint64_t{w.in_height} * w.in_width * w.channels > kMaxElements ||
      uint64_t{w.out_height} * w.out_width * w.filters > kMaxElements ||
      index_count(h) > kMaxElements) {
    return "the layer is too large";
  }
  if (!within(h.activation_bits, 1, 8) || h.range.low > h.range.high) return "bad quantization";
  for (int bits = 1; bits <= 8; ++bits) {
    if (!h.steps[bits - 1] || h.zeros[bits - 1] >> bits) return "bad activation levels";
  }
  if (h.kernel == kExpanded && index_count(h) > kMaxElements / 256)
    return "too many weights to expand";
  if (h.kernel == kTiled) {
    const uint64_t columns = (w.width - 1) * w.dilation_x + 8 * w.width;
    const uint64_t rows = (w.height - 1) * w.dilation_y + 1;
    const bool kept = h.flags & kKeptRows;
    if (!within(h.strip_words, 1, 8) || h.strip_words & (h.strip_words - 1) ||
        !within(h.tile_groups, 1, h.groups()) || !within(h.tile_filters, 1, w.filters) ||
        (kept && (w.dilation_y > 1 || h.tile_groups < h.groups())) ||
        (kept ? w.height : 1) * columns * h.tile_groups * h.pool_size > kMaxElements ||
        rows * h.tile_filters > kMaxElements / 16) {
      return "bad tiling";
    }
  }
  return nullptr;
}

const char* check_arrays(const Conv& conv) {
  const int least = conv.scales.are_short ? 0 : -31, most = conv.scales.are_short ? 66 : 30;
  for (int f = 0; f < conv.window.filters; ++f) {
    if (conv.scales.mantissa[f] == INT32_MIN || !within(conv.scales.exponent[f], least, most)) {
      return "bad multiplier";
    }
  }
  for (int entry = 0; conv.flags & kDirectTables && entry < conv.pool_size; ++entry) {
    uint8_t picks[3];
    if (!find_picks(conv, entry, picks)) return "direct tables need a sparse pool";
  }
  uint32_t buffer[index_buffer_words(kIndexBlock)];
  const int count = index_count(conv);
  for (int first = 0; first < count; first += kIndexBlock) {
    const uint8_t* indices = read_indices(conv, first, kIndexBlock, buffer);
    for (int i = 0; i < kIndexBlock; ++i) {
      if (indices[i] >= conv.pool_size) return "an index is past the pool";
    }
  }
  return nullptr;
}

}  // namespace

const char* check_conv(const uint8_t* options, size_t size, const uint8_t* shared_lut,
                       size_t shared_lut_size) {
  if (size > 0 && options[0] > kFormatVersion) {
    return "the options are of a newer format version; update the weight-pools library";
  }
  if (size == 0 || size < head_bytes(options[0])) return "the options are cut off";
  const Conv header = read_head(options);
  if (!header.version) return "the options have no known format version";
  if (const char* fault = check_header(header)) return fault;
  if (size != layout_of(header).end) return "the options are cut off or too long";
  if (header.flags & kInlineLut ? shared_lut != nullptr
                                : !shared_lut || shared_lut_size != header.lut_bytes()) {
    return "the LUT input is missing or of the wrong size";
  }
  if ((reinterpret_cast<uintptr_t>(options) | reinterpret_cast<uintptr_t>(shared_lut)) % 4) {
    return "the model is not aligned; declare its array alignas(16)";
  }
  return check_arrays(view_conv(options, shared_lut));
}

Conv view_conv(const uint8_t* options, const uint8_t* shared_lut, int bit_limit) {
  Conv conv = view_layer(options, shared_lut, nullptr, bit_limit, &kAllLoops, nullptr);
  if (conv.flags & kDirectTables && conv.lut && has_cubes(conv)) conv.picks = kCubePicks;
  return conv;
}

Conv view_layer(const uint8_t* options, const uint8_t* lut, const uint8_t* picks, int bit_limit,
                const Loops* loops, const Window* band) {
  Conv conv = read_head(options);
  conv.activation_bits = max(1, min(conv.activation_bits, bit_limit));
  const Layout at = layout_of(conv);
  conv.scales = {reinterpret_cast<const int32_t*>(options + at.biases),
                 reinterpret_cast<const int32_t*>(options + at.mantissas),
                 reinterpret_cast<const int8_t*>(options + at.exponents),
                 conv.range,
                 (conv.flags & kShortFactors) != 0,
                 loops};
  conv.indices = options + at.indices;
  conv.lut = conv.flags & kInlineLut ? options + at.lut : lut;
  conv.picks = picks;
  if (band) copy_bytes(&conv.window, band, sizeof *band);
  return conv;
}

}  // namespace wp
