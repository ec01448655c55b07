// The tiled kernel's tables: for a strip of one input row and a few channel groups, each pixel's
// dot product with each pool vector, as [pool entry][group][word].
//
// A strip of 2 * words output pixels pairs pixel i with pixel i + words in the two lanes of a word.
// A step of one tap is then a step of whole words, and each tap reads one run of `words` words.
// With a stride, the input columns are sorted into phases so that this still holds.
#pragma once

#include "wp/conv.h"
#include "wp/pooled/dot_products.h"

namespace wp {

class RowTables {
 public:
  RowTables(const Conv& conv, const Window& window, Scratch& scratch);

  void prepare() { dots_.prepare(); }
  const DotProducts& dots() const { return dots_; }

  // The size of the tables of the widest strip.
  int memory_words() const { return conv_.lut_columns() * conv_.tile_groups * group_words_; }

  void start_strip(uint32_t* memory, int first_x, int words);
  void build(const int8_t* row, int first_group, int groups) const;

  int entry_pitch() const { return conv_.tile_groups * group_words_; }  // in words
  const uint32_t* run(int group, int tap) const {
    return memory_ + group * group_words_ + phase_start(tap % period_) + tap / period_ * tap_words_;
  }

 private:
  // Taps kx and kx + period_ read the same phase, tap_words_ words apart.
  int phase_start(int phase) const {
    const int full_rounds = window_.width / period_, rest = window_.width % period_;
    return phase * (words_ + (full_rounds - 1) * tap_words_) + min(phase, rest) * tap_words_;
  }
  void build_phase(const int8_t* row, int channel, int first_x, int count, uint32_t* to) const;

  const Conv& conv_;
  const Window& window_;
  DotProducts dots_;
  uint32_t* buffers_[2];
  int period_, tap_words_, phases_;
  uint32_t* memory_;
  int first_x_, words_, group_words_;
};

}  // namespace wp
