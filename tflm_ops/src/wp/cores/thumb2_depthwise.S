// wp/int8/depthwise_loops.h for the Cortex-M3.
#include "wp/int8/depthwise_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_THUMB2
#define WP_SUFFIX _thumb2
#include "wp/cores/thumb2_depthwise_macros.h"
needs armv7-m

.macro start_sums both, high, word
  muls \word, r0
  add \both, \word, #WP_LANE_BIAS
  lsrs \high, \both, #16
.endm

.macro add_two_products both, high, first, second
  muls \first, r0
  mla \first, \second, lr, \first
  add \first, #WP_LANE_BIAS
  add_pair \both, \high, \first
.endm

.macro part_lanes both, high
  sub \both, \both, \high, lsl #16
.endm

.macro add_product sum, byte, tap
  ubfx r2, r0, #8 * \byte, #8
  sbfx r3, r1, #8 * \byte, #8
  .if \tap
  mla \sum, r2, r3, \sum
  .else
  mul \sum, r2, r3
  .endif
.endm

.macro add_four_channels tap
  add_product r6, 0, \tap
  add_product r7, 1, \tap
  add_product r8, 2, \tap
  add_product r9, 3, \tap
.endm

depthwise_loops 16
#endif
