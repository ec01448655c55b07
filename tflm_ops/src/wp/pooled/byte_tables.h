// Direct tables for 4 activation bits or fewer, with four pixels to a word: lane k of word i is
// pixel i + k * words. They are stored as [group][word][pool entry], so an index is scaled by a
// shift.
//
// A channel's base words are its level and 15 less that, so an entry is from 0 to 45 and five fit a
// lane. The price is a bias that differs from entry to entry, which ZeroSums takes off.
#pragma once

#include "wp/pooled/direct_tables.h"

namespace wp {

class ByteTables : public SparseTables {
 public:
  static constexpr int kLeastWords = 4;  // of sums, which still hold two pixels each

  static bool suit(const Conv& conv) {
    return core::kHasByteLanes && conv.activation_bits <= 4 && conv.pool_size <= WP_BYTE_ENTRIES &&
           conv.strip_words >= kLeastWords;
  }

  ByteTables(const Conv& conv, const Window& window, Scratch& scratch);

  void prepare();
  void start_strip(uint32_t* memory, int first_x, int words) {
    TableLayout::start_strip(memory, first_x, words / 2);
  }
  void build(const int8_t* row, int y, int first_group, int groups) const;

  int memory_words() const { return WP_BYTE_ENTRIES * entry_pitch(); }
  int word_pitch() const { return WP_BYTE_ENTRIES; }
  uint32_t bias() const { return 0; }
  const uint8_t* zero_entries() const { return zero_entries_; }

 private:
  uint8_t* zero_entries_;
  int8_t* tile_padding_;  // real zeros, for all groups
};

// What each filter's indices add up to on pixels of real zeros, for each row of taps.
class ZeroSums {
 public:
  WP_INLINE ZeroSums(const Conv& conv, bool is_needed, Scratch& scratch)
      : conv_(conv),
        sums_(scratch.words(is_needed * conv.window.height * conv.tile_filters)),
        bias_(scratch.words(is_needed * conv.tile_filters)) {}

  void start(int first_filter, int filters);
  void add(int tap_y, const uint8_t* entries, const uint8_t* indices, int term_pitch, int runs);

  // The scales of the filters in hand, from 0, with their sums for this output row in the bias.
  FilterScales scales(const Window& window, int out_y, int step);

 private:
  const Conv& conv_;
  uint32_t *sums_, *bias_;
  int first_filter_ = 0, filters_ = 0;
  int first_tap_ = 0, end_tap_ = 0;  // the rows that `bias_` is for
};

}  // namespace wp
