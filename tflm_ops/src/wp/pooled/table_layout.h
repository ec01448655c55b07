// The tiled kernel's tables: for a strip of one input row and a few channel groups, each pixel's
// dot product with each pool vector, as [pool entry][group][word]. With kKeptRows they hold as many
// input rows as a window has, as a ring: row y takes the groups of place y % height.
//
// A strip of 2 * words output pixels pairs pixel i with pixel i + words in the two lanes of a word.
// A step of one tap is then a step of whole words, and each tap reads one run of `words` words.
// With a stride, the input columns are sorted into phases so that this still holds.
//
// RowTables, DirectTables, CubeTables and ByteTables fill them. Each adds prepare(), build(row, y,
// first_group, groups), has_lanes(), step() and bias(): an entry is a dot product plus bias(), from
// 0 to 2 * bias().
#pragma once

#include "wp/conv.h"

namespace wp {

class TableLayout {
 public:
  static constexpr int kLeastWords = 1;
  static constexpr bool kHasCubes = false;

  TableLayout(const Conv& conv, const Window& window, int words) : conv_(conv), window_(window) {
    const int divisor = greatest_common_divisor(window.stride_x, window.dilation_x);
    period_ = window.stride_x / divisor;
    tap_words_ = window.dilation_x / divisor;
    halo_words_ = (window.width / period_ - 1) * tap_words_;
    long_phases_ = window.width % period_;
    phases_ = min(period_, window.width);
    rows_ = min(window.height, conv.flags & kKeptRows ? UINT16_MAX : 1);
    start_strip(nullptr, 0, words);
  }

  // The size of the tables of the widest strip.
  int memory_words() const { return conv_.lut_columns() * entry_pitch(); }

  void start_strip(uint32_t* memory, int first_x, int words) {
    memory_ = memory;
    first_x_ = first_x;
    words_ = words;
    group_words_ = phase_start(phases_);
  }

  int rows() const { return rows_; }
  int row_words() const { return conv_.tile_groups * group_words_; }
  int entry_pitch() const { return rows_ * row_words(); }  // in words
  int group_pitch() const { return group_words_; }
  int word_pitch() const { return 1; }
  int tap_word(int tap) const { return phase_start(tap % period_) + tap / period_ * tap_words_; }

  // What real zeros give for each pool entry, where that is not bias().
  const uint8_t* zero_entries() const { return nullptr; }

 protected:
  // Taps kx and kx + period_ read the same phase, tap_words_ words apart.
  int phase_start(int phase) const {
    return phase * (words_ + halo_words_) + min(phase, long_phases_) * tap_words_;
  }
  int phase_words(int phase) const {
    return words_ + halo_words_ + (phase < long_phases_ ? tap_words_ : 0);
  }

  const Conv& conv_;
  const Window& window_;
  int period_, tap_words_, phases_, rows_;
  int halo_words_, long_phases_;  // past the strip in each phase, and how many have one tap more
  uint32_t* memory_;
  int first_x_, words_, group_words_;

 private:
  static int greatest_common_divisor(int a, int b) {
    return b ? greatest_common_divisor(b, a % b) : a;
  }
};

}  // namespace wp
