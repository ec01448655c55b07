// Tables for a sparse pool, whose vectors are three ±1s. They need no bit planes.
//
// Each channel gives two base words, with a pixel in each lane: kBaseBias plus its level, and
// kBaseBias minus it. An entry is the sum of three of those, already as the gathers read it.
#pragma once

#include "wp/inner_loops.h"
#include "wp/memory.h"
#include "wp/pooled/planes.h"
#include "wp/pooled/table_layout.h"

namespace wp {

// Reads from the LUT which three base words make pool vector `entry`, as offsets in bytes. Returns
// false if the vector is not sparse.
bool find_picks(const Conv& conv, int entry, uint8_t* picks);

// What DirectTables and ByteTables share.
class SparseTables : public TableLayout {
 public:
  SparseTables(const Conv& conv, const Window& window, int words, Scratch& scratch);

  void prepare();

  bool has_lanes() const { return true; }
  int step() const { return splitter_.step(); }

 protected:
  // From the base words, `most` words at a time. The pitches are in words.
  void add_rows(void (*add)(const WpAddRows*), int y, int groups, int most, int word_pitch,
                int entry_pitch) const;

  Splitter splitter_;
  int entries_;     // those that are no mirror
  int base_pitch_;  // base words for each word of the tables
  uint8_t* picks_;
  uint32_t* base_;
  int8_t* padding_;  // a group of real zeros
};

class DirectTables : public SparseTables {
 public:
  DirectTables(const Conv& conv, const Window& window, Scratch& scratch)
      : SparseTables(conv, window, conv.strip_words, scratch) {}

  void build(const int8_t* row, int y, int first_group, int groups) const;

  uint32_t bias() const { return 3 * WP_BASE_BIAS; }
};

}  // namespace wp
