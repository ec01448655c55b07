// wp/int8/depthwise_loops.h for cores with the DSP instructions. There every multiply takes one
// cycle, even one that has a result of 64 bits.
#include "wp/int8/depthwise_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_depthwise_macros.h"
needs armv7e-m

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

// ---- wp_filter_windows ----
// Two taps' words are transposed, so that one SMLAD serves both. Their weights wait on the stack in
// that form. r5 walks the input, whose taps are r6 and lr apart, and r7 the output. r8-r11 sum.

.equ WINDOW_LINES, 72             // after the weights
.equ TO_NEXT_WINDOW, 104          // from its last column
.equ OUTPUT_STEP, 108
.equ RUN_END, 112
.equ RUN, 116                     // its input and its output, and the rest of the job
.equ WINDOWS_FRAME, RUN + 32

.macro push_two_taps first, second
  ldr r2, [r0, #4 * \first]
  ldr r4, [r0, #4 * \second]
  pkhbt r3, r2, r4, lsl #16
  pkhtb r5, r4, r2, asr #16
  sxtb16 r2, r3
  sxtb16 r3, r3, ror #8
  sxtb16 r4, r5
  sxtb16 r5, r5, ror #8
  push {r2-r5}
.endm

.macro add_two_channels_twice first, second, word, starts
  sxtab16 r0, r12, \word
  .if \starts
  smuad \first, r0, r2
  sxtab16 \word, r12, \word, ror #8
  smuad \second, \word, r3
  .else
  smlad \first, r0, r2, \first
  sxtab16 \word, r12, \word, ror #8
  smlad \second, \word, r3, \second
  .endif
.endm

// Of r0 and r1. The third two also move r5 on to the last column.
.macro add_two_taps weights
  ldr r2, [sp, #\weights]
  ldr r3, [sp, #\weights + 4]
  .if \weights == 32
  add r5, lr
  .endif
  pkhbt r4, r0, r1, lsl #16
  pkhtb r1, r1, r0, asr #16
  add_two_channels_twice r8, r9, r4, (\weights==0)
  ldr r2, [sp, #\weights + 8]
  ldr r3, [sp, #\weights + 12]
  add_two_channels_twice r10, r11, r1, (\weights==0)
.endm

function wp_filter_windows
  ldm r0, {r0-r11}
  push {r4-r11}
  mov lr, r3
  sub r6, r6, r3, lsl #1
  push {r6, r8, r9}
  mov r12, r2
  ldm r1, {r1-r8}
  push {r1-r8}
  ldr r3, [r0, #4 * 2]
  sxtb16 r2, r3
  sxtb16 r3, r3, ror #8
  push {r2, r3}
  push_two_taps 5, 8
  push_two_taps 4, 7
  push_two_taps 6, 1
  push_two_taps 0, 3
  mov r6, r12
  mov r12, #0x00800080
0:
  add r0, sp, #RUN
  ldm r0, {r5, r7-r11}
  ldrd r3, r4, [r0, #24]
  adds r1, r5, r9
  add r2, r7, r11
  stm r0!, {r1, r2}
  subs r4, #1
  blo 2f
  str r4, [sp, #RUN + 28]
  mla r3, r3, r10, r7
  str r3, [sp, #RUN_END]
1:
  ldr r0, [r5]
  ldr r1, [r5, r6]
  add_two_taps 0
  ldr r0, [r5, r6, lsl #1]
  ldr r1, [r5, lr]
  add_two_taps 16
  ldr r0, [r5, lr, lsl #1]
  ldr r2, [sp, #64]
  ldr r3, [sp, #68]
  add r5, lr
  sxtab16 r1, r12, r0
  smlabb r8, r1, r2, r8
  sxtab16 r0, r12, r0, ror #8
  smlatt r10, r1, r2, r10
  smlabb r9, r0, r3, r9
  smlatt r11, r0, r3, r11
  ldr r0, [r5, r6]
  ldr r1, [r5, r6, lsl #1]
  add_two_taps 32
  ldr r0, [r5, r6]
  ldr r1, [r5, r6, lsl #1]
  add_two_taps 48
  ldr r0, [sp, #WINDOW_LINES]
  ldr r1, [sp, #WINDOW_LINES + 4]
  ldr r2, [sp, #WINDOW_LINES + 8]
  ldr r3, [sp, #WINDOW_LINES + 12]
  ldr r4, [sp, #TO_NEXT_WINDOW]
  mla r8, r8, r0, r1
  add r5, r4
  mla r9, r9, r2, r3
  ldr r0, [sp, #WINDOW_LINES + 16]
  ldr r1, [sp, #WINDOW_LINES + 20]
  ldr r2, [sp, #WINDOW_LINES + 24]
  ldr r3, [sp, #WINDOW_LINES + 28]
  ldr r4, [sp, #OUTPUT_STEP]
  ssat r8, #8, r8, asr #16
  mla r10, r10, r0, r1
  ssat r9, #8, r9, asr #16
  mla r11, r11, r2, r3
  ldr r0, [sp, #RUN_END]
  strb r8, [r7]
  ssat r10, #8, r10, asr #16
  strb r9, [r7, #1]
  ssat r11, #8, r11, asr #16
  strb r10, [r7, #2]
  strb r11, [r7, #3]
  add r7, r4
  cmp r7, r0
  bne 1b
  b 0b
2:
  return WINDOWS_FRAME
#endif
