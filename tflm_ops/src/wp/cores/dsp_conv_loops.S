// dsp_conv.h in assembly.
#include "wp/cores/dsp_conv.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_macros.h"
needs armv7e-m

// ---- wp_spread_pixels ----
// r0 walks the first pixel, and r12 the patches. r8 and r9 sum the values of each pixel.

.macro spread shift
  eor r4, #0x80808080
  eor r5, #0x80808080
  .ifnb \shift
  lsrs r4, \shift
  lsrs r5, \shift
  .endif
  usada8 r8, r4, lr, r8
  uxtb16 r10, r4, ror #8
  usada8 r9, r5, lr, r9
  uxtb16 r11, r5, ror #8
  uxtb16 r4, r4
  uxtb16 r5, r5
  stm r12!, {r4, r5, r10, r11}
.endm

function wp_spread_pixels
  ldr r12, [sp, #36]
  mov lr, #0
  negs r6, r3
  and r6, #3
  lsls r6, #3                     // the last word ends with the last value, and is shifted down
  subs r3, #4
  add r7, r0, r3
0:
  subs r2, #2
  it lt
  movlt r1, #0
  push {r12}
  add r12, #8
  mov r8, lr
  mov r9, lr
  cmp r0, r7
  bhs 2f
1:
  ldr r5, [r0, r1]
  ldr r4, [r0], #4
  spread
  cmp r0, r7
  blo 1b
2:
  ldr r5, [r7, r1]
  ldr r4, [r7]
  spread r6
  pop {r4}
  sub r8, lr, r8, lsl #7          // which takes off the 128 in each weight
  sub r9, lr, r9, lsl #7
  str r8, [r4]
  str r9, [r4, #4]
  add r7, r7, r1, lsl #1
  subs r0, r7, r3
  cmp r2, #0
  bgt 0b
  pop {r4-r11, pc}

// ---- wp_multiply_block ----
// A halfword holds two filters' weights, as 256 * odd + even + 128. SMLAD takes it as it is, and
// again once SXTB16 has left only the odd one. The even filter's sum is then the first less 256
// times the second. That is 15 cycles for 16 products, with four registers for the operands.
//
// r6-r9 sum one pixel, and r10-r12 and lr the other. r4 walks the weights and r5 the patches.

.equ PASS_BYTES, 8 * WP_PASS_STEPS

.equ LINES, 0                     // of this four
.equ FIRST_STEP, 48               // its weights
.equ OUTPUT, 56
.equ LAST_PASS, 60                // of the weights; one less unless the results are rectified
.equ ENTRY, 64
.equ TO_ENTRY, 68                 // from the patches' last pass to the next pair's first
.equ FIRST_PASS, 72               // of the weights
.equ LAST_PAIR, 76                // the last pass of all the patches
.equ JOB, 80                      // with its patches less a pass, and for its steps where they end
.equ PITCH, JOB + 44
.equ RESULTS, JOB + 48
.equ ZERO_POINT, JOB + 52
.equ FRAME, JOB + 56

.macro step at
  ldr r2, [r4, #\at]
  ldr r3, [r4, #\at + 4]
  ldr r0, [r5, #\at]
  ldr r1, [r5, #\at + 4]
  smlad r6, r0, r2, r6
  smlad r10, r1, r2, r10
  sxtb16 r2, r2, ror #8
  smlad r8, r0, r3, r8
  smlad r12, r1, r3, r12
  sxtb16 r3, r3, ror #8
  smlad r7, r0, r2, r7
  smlad r11, r1, r2, r11
  smlad r9, r0, r3, r9
  smlad lr, r1, r3, lr
.endm

.macro part even, odd
  sub \even, \even, \odd, lsl #8
.endm

.macro add_dip dip, sums:vararg
  .irp sum, \sums
  cmp \sum, r4
  it ge
  addge \sum, \dip
  .endr
.endm

.macro store_pixel to, sums:vararg
  .set filter, 0
  .irp sum, \sums
  ssat \sum, #8, \sum, asr #16
  strb \sum, [\to, #filter]
  .set filter, filter + 1
  .endr
.endm

function wp_multiply_block
  ldrd r1, r2, [r0, #48]
  push {r1, r2}
  ldm r0, {r0-r11}
  add r9, r7, r9, lsl #3
  sub r8, #PASS_BYTES
  push {r0-r11}
  ldr r1, [sp, #RESULTS - JOB]
  sub r0, r9, #PASS_BYTES
  cmp r1, #1
  it ne
  subne r0, #1
  adr r1, 1f + 1
  mov.w r2, #(2f - 1f) / WP_PASS_STEPS
  mla r1, r2, r10, r1
  lsl r10, #3
  rsb r2, r10, #PASS_BYTES + 16
  sub r3, r7, r10
  adds r3, #8
  sub r4, r7, #PASS_BYTES
  push {r0-r4}
  sub sp, #LAST_PASS
  b 6f
3:
  adds r4, #PASS_BYTES
  adds r5, #PASS_BYTES
1:
  .set at, 0
  .rept WP_PASS_STEPS
  step at
  .set at, at + 8
  .endr
2:
  ldr r0, [sp, #LAST_PASS]
  cmp r4, r0
  blo 3b
  ldr r0, [sp, #LINES]
  ldr r1, [sp, #LINES + 4]
  ldr r2, [sp, #LINES + 12]
  ldr r3, [sp, #LINES + 16]
  ldr r4, [sp, #LINES + 24]
  part r6, r7
  part r10, r11
  mla r6, r6, r0, r1
  part r8, r9
  mla r10, r10, r0, r1
  part r12, lr
  mla r7, r7, r2, r3
  mla r11, r11, r2, r3
  ldr r1, [sp, #LINES + 28]
  ldr r2, [sp, #LINES + 36]
  ldr r3, [sp, #LINES + 40]
  ldr r0, [sp, #OUTPUT]
  mla r8, r8, r4, r1
  mla r12, r12, r4, r1
  ldr r1, [sp, #PITCH]
  mla r9, r9, r2, r3
  mla lr, lr, r2, r3
  bhi 7f                          // on the flags of the last comparison
4:
  adds r2, r0, r1
  store_pixel r0, r6, r7, r8, r9
  store_pixel r2, r10, r11, r12, lr
5:
  add r2, r1
10:                               // the next pair of pixels, and its first step
  str r2, [sp, #OUTPUT]
  ldr r6, [r5, #PASS_BYTES]
  ldr r10, [r5, #PASS_BYTES + 4]
  ldr r0, [r5, #PASS_BYTES + 8]
  ldr r1, [r5, #PASS_BYTES + 12]
  ldr r8, [sp, #LAST_PAIR]
  ldr r7, [sp, #TO_ENTRY]
  ldr r4, [sp, #FIRST_PASS]
  ldr r2, [sp, #FIRST_STEP]
  ldr r3, [sp, #FIRST_STEP + 4]
  cmp r5, r8
  beq 6f
  add r5, r7
  smlad r8, r0, r3, r6
  smlad r6, r0, r2, r6
  smlad r12, r1, r3, r10
  sxtb16 r3, r3, ror #8
  smlad r10, r1, r2, r10
  sxtb16 r2, r2, ror #8
  smuad r9, r0, r3
  smuad lr, r1, r3
  smuad r7, r0, r2
  smuad r11, r1, r2
  ldr pc, [sp, #ENTRY]
7:                                // results that are not rectified
  ldr r3, [sp, #RESULTS]
  ldr r4, [sp, #ZERO_POINT]
  cbz r3, 8f
  ldr r2, [sp, #LINES + 8]
  ldr r3, [sp, #LINES + 20]
  add_dip r2, r6, r10
  add_dip r3, r7, r11
  ldr r2, [sp, #LINES + 32]
  ldr r3, [sp, #LINES + 44]
  add_dip r2, r8, r12
  add_dip r3, r9, lr
  b 4b
8:
  adds r2, r0, r1
  stm r0!, {r6-r9}
  stm r2, {r10-r12, lr}
  b 5b
6:                                // the next four, whose weights go to RAM, in the patches' order
  add r0, sp, #JOB
  ldm r0, {r1-r10}
  cmp r3, r6
  beq 9f
  sub r1, r1, r5, lsl #1
  adds r6, r1, r2
  movs r2, r5
  subs r3, #48
  subs r4, r4, r7
  stm r0!, {r1-r4}
  mov r0, r8
0:
  ldm r1!, {r2, r5}
  ldm r6!, {r7, r11}
  pkhtb r12, r5, r2, asr #16
  pkhbt r2, r2, r5, lsl #16
  pkhtb lr, r11, r7, asr #16
  pkhbt r7, r7, r11, lsl #16
  .irp word, r2, r7, r12, lr
  eor \word, #0x80008000
  .endr
  stm r0!, {r2, r7, r12, lr}
  cmp r0, r10
  bne 0b
  mov r5, r9
  ldm r8, {r12, lr}
  ldm r3!, {r0-r2, r6-r8}
  stm sp, {r0-r2, r6-r8}
  ldm r3, {r0-r2, r6-r8}
  add r3, sp, #LINES + 24
  stm r3, {r0-r2, r6-r8, r12, lr}
  mov r2, r4
  b 10b
9:
  return FRAME
#endif
