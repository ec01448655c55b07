// What one Thumb instruction costs, by a core's table of timings.
#pragma once

#include <cstdint>

constexpr int kSp = 13, kPc = 15;

inline unsigned field(unsigned word, int high, int low) {
  return word >> low & ((2u << (high - low)) - 1);
}

// The fields of wp_convert.targets.descriptions.Timing, in its order.
struct CoreTimings {
  int load, store, indexed_store, load_of_pc, call;
  int multiply_add, long_multiply, long_multiply_add, divide;
  int is_pipelined, folds_it, is_dual_issue;
};

// Reads `count` items of `size` bytes, from base + (index << shift) + offset on.
struct Load {
  uint8_t count = 0, size = 4, base = 0;
  int16_t offset = 0;
  int8_t index = -1;
  uint8_t shift = 0;
};

struct Timing {
  Load load;
  uint8_t bytes = 0;  // 0 until decoded
  uint8_t cycles = 1;
  uint8_t it_length = 0;
  bool late_target = false;    // if it branches, the target is not known at decode
  bool overlaps_load = false;  // its address phase can hide in the data phase of a load before it
  bool hides_next = false;     // it is such a load
  uint16_t computes = 0;       // masks of registers
  uint16_t loads = 0;
  uint16_t addresses_with = 0;
};

Timing decode(const CoreTimings& core, uint16_t first, uint16_t second);
