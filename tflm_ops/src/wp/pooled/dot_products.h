// The dot products of one group of activations with all pool vectors at once.
#pragma once

#include "wp/conv.h"
#include "wp/inner_loops.h"
#include "wp/memory.h"
#include "wp/pooled/lut.h"
#include "wp/pooled/planes.h"

namespace wp {

// A result holds dot product + bias() for each of columns() vectors: from 0 to 2 * bias(), so never
// negative. The vectors past columns(), if any, mirror those before. Results are in the 16-bit
// lanes of wp_sum_planes, or take a word each if the LUT has 16 bits.
class DotProducts {
 public:
  DotProducts(const Conv& conv, Scratch& scratch);

  // Fills the scratch that the constructor took.
  void prepare();

  int step() const { return splitter_.step(); }
  int columns() const { return columns_; }
  int words() const { return words_; }
  bool has_lanes() const { return !lut_.has_wide_entries(); }
  uint32_t bias() const { return lut_bias_ * splitter_.top_level(); }

  // The result for real zeros, and so for padding.
  const uint32_t* zeros() const { return zeros_; }

  // Returns `buffer`, filled, or zeros().
  const uint32_t* compute(const int8_t* input, int available, uint32_t* buffer) const {
    if (available < usual_channels_) return compute_any(input, available, buffer);
    // The usual case, with the planes in two registers throughout.
    const EightPlanes planes = splitter_.split_eight(input);
    if (!planes.low && !planes.high && !splitter_.is_signed()) return zeros_;
    const uint8_t* rows[8];
    lut_.find_four_rows(planes.low, rows);
    if (planes.high) lut_.find_four_rows(planes.high, rows + 4);
    const int count = planes.count();
    wp_sum_planes(rows, count, fill(count) * kBothLanes, buffer, columns_ / 16u);
    if (splitter_.is_signed()) remove_zero_level(buffer);
    return buffer;
  }

 private:
  // The planes that are skipped would each have added just the LUT's bias.
  uint32_t fill(int planes) const { return full_fill_ - (lut_bias_ << planes); }
  const uint32_t* compute_any(const int8_t* input, int available, uint32_t* buffer) const;
  void remove_zero_level(uint32_t* result) const;
  void sum_planes(const Planes& planes, uint32_t* out) const;

  int columns_, words_;
  int usual_channels_ = 0;  // the fewest that the usual case needs
  uint32_t lut_bias_, full_fill_;
  Splitter splitter_;
  Lut lut_;
  uint32_t* zeros_;
  uint32_t* zero_level_;  // what the level of real zero adds to a result
};

}  // namespace wp
