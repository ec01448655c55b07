#include "wp/fast.h"

#include "wp/memory.h"

namespace wp {
namespace {

WP_INLINE void copy_sixteen(uint8_t* to, const uint8_t* from) {
  const uint32_t a = load_aligned(from), b = load_aligned(from + 4);
  const uint32_t c = load_aligned(from + 8), d = load_aligned(from + 12);
  store_aligned(to, a), store_aligned(to + 4, b);
  store_aligned(to + 8, c), store_aligned(to + 12, d);
}

}  // namespace

void copy_bytes(void* destination, const void* source, int count) {
  uint8_t* to = static_cast<uint8_t*>(destination);
  const uint8_t* from = static_cast<const uint8_t*>(source);
  if (are_aligned(to, from)) {
    const auto copy_next = [&]() WP_INLINED { copy_sixteen(to, from), to += 16, from += 16; };
#ifndef WP_COMPACT
    for (; count >= 64; count -= 64) copy_next(), copy_next(), copy_next(), copy_next();
#endif
    for (; count >= 16; count -= 16) copy_next();
    for (; count >= 4; count -= 4, to += 4, from += 4) store_aligned(to, load_aligned(from));
  }
  for (; count >= 4; count -= 4, to += 4, from += 4) {
    to[0] = from[0], to[1] = from[1], to[2] = from[2], to[3] = from[3];
  }
  for (; count > 0; --count, to = opaque(to + 1)) *to = *from++;  // opaque, or it calls memcpy
}

void move_bytes(void* destination, const void* source, int count) {
  uint8_t* to = static_cast<uint8_t*>(destination);
  const uint8_t* from = static_cast<const uint8_t*>(source);
  if (to < from) return copy_bytes(to, from, count);
#ifndef WP_COMPACT
  for (; count >= 32; count -= 32) {
    const uint8_t* source_block = opaque(from + count - 32);
    uint8_t* block = opaque(to + count - 32);
    copy_sixteen(block + 16, source_block + 16), copy_sixteen(block, source_block);
  }
#endif
  while ((count = opaque(count - 4)) >= 0) store_aligned(to + count, load_aligned(from + count));
}

void fill(void* destination, int8_t value, int count) {
  uint8_t* to = static_cast<uint8_t*>(destination);
  const uint32_t word = static_cast<uint8_t>(value) * kEachByte;
  for (; count > 0 && !are_aligned(to); --count) *to++ = value;
  for (; count >= 32; count -= 32, to += 32) {
    WP_UNROLL(8)
    for (int i = 0; i < 32; i += 4) store_aligned(to + i, word);
  }
  for (; count >= 4; count -= 4, to += 4) store_aligned(to, word);
  for (; count > 0; --count, to = opaque(to + 1)) *to = value;
}

}  // namespace wp
