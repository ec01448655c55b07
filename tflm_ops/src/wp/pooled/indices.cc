#include "wp/fast.h"

#include "wp/pooled/indices.h"

#include "wp/memory.h"

namespace wp {
namespace {

// Four indices at a time. The first kBits words of indices sit in the low bits of their own bytes.
// Bit j of the remaining word k fills bit kBits + k of the bytes of word j.
template <int kBits>
void unpack(const uint32_t* packed, int blocks, uint32_t* out) {
  for (; blocks > 0; --blocks, packed += kBits, out += 8) {
    uint32_t rest[8 - kBits] = {};
    WP_UNROLL(8)
    for (int j = 0; j < kBits; ++j) {
      const uint32_t word = packed[j];
      out[j] = word & kEachByte * ((1 << kBits) - 1);
      WP_UNROLL(4)
      for (int k = 0; k < 8 - kBits; ++k) {
        rest[k] |= (word & kEachByte << (kBits + k)) >> (kBits + k - j);
      }
    }
    WP_UNROLL(4)
    for (int k = 0; k < 8 - kBits; ++k) out[kBits + k] = rest[k];
  }
}

}  // namespace

const uint8_t* unpack_indices(const Conv& conv, int first, int count, uint32_t* buffer) {
  static constexpr void (*kUnpack[])(const uint32_t*, int, uint32_t*) = {unpack<4>, unpack<5>,
                                                                         unpack<6>, unpack<7>};
  const int skipped = first % kIndexBlock;
  const uint32_t* packed = reinterpret_cast<const uint32_t*>(conv.indices);
  kUnpack[conv.index_bits - 4](packed + first / kIndexBlock * conv.index_bits,
                               divide_up(skipped + count, kIndexBlock), buffer);
  return reinterpret_cast<const uint8_t*>(buffer) + skipped;
}

}  // namespace wp
