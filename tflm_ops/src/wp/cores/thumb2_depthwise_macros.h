// wp/int8/depthwise_loops.h in Thumb-2, but for how it multiplies: start_sums, add_two_products,
// part_lanes and add_four_channels. For the assembler only. Loads come in unbroken rows, where all
// but the first take one cycle.
// clang-format off
#include "wp/cores/thumb2_macros.h"

// ---- wp_pack_pairs ----
// r4 and r5 walk the two rows, by r6 and r7. The job is copied to the stack, where `top` and `to`
// move on with each row.

.equ ROW, 28
.equ BOTTOM, 32
.equ TO, 36
.equ TO_PITCH, 40
.equ PACK_JOB_BYTES, 44

.macro find_row from, step, row
  mla \from, \row, r1, r0
  mov \step, r8
  cmp \row, r2
  itt hs
  movhs \from, r9
  movhs \step, #0
.endm

.macro pack_pairs lane_bits
function wp_pack_pairs
  ldm r0, {r0-r10}
  push {r0-r10}
  mov r12, r9
0:
  ldm sp, {r0-r3, r8-r11}
  add lr, r12, r10
  add r3, r11
  find_row r4, r6, r11
  find_row r5, r7, r3
1:
  ldrsb r0, [r4]
  ldrsb r1, [r4, #1]
  ldrsb r2, [r4, #2]
  ldrsb r3, [r4, #3]
  ldrsb r8, [r5]
  ldrsb r9, [r5, #1]
  ldrsb r10, [r5, #2]
  ldrsb r11, [r5, #3]
  add r4, r6
  add r5, r7
  add r0, r0, r8, lsl #\lane_bits
  add r1, r1, r9, lsl #\lane_bits
  add r2, r2, r10, lsl #\lane_bits
  add r3, r3, r11, lsl #\lane_bits
  str r1, [r12, #4]
  str r2, [r12, #8]
  str r3, [r12, #12]
  str r0, [r12], #16
  cmp r12, lr
  bne 1b
  ldr r0, [sp, #ROW]
  ldr r1, [sp, #BOTTOM]
  ldr r12, [sp, #TO]
  ldr r2, [sp, #TO_PITCH]
  adds r0, #1
  add r12, r2
  str r0, [sp, #ROW]
  str r12, [sp, #TO]
  cmp r0, r1
  bne 0b
  return PACK_JOB_BYTES
.endm

// ---- wp_filter_*pairs ----
// Two positions at a time, so that each weight and offset serves four pixels. Their corners are r4
// and r5, and their sums r6-r9. r10 points at the weights and r11 at the taps. A window of 3x3 is the
// first tap and one round, 5x5 three rounds and 7x7 six. The job is copied to the stack.

.equ POSITIONS, 0
.equ DIP, 24
.equ POSITIONS_END, 28
.equ WORDS, 32
.equ WEIGHTS, 36
.equ TAPS, 40
.equ PAIRS_JOB_BYTES, 44

// r3 holds the factor and r4 the offset, and unless rectified r5 the zero point and r12 the dip.
.macro requantize sum, rectified
  mla \sum, \sum, r3, r4
  .if !\rectified
  bic lr, r12, \sum, asr #31
  add \sum, r5
  add \sum, lr
  .endif
  ssat \sum, #8, \sum, asr #16
.endm

.macro filter_pairs name, rectified
function \name
  ldm r0, {r0-r10}
  push {r0-r10}
  mov r11, r10
  mov r10, r9
  mov r2, r8
0:
  ldr r4, [r0]
  ldr r5, [r0, #8]
  ldrsb r0, [r10]
  ldr r1, [r4, r2]
  ldr r3, [r5, r2]
  add r4, r2
  add r5, r2
  start_sums r6, r7, r1
  start_sums r8, r9, r3
1:
  .irp k, 0, 2, 4, 6
  ldr r2, [r11, #4 * \k]
  ldr r3, [r11, #4 * \k + 4]
  ldrsb r0, [r10, #\k + 1]
  ldrsb lr, [r10, #\k + 2]
  ldr r1, [r4, r2]
  ldr r12, [r4, r3]
  ldr r2, [r5, r2]
  ldr r3, [r5, r3]
  add_two_products r6, r7, r1, r12
  add_two_products r8, r9, r2, r3
  .endr
  ldr r1, [r11, #4 * WP_ROUND_TAPS]
  ldr r0, [sp, #POSITIONS]
  cmp r1, #0
  bne 2f
  ldr r1, [sp, #4]
  ldr r2, [sp, #8]
  ldr r3, [sp, #12]
  ldr r4, [sp, #16]
  .if !\rectified
  ldr r5, [sp, #20]
  ldr r12, [sp, #DIP]
  .endif
  part_lanes r6, r7
  part_lanes r8, r9
  .irp sum, r6, r7, r8, r9
  requantize \sum, \rectified
  .endr
  ldr r4, [r0, #4]
  ldr r5, [r0, #12]
  ldr r3, [sp, #POSITIONS_END]
  strb r6, [r1, r4]
  ldr r10, [sp, #WEIGHTS]
  strb r7, [r2, r4]
  ldr r11, [sp, #TAPS]
  strb r9, [r2, r5]
  ldr r2, [sp, #WORDS]
  strb r8, [r1, r5]
  adds r0, #16
  str r0, [sp, #POSITIONS]
  cmp r0, r3
  bne 0b
  return PAIRS_JOB_BYTES
2:
  add r10, #WP_ROUND_TAPS
  add r11, #4 * WP_ROUND_TAPS
  b 1b
.endm

// ---- wp_filter_fours ----
// The taps are at r12, and unrolled: tap 0 starts the sums r6-r9, and the others follow, last first.
// r4 walks the input, r5 the weights, r10 the output and r11 the lines. The steps are on the stack.

.macro add_tap tap
  ldr.w r0, [r12, #8 * \tap]
  ldr.w r1, [r12, #8 * \tap + 4]
  ldr r0, [r4, r0]
  ldr r1, [r5, r1]
  eor r0, #0x80808080
  add_four_channels \tap
.endm

.macro filter_fours
function wp_filter_fours
  ldm r0!, {r1-r3, r6, r7}
  ldm r0!, {r4, r5, r10-r12}
  mla r7, r7, r3, r10
  push {r1-r3, r6, r7}            // the steps, and the end of the output
  adr lr, 2f + 1
  sub r12, #1
  mov.w r2, #(2f - 1f) / (WP_MAX_FEW_TAPS - 1)
  mls lr, r12, r2, lr
  mov r12, r0
0:
  add_tap 0
  bx lr
1:
  .irp tap, 8, 7, 6, 5, 4, 3, 2, 1
  add_tap \tap
  .endr
2:
  ldm r11, {r0-r3}
  mla r6, r6, r0, r1
  mla r7, r7, r2, r3
  ssat r6, #8, r6, asr #16
  ssat r7, #8, r7, asr #16
  strb r6, [r10]
  strb r7, [r10, #1]
  ldr r0, [r11, #16]
  ldr r1, [r11, #20]
  ldr r2, [r11, #24]
  ldr r3, [r11, #28]
  ldr r6, [sp]
  ldr r7, [sp, #4]
  mla r8, r8, r0, r1
  mla r9, r9, r2, r3
  ssat r8, #8, r8, asr #16
  ssat r9, #8, r9, asr #16
  ldr r0, [sp, #8]
  ldr r1, [sp, #12]
  ldr r2, [sp, #16]
  strb r8, [r10, #2]
  strb r9, [r10, #3]
  add r4, r6
  add r5, r7
  add r10, r0
  add r11, r1
  cmp r10, r2
  bne 0b
  return 20
.endm

.macro depthwise_loops lane_bits
  pack_pairs \lane_bits
  filter_pairs wp_filter_pairs, 0
  filter_pairs wp_filter_rectified_pairs, 1
  filter_fours
.endm
