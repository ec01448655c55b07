#include "wp/fast.h"

#include "wp/pooled/indices.h"

#include "wp/loops.h"
#include "wp/memory.h"

namespace wp {
namespace {

// Four indices at a time. The first kBits words of indices sit in the low bits of their own bytes.
// Bit j of the remaining word k fills bit kBits + k of the bytes of word j.
template <int kBits>
WP_INLINE void unpack(const uint32_t* packed, int blocks, uint32_t* out) {
  for (; blocks > 0; --blocks, packed += kBits, out += 8) {
    uint32_t rest[8 - kBits] = {};
    WP_UNROLL_INTO_REGISTERS(8)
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

void unpack_indices4(const uint32_t* packed, int blocks, uint32_t* out) {
  unpack<4>(packed, blocks, out);
}
void unpack_indices5(const uint32_t* packed, int blocks, uint32_t* out) {
  unpack<5>(packed, blocks, out);
}
void unpack_indices6(const uint32_t* packed, int blocks, uint32_t* out) {
  unpack<6>(packed, blocks, out);
}
void unpack_indices7(const uint32_t* packed, int blocks, uint32_t* out) {
  unpack<7>(packed, blocks, out);
}

const uint8_t* unpack_indices(const Conv& conv, int first, int count, uint32_t* buffer) {
  const int skipped = first % kIndexBlock;
  const uint32_t* packed = reinterpret_cast<const uint32_t*>(conv.indices);
  conv.scales.loops->unpack_indices[conv.index_bits - 4](
      packed + first / kIndexBlock * conv.index_bits, divide_up(skipped + count, kIndexBlock),
      buffer);
  return reinterpret_cast<const uint8_t*>(buffer) + skipped;
}

}  // namespace wp
