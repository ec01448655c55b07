// Hands out LUT rows of one or two bytes an entry, however the file stores them.
#pragma once

#include "wp/conv.h"
#include "wp/memory.h"
#include "wp/pooled/planes.h"

namespace wp {

class Lut {
 public:
  // Serves the first `columns` entries of each row, a multiple of 16.
  Lut(const Conv& conv, int columns, bool always_copy, Scratch& scratch);

  // Fills the scratch that the constructor took.
  void prepare();

  bool has_wide_entries() const { return bits_ == 16; }

  // Points `rows` at the row of each plane: in place if the LUT holds whole rows, and otherwise in
  // a cache that lasts until the next call.
  void find_rows(const Planes& planes, const uint8_t** rows) const {
    if (cache_words_) return cache_rows(planes, rows);
    find_four_rows(planes.first.low, rows);
    if (planes.count > 4) find_four_rows(planes.first.high, rows + 4);
  }

  const uint8_t* find_row(unsigned pattern) const {
    if (is_in_place()) return data_ + pattern * pitch_;
    assemble(pattern, cache_);
    return reinterpret_cast<const uint8_t*>(cache_);
  }

  int cache_pitch() const { return cache_words_ / 2; }  // in bytes, or 0 if rows stay in place
  bool is_in_place() const { return !cache_words_; }
  void find_four_rows(uint32_t patterns, const uint8_t** rows) const {
    const uint8_t* data = data_;
    const int pitch = pitch_;
    WP_UNROLL(4)
    for (int k = 0; k < 4; ++k) rows[k] = data + (patterns >> 8 * k & 0xFF) * pitch;
  }

  // Adding the two halves of a row as they are read is faster than putting it in the cache.
  bool is_in_halves() const { return parts_ == 2 && part_bits_ == 4 && bits_ == 8; }
  void find_four_halves(uint32_t patterns, const uint8_t** halves) const {
    const int pitch = pitch_;
    const uint8_t *low = data_, *high = low + 16 * pitch;
    WP_UNROLL(4)
    for (int k = 0; k < 4; ++k) {
      halves[2 * k] = low + (patterns >> 8 * k & 15) * pitch;
      halves[2 * k + 1] = high + (patterns >> (8 * k + 4) & 15) * pitch;
    }
  }

 private:
  void cache_rows(const Planes& planes, const uint8_t** rows) const;
  void assemble(unsigned pattern, uint32_t* row) const;

  const uint8_t* data_;
  int bits_, parts_, part_bits_;
  int pitch_;      // bytes from one stored row to the next
  int row_words_;  // of a row as it is handed out
  int copy_rows_, cache_words_;
  uint32_t* copy_;
  uint32_t* cache_;
};

}  // namespace wp
