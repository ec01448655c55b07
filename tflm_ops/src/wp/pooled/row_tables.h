// Tables for any pool, from the LUT's rows for each bit plane.
#pragma once

#include "wp/pooled/dot_products.h"
#include "wp/pooled/table_layout.h"

namespace wp {

class RowTables : public TableLayout {
 public:
  RowTables(const Conv& conv, const Window& window, Scratch& scratch);

  void prepare() { dots_.prepare(); }
  void build(const int8_t* row, int y, int first_group, int groups) const;

  bool has_lanes() const { return dots_.has_lanes(); }
  int step() const { return dots_.step(); }
  uint32_t bias() const { return dots_.bias(); }

 private:
  void build_phase(const int8_t* row, int channel, int first_x, int count, uint32_t* to) const;

  DotProducts dots_;
  uint32_t* buffers_[2];
};

}  // namespace wp
