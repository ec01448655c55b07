// Reads pool indices, whether they are stored as bytes or packed.
#pragma once

#include "wp/conv.h"

namespace wp {

constexpr int kIndexBlock = 32;  // indices of n bits are packed 32 to n words

constexpr int index_buffer_words(int count) { return (count + 2 * kIndexBlock) / 4; }

const uint8_t* unpack_indices(const Conv& conv, int first, int count, uint32_t* buffer);

// Returns indices [first, first + count) as bytes: in place, or else unpacked into `buffer`.
inline const uint8_t* read_indices(const Conv& conv, int first, int count, uint32_t* buffer) {
  return conv.index_bits == 8 ? conv.indices + first : unpack_indices(conv, first, count, buffer);
}

}  // namespace wp
