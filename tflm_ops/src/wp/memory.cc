#include "wp/memory.h"

namespace wp {

void copy_bytes(void* destination, const void* source, int count) {
  uint8_t* to = static_cast<uint8_t*>(destination);
  const uint8_t* from = static_cast<const uint8_t*>(source);
  for (; count >= 16; count -= 16, to += 16, from += 16) {
    const uint32_t a = load_word(from), b = load_word(from + 4);
    const uint32_t c = load_word(from + 8), d = load_word(from + 12);
    store_word(to, a), store_word(to + 4, b), store_word(to + 8, c), store_word(to + 12, d);
  }
  for (; count >= 4; count -= 4, to += 4, from += 4) store_word(to, load_word(from));
  for (; count > 0; --count) *to++ = *from++;
}

void fill(void* destination, int8_t value, int count) {
  uint8_t* to = static_cast<uint8_t*>(destination);
  const uint32_t word = static_cast<uint8_t>(value) * kEachByte;
  for (; count >= 32; count -= 32, to += 32) {
#pragma GCC unroll 8
    for (int i = 0; i < 32; i += 4) store_word(to + i, word);
  }
  for (; count >= 4; count -= 4, to += 4) store_word(to, word);
  for (; count > 0; --count) *to++ = value;
}

}  // namespace wp
