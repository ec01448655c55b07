// The parts of requantizing by short factors that differ from core to core.
#pragma once

#include "wp/loops.h"
#include "wp/memory.h"

namespace wp {
namespace portable {

// A core with vectors takes some of a pixel's filters, and moves on past them.
template <typename AnyLine>
WP_INLINE void requantize_fours(const FilterSpan&, const FilterScales&, int&, const uint32_t*&,
                                int8_t*&) {}

// One filter's pairs, which it clears.
template <typename AnyLine, int kPairs>
WP_INLINE void run_line(const AnyLine& line, PairSum* sums, int8_t* to, int pitch) {
  WP_UNROLL(8)
  for (int i = 0; i < kPairs; ++i, ++sums, to = opaque(to + pitch)) {
    const PairSum pair = *sums;
    sums->both = 0, sums->high = 0;
    to[kPairs * pitch] = line(pair.high);
    to[0] = line(pair.low());
  }
}

}  // namespace portable

namespace thumb1 {

// With eight registers, one filter's pixels need a loop of their own, and one lane at a time.
template <typename AnyLine, int kPairs>
__attribute__((noinline, flatten)) void run_line(const AnyLine& given, PairSum* sums, int8_t* to,
                                                 int pitch) {
  const AnyLine line = given;
  WP_UNROLL_INTO_REGISTERS(8)
  for (int i = 0; i < kPairs; ++i, to = opaque(to + pitch)) *to = line(sums[i].low());
  WP_UNROLL_INTO_REGISTERS(8)
  for (int i = 0; i < kPairs; ++i, to = opaque(to + pitch)) *to = line(sums[i].high);
  const uint32_t zero = opaque(0);
  WP_UNROLL_INTO_REGISTERS(8)
  for (int i = 0; i < kPairs; ++i) sums[i].both = zero, sums[i].high = zero;
}

}  // namespace thumb1
}  // namespace wp

#ifdef WP_HELIUM
#include "wp/cores/helium_lines.h"
#endif
