#include "wp/fast.h"

#include "wp/pooled/lut.h"

namespace wp {
namespace {

// Whole blocks, which a compiler moves with one load and one store of many registers.
template <int kWords>
struct __attribute__((may_alias)) Block {
  uint32_t words[kWords];
};

template <int kWords>
uint32_t* copy_blocks(const void* source, uint32_t* to, int words) {
  const Block<kWords>* from = static_cast<const Block<kWords>*>(source);
  for (const uint32_t* end = to + words; to != end; to = opaque(to + kWords)) {
    *reinterpret_cast<Block<kWords>*>(to) = *from++;
  }
  return to;
}

inline uint32_t* copy_row(const void* from, uint32_t* to, int words) {
  return words % 16 ? copy_blocks<4>(from, to, words) : copy_blocks<16>(from, to, words);
}

}  // namespace

Lut::Lut(const Conv& conv, int columns, bool always_copy, Scratch& scratch)
    : data_(conv.lut),
      bits_(conv.lut_bits),
      parts_(conv.group_size / conv.part_bits),
      part_bits_(conv.part_bits),
      pitch_(conv.lut_columns() * bits_ / 8),
      row_words_(columns * max(bits_, 8) / 32),
      copy_rows_(conv.flags & kLutInRam ? 1 << conv.group_size : 0) {
  const bool has_whole_rows = copy_rows_ || (parts_ == 1 && bits_ != 4);
  cache_words_ = has_whole_rows && !always_copy ? 0 : 8 * row_words_;
  copy_ = scratch.words(copy_rows_ * row_words_);
  cache_ = scratch.words(cache_words_);
}

void Lut::prepare() {
  if (!copy_rows_) return;
  for (int pattern = 0; pattern < copy_rows_; ++pattern) {
    assemble(pattern, copy_ + pattern * row_words_);
  }
  data_ = reinterpret_cast<const uint8_t*>(copy_);
  bits_ = max(bits_, 8);
  part_bits_ *= parts_;
  parts_ = 1;
  pitch_ = 4 * row_words_;
}

void Lut::cache_rows(const Planes& planes, const uint8_t** rows) const {
  uint32_t* row = cache_;
  if (parts_ == 1 && bits_ != 4) {
    uint64_t patterns = planes.first.low | uint64_t{planes.first.high} << 32;
    for (const uint8_t** end = rows + planes.count; rows != end; patterns >>= 8) {
      *rows++ = reinterpret_cast<const uint8_t*>(row);
      row = copy_row(data_ + (patterns & 0xFF) * pitch_, row, row_words_);
    }
    return;
  }
  for (int k = 0; k < planes.count; ++k, row += row_words_) {
    assemble(planes.pattern(k), row);
    rows[k] = reinterpret_cast<const uint8_t*>(row);
  }
}

// A row is the sum of one stored row from each part. The parts are biased so that no entry carries
// into its neighbour, which lets whole words be added.
void Lut::assemble(unsigned pattern, uint32_t* __restrict row) const {
  const auto stored = [&](int part) {
    const int number =
        part << part_bits_ | (pattern >> part * part_bits_ & ((1 << part_bits_) - 1));
    return reinterpret_cast<const uint32_t*>(data_ + number * pitch_);
  };
  const uint32_t* end = row + row_words_;
  const uint32_t* first = stored(0);
  if (bits_ == 4) {
    for (int i = 0; row != end; ++i, row += 2) {
      uint32_t nibbles = first[i];
      for (int part = 1; part < parts_; ++part) nibbles += stored(part)[i];
      row[0] = nibbles & 0x0F0F0F0F;
      row[1] = nibbles >> 4 & 0x0F0F0F0F;
    }
  } else if (parts_ == 1) {
    copy_row(first, row, row_words_);
  } else {
    for (int part = 1; part < parts_; ++part, first = row) {
      const uint32_t* second = stored(part);
      for (uint32_t* to = row; to != end; to += 4, first += 4, second += 4) {
        const uint32_t a = first[0], b = first[1], c = first[2], d = first[3];
        const uint32_t e = second[0], f = second[1], g = second[2], h = second[3];
        to[0] = a + e, to[1] = b + f, to[2] = c + g, to[3] = d + h;
      }
    }
  }
}

}  // namespace wp
