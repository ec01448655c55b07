// Whatever check_conv accepts, the kernels must run safely. Each buffer has exactly its size, so
// that AddressSanitizer sees any access past it.
#include <string.h>

#include <vector>

#include "wp/conv.h"

namespace {

constexpr uint64_t kMaxWork = 3'000'000;  // a larger layer only takes longer

// Roughly how many `tiled` builds. With a large dilation they are far more than the lookups.
double table_entries(const wp::Conv& conv) {
  if (conv.kernel != wp::kTiled) return 0;
  const wp::Window& w = conv.window;
  const double passes = wp::divide_up(w.filters, conv.tile_filters);
  const double words = (w.width - 1) * w.dilation_x + w.width * conv.strip_words;
  const int strips = wp::divide_up(w.out_width, conv.strip_words);
  return passes * strips * w.in_height * conv.groups() * words * conv.pool_size;
}

void run(const std::vector<uint8_t>& options, const std::vector<uint8_t>& lut) {
  const uint8_t* shared = lut.empty() ? nullptr : lut.data();
  if (wp::check_conv(options.data(), options.size(), shared, lut.size())) return;
  const wp::Conv conv = wp::view_conv(options.data(), shared);
  const wp::Window& w = conv.window;
  const uint64_t inputs = w.in_height * w.in_width * w.channels;
  const uint64_t outputs = w.out_height * w.out_width * w.filters;
  const uint64_t scratch_bytes = wp::conv_scratch_bytes(conv);
  const uint64_t lookups = outputs * w.height * w.width * w.channels / 4 + inputs * w.filters;
  if (lookups * conv.terms.count + table_entries(conv) / 16 + scratch_bytes > kMaxWork) return;

  std::vector<int8_t> input(inputs), output(outputs);
  for (size_t i = 0; i < inputs; ++i) input[i] = i * 2654435761u >> 24;
  std::vector<uint8_t> scratch(scratch_bytes, 0xA5);
  wp::run_conv(conv, input.data(), wp::plain_output(output.data(), w.filters), scratch.data());
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  std::vector<uint8_t> options(data, data + size), lut;
  run(options, lut);

  // A changed geometry seldom fits the size that it comes with, so try it at the size that it
  // needs.
  wp::ConvHeader h;
  if (size < sizeof h + sizeof(wp::Terms)) return 0;
  memcpy(&h, data, sizeof h);
  if (!h.group_size || !h.part_bits || h.part_bits > 8) return 0;
  const size_t head = sizeof h + (h.version > 1 ? sizeof(wp::Terms) : 0);
  const uint64_t terms = h.version > 1 ? data[sizeof h] : 1;
  const uint64_t indices = terms * h.window.filters * h.window.height * h.window.width * h.groups();
  const uint64_t needed =
      (head + 9 * h.window.filters + 3) / 4 * 4 + (indices + 31) / 32 * 4 * h.index_bits;
  if (needed > 1 << 16 || h.pool_size > 256 || h.group_size > 16 || h.lut_bits > 16) return 0;
  options.resize(needed);
  options[2] &= ~wp::kInlineLut;
  for (size_t i = head + 8 * h.window.filters; i < needed; ++i) options[i] &= 0x0F;
  // From the end, where an inline LUT is: random bytes would never be those of a sparse pool.
  for (size_t i = h.lut_bytes(); i > 0; --i) lut.push_back(data[size - 1 - (i - 1) % size]);
  run(std::vector<uint8_t>(options), std::vector<uint8_t>(lut));
  return 0;
}
