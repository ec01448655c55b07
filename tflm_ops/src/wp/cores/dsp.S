// The loops that multiply, for cores with the DSP instructions. There every multiply takes one
// cycle, even one that adds two products, or that has a result of 64 bits.
#include "wp/int8/depthwise_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_depthwise_macros.h"
needs armv7e-m

// ---- wp_multiply_patches ----
// One SMLAD serves two weights of one pixel, and r6-r12 and lr hold the eight pixels' sums. r4 walks
// the weights and r5 the patches. A pass takes eight words of weights, and a filter enters the first
// so as to end with the last.

.equ PASS_WORDS, 8
.equ START, 0
.equ PATCHES, 4                   // less the words that are skipped on entering
.equ FIRST_PASS, 8
.equ PATCHES_END, 12
.equ TO_NEXT_FILTER, 16
.equ PRODUCTS, 20
.equ PRODUCTS_END, 24

.macro multiply_row at, weights, sums:vararg
  .set offset, \at
  .set count, 0
  .irp sum, \sums
  .set count, count + 1
  .endr
  ldr.w r0, [r5, #offset]
  ldr.w r1, [r5, #offset + 4]
  .if count == 3
  ldr.w r2, [r5, #offset + 8]
  .endif
  add_products \weights, \sums
.endm

.macro add_products weights, first, second, third
  smlad \first, r0, \weights, \first
  smlad \second, r1, \weights, \second
  .ifnb \third
  smlad \third, r2, \weights, \third
  .endif
.endm

.macro multiply_word word
  ldr.w r3, [r4, #4 * \word]
  ldr.w r0, [r5, #64 * \word]
  ldr.w r1, [r5, #64 * \word + 4]
  uxtb16 r2, r3
  add_products r2, r6, r7
  multiply_row (64 * \word + 8), r2, r8, r9
  multiply_row (64 * \word + 16), r2, r10, r11
  multiply_row (64 * \word + 24), r2, r12, lr
  uxtb16 r3, r3, ror #8
  multiply_row (64 * \word + 32), r3, r6, r7, r8
  multiply_row (64 * \word + 44), r3, r9, r10, r11
  multiply_row (64 * \word + 56), r3, r12, lr
.endm

function wp_multiply_patches
  ldm r0!, {r1, r4-r7}
  ldr r9, [r0, #32]               // the words of a filter
  add r3, r1, r9, lsl #6
  add r8, r5, r6, lsl #5
  mov r6, r5
  negs r5, r9
  and r5, #PASS_WORDS - 1         // how many are skipped
  sub r1, r1, r5, lsl #6
  sub r4, r4, r5, lsl #2
  adr r2, 1f + 1
  mov.w r10, #(2f - 1f) / PASS_WORDS
  mla r2, r5, r10, r2
  add r5, r9
  sub r5, r7, r5, lsl #2
  add r5, #4 * PASS_WORDS
  push {r0-r3, r5, r6, r8}
  sub r3, #64 * PASS_WORDS
  str r3, [sp, #PATCHES_END]      // where the last pass starts
0:
  ldr r0, [sp, #START]
  ldr r5, [sp, #PATCHES]
  ldr r2, [sp, #FIRST_PASS]
  ldm r0, {r6-r12, lr}
  bx r2
  .balign 4
3:
  add r5, #64 * PASS_WORDS
  add.w r4, r4, #4 * PASS_WORDS
1:
  .irp word, 0, 1, 2, 3, 4, 5, 6, 7
  multiply_word \word
  .endr
2:
  ldr r2, [sp, #PATCHES_END]
  ldr r0, [sp, #PRODUCTS]
  ldr r1, [sp, #PRODUCTS_END]
  ldr r3, [sp, #TO_NEXT_FILTER]
  cmp r5, r2
  bne 3b
  add r6, r6, r7, lsl #16         // as a PairSum has its pixels
  add r8, r8, r9, lsl #16
  add r10, r10, r11, lsl #16
  add r12, r12, lr, lsl #16
  stm r0!, {r6-r12, lr}
  str r0, [sp, #PRODUCTS]
  add r4, r3
  cmp r0, r1
  bne 0b
  return 28

// ---- Depthwise layers ----
// Lanes are WP_LONG_LANE_BITS apart, and one SMLAL adds both their products to 64 bits.

.macro start_sums both, high, word
  smull \both, \high, \word, r0
.endm

.macro add_two_products both, high, first, second
  smlal \both, \high, \first, r0
  smlal \both, \high, \second, lr
.endm

// The carry gives back what a negative lower lane has borrowed.
.macro part_lanes low, high
  lsrs lr, \low, #WP_LONG_LANE_BITS
  adc \high, lr, \high, lsl #32 - WP_LONG_LANE_BITS
  sbfx \low, \low, #0, #WP_LONG_LANE_BITS
.endm

.macro add_two_channels first, second, rotation, tap
  uxtb16 r2, r0, ror #\rotation
  sxtb16 r3, r1, ror #\rotation
  .if \tap
  smlabb \first, r2, r3, \first
  smlatt \second, r2, r3, \second
  .else
  smulbb \first, r2, r3
  smultt \second, r2, r3
  .endif
.endm

.macro add_four_channels tap
  add_two_channels r6, r8, 0, \tap
  add_two_channels r7, r9, 8, \tap
.endm

depthwise_loops WP_LONG_LANE_BITS
#endif
