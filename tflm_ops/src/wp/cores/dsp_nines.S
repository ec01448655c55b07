// The inner loop of dsp_depthwise.cc: two rows and two columns of outputs at a time.
//
// For each column of taps, one of r6-r8 holds its upper two weights, and one of r9-r11 its lower two.
// r4 and r5 sum the upper and the lower output of one column, and r12 and lr those of the next. No
// register is left for a pointer, so the job is copied to the stack and moves on there.
#include "wp/core.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_macros.h"
needs armv7e-m

.equ ROW_WORDS, 0                 // the job comes first
.equ ROW_OUTPUT, 4
.equ WORDS_PITCH, 8
.equ OUTPUT_PITCH, 12
.equ OUTPUT_STEP, 16
.equ ROWS, 20
.equ COLUMNS, 24
.equ FACTOR, 28
.equ OFFSET, 32
.equ ZERO_POINT, 36
.equ DIP, 40
.equ WORDS, 44
.equ OUTPUT, 48
.equ TWOS_END, 52                 // in the words
.equ NINES_JOB_BYTES, 56

.macro start_upper upper, lower, word, weights
  smuad \upper, \word, \weights
  smultb \lower, \word, \weights
.endm

.macro add_upper upper, lower, word, weights
  smlad \upper, \word, \weights, \upper
  smlatb \lower, \word, \weights, \lower
.endm

.macro add_lower upper, lower, word, weights
  smlabt \upper, \word, \weights, \upper
  smlad \lower, \word, \weights, \lower
.endm

// Leaves the output in r2, and the way to its lower row in r3.
.macro requantize rectified, sums:vararg
  ldr r0, [sp, #FACTOR]
  ldr r1, [sp, #OFFSET]
  .if \rectified
  ldr r2, [sp, #OUTPUT]
  ldr r3, [sp, #OUTPUT_PITCH]
  .else
  ldr r2, [sp, #ZERO_POINT]
  ldr r3, [sp, #DIP]
  .endif
  .irp sum, \sums
  mla \sum, \sum, r0, r1
  .endr
  .irp sum, \sums
  .if !\rectified
  bic r0, r3, \sum, asr #31
  add \sum, r2
  add \sum, r0
  .endif
  ssat \sum, #8, \sum, asr #16
  .endr
  .if !\rectified
  ldr r2, [sp, #OUTPUT]
  ldr r3, [sp, #OUTPUT_PITCH]
  .endif
.endm

.macro filter_nines name, rectified
function \name
  sub sp, #NINES_JOB_BYTES - WORDS
  ldm r0, {r0-r11}
  push {r0-r10}
  mov lr, r11
  ldrsb r6, [lr]
  ldrsb r7, [lr, #1]
  ldrsb r8, [lr, #2]
  ldrsb r2, [lr, #3]
  ldrsb r3, [lr, #4]
  ldrsb r4, [lr, #5]
  ldrsb r9, [lr, #6]
  ldrsb r10, [lr, #7]
  ldrsb r11, [lr, #8]
  pkhbt r6, r6, r2, lsl #16
  pkhbt r7, r7, r3, lsl #16
  pkhbt r8, r8, r4, lsl #16
  pkhbt r9, r2, r9, lsl #16
  pkhbt r10, r3, r10, lsl #16
  pkhbt r11, r4, r11, lsl #16
  mov r3, r0
  ldr r4, [sp, #COLUMNS]
0:                                // r3 and r1 start a pair of rows, and r5 counts the rows left
  str r1, [sp, #OUTPUT]
  lsrs r4, #1
  add r0, r3, r4, lsl #5
  str r0, [sp, #TWOS_END]
  subs r5, #1
  it eq                           // a last row's lower outputs go where the upper ones then do
  streq r5, [sp, #OUTPUT_PITCH]
  cmp r4, #0
  beq 2f
1:
  ldr r2, [sp, #WORDS_PITCH]
  ldr r5, [r3]
  ldr r0, [r3, #16]
  ldr r1, [r3, #32]
  ldr lr, [r3, #48]
  add r4, r3, #32
  add r3, r2
  str r4, [sp, #WORDS]
  start_upper r4, r5, r5, r6
  start_upper r12, lr, lr, r8
  add_upper r4, r5, r0, r7
  add_upper r4, r5, r1, r8
  add_upper r12, lr, r0, r6
  add_upper r12, lr, r1, r7
  ldr r0, [r3]
  ldr r1, [r3, #16]
  ldr r2, [r3, #32]
  ldr r3, [r3, #48]
  add_lower r4, r5, r0, r9
  add_lower r4, r5, r1, r10
  add_lower r4, r5, r2, r11
  add_lower r12, lr, r1, r9
  add_lower r12, lr, r2, r10
  add_lower r12, lr, r3, r11
  requantize \rectified, r4, r5, r12, lr
  ldr r0, [sp, #OUTPUT_STEP]
  strb r5, [r2, r3]
  adds r1, r2, r0
  strb r4, [r2]
  ldr r4, [sp, #WORDS]
  ldr r5, [sp, #TWOS_END]
  strb lr, [r1, r3]
  strb r12, [r1]
  add r1, r0
  mov r3, r4
  str r1, [sp, #OUTPUT]
  cmp r3, r5
  bne 1b
2:
  ldr r4, [sp, #COLUMNS]
  ldr r12, [sp, #WORDS_PITCH]
  lsls r0, r4, #31
  beq 3f
  add lr, r3, r12
  ldr r5, [r3]
  ldr r0, [r3, #16]
  ldr r1, [r3, #32]
  ldr r2, [lr]
  ldr r3, [lr, #16]
  ldr lr, [lr, #32]
  start_upper r12, r5, r5, r6
  add_upper r12, r5, r0, r7
  add_upper r12, r5, r1, r8
  add_lower r12, r5, r2, r9
  add_lower r12, r5, r3, r10
  add_lower r12, r5, lr, r11
  requantize \rectified, r12, r5
  strb r5, [r2, r3]
  strb r12, [r2]
3:
  ldm sp, {r0-r3}
  ldr r5, [sp, #ROWS]
  add r1, r1, r3, lsl #1
  adds r3, r0, r2
  str r3, [sp, #ROW_WORDS]
  str r1, [sp, #ROW_OUTPUT]
  subs r5, #2
  str r5, [sp, #ROWS]
  bgt 0b
  return NINES_JOB_BYTES
.endm

filter_nines wp_filter_nines, 0
filter_nines wp_filter_rectified_nines, 1
#endif
