// The loops that multiply, for cores with the DSP instructions. There every multiply takes one
// cycle, even one that adds two products, or that has a result of 64 bits.
#include "wp/int8/depthwise_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_depthwise_macros.h"
needs armv7e-m

// ---- wp_multiply_half ----
// One SMLAD serves two weights of one pixel. r6-r9 hold four pixels' sums for one filter, and r10-r12
// and lr those for the next. r4 walks the weights and r5 the patches. A pair of filters enters its
// first pass so as to end with the last.

#ifdef WP_COMPACT
.equ PASS_WORDS, 4
#else
.equ PASS_WORDS, 16
#endif
.equ FIRST_PASS, 0
.equ PATCHES, 4                   // less the words that are skipped on entering; then the start
.equ LAST_PASS, 24
.equ TO_NEXT_PAIR, 28
.equ RESULTS, 32
.equ RESULTS_END, 36
.equ FILTERS, 40
.equ OFFSETS, 44
.equ FACTORS, 48
.equ HALF_JOB_BYTES, 52

.macro multiply_two first, second, next_first, next_second
  smlad \first, r0, r2, \first
  smlad \second, r1, r2, \second
  smlad \next_first, r0, r3, \next_first
  smlad \next_second, r1, r3, \next_second
.endm

.macro store_pairs at, first, second, third, fourth
  add \first, \first, \second, lsl #16
  add \third, \third, \fourth, lsl #16
  str \first, [r0, #\at]
  str \second, [r0, #\at + 4]
  str \third, [r0, #\at + 8]
  str \fourth, [r0, #\at + 12]
.endm

.macro store_pixel to, first, second
  ssat \first, #8, \first, asr #16
  ssat \second, #8, \second, asr #16
  strb \first, [\to]
  strb \second, [\to, #1]
.endm

function wp_multiply_half
  ldm r0!, {r1, r4-r7, r9-r11}
  negs r2, r6
  and r2, #PASS_WORDS - 1         // how many words are skipped
  add r3, r1, r6, lsl #4
  sub r3, #16 * PASS_WORDS
  add r6, r2
  sub r5, r5, r6, lsl #2
  add r5, #4 * PASS_WORDS
  cmp r10, #0
  ite ne
  addne r8, r7, r9
  addeq r8, r7, r9, lsl #5
  push {r3, r5, r7-r11}
  ldm r0, {r6-r9}
  sub r4, r4, r2, lsl #2
  sub r5, r1, r2, lsl #4
  adr r0, 1f + 1
  mov.w r1, #(2f - 1f) / PASS_WORDS
  mla r0, r1, r2, r0
  push {r0, r5-r9}
  b 4f
0:
  ldm sp, {r0, r5-r9}
4:
  mov r10, r6
  mov r11, r7
  mov r12, r8
  mov lr, r9
  bx r0
  .balign 4
3:
  add r5, #16 * PASS_WORDS
  add.w r4, r4, #4 * PASS_WORDS
1:
  .set word, 0
  .rept PASS_WORDS
  ldr.w r3, [r4, #4 * word]
  ldr.w r0, [r5, #16 * word]
  ldr.w r1, [r5, #16 * word + 4]
  uxtb16 r2, r3
  uxtb16 r3, r3, ror #8
  multiply_two r6, r7, r10, r11
  ldr.w r0, [r5, #16 * word + 8]
  ldr.w r1, [r5, #16 * word + 12]
  multiply_two r8, r9, r12, lr
  .set word, word + 1
  .endr
2:
  ldr r1, [sp, #OFFSETS]
  ldr r3, [sp, #FACTORS]
  ldr r0, [sp, #LAST_PASS]
  ldr r2, [sp, #TO_NEXT_PAIR]
  cmp r5, r0
  bne 3b
  add r4, r2
  cmp r1, #0
  beq 5f
  ldr r0, [r1]
  ldr r2, [r3]
  ldr r5, [r1, #4]
  adds r1, #8
  str r1, [sp, #OFFSETS]
  .irp sum, r6, r7, r8, r9
  mla \sum, \sum, r2, r0
  .endr
  ldr r2, [r3, #4]
  ldr r0, [sp, #RESULTS]
  ldr r1, [sp, #FILTERS]
  adds r3, #8
  str r3, [sp, #FACTORS]
  .irp sum, r10, r11, r12, lr
  mla \sum, \sum, r2, r5
  .endr
  ldr r5, [sp, #RESULTS_END]
  add r2, r0, r1, lsl #2
  adds r3, r0, r1
  add r1, r2
  store_pixel r0, r6, r10
  store_pixel r2, r7, r11
  store_pixel r3, r8, r12
  store_pixel r1, r9, lr
  adds r0, #2
  str r0, [sp, #RESULTS]
  cmp r0, r5
  bne 0b
  return HALF_JOB_BYTES
5:
  ldr r0, [sp, #RESULTS]
  ldr r5, [sp, #RESULTS_END]
  store_pairs 0, r6, r7, r8, r9
  store_pairs 32, r10, r11, r12, lr
  adds r0, #64
  str r0, [sp, #RESULTS]
  cmp r0, r5
  blo 0b
  return HALF_JOB_BYTES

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
