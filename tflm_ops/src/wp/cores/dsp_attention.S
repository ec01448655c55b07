// The matrix product of attention_products.h, which also has it in C++.
//
// A halfword of the matrix is 256 times an odd row's value, plus the even row's. So one SMLAD takes
// it as it is, and a second takes the odd row's alone. The even row's sum is their difference.
//
// r4-r7 are those sums for the first vector, and r8-r11 for the second. The stack has the fields of
// a Product.
#include "wp/core.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
needs armv7e-m

.macro add_products rows, both, odd, other_both, other_odd
  smlad \both, \rows, r2, \both
  smlad \other_both, \rows, r3, \other_both
  sxtb16 \rows, \rows, ror #8
  smlad \odd, \rows, r2, \odd
  smlad \other_odd, \rows, r3, \other_odd
.endm

.macro finish_pair both, odd
  sub \both, \both, \odd, lsl #8
  smmulr \both, \both, r2
  smmulr \odd, \odd, r2
  pkhbt \both, \both, \odd, lsl #16
  str \both, [r3], #4
.endm

symbol wp_multiply_pair_dsp
  push {r4-r11, lr}
  ldm r1, {r1-r7}
  push {r1-r7}
1:
  ldr r1, [sp]
  ldr r4, [sp, #20]
  ldr r8, [sp, #24]
  movs r5, #0
  mov r6, r4
  movs r7, #0
  mov r9, r5
  mov r10, r8
  mov r11, r5
2:
.irp at, 0, 8, 16, 24             // loads in a row overlap, unless they write an address back
  ldr r2, [r1, #\at]
  ldr r3, [r1, #\at + 4]
  ldr r12, [r0, #\at]
  ldr lr, [r0, #\at + 4]
  add_products r12, r4, r5, r8, r9
  add_products lr, r6, r7, r10, r11
.endr
  ldr r2, [sp, #4]
  adds r0, #32
  adds r1, #32
  cmp r1, r2
  bne 2b
  ldr r3, [sp, #8]
  ldr r1, [sp, #12]
  ldr r2, [sp, #16]
  finish_pair r4, r5
  finish_pair r8, r9
  finish_pair r6, r7
  finish_pair r10, r11
  str r3, [sp, #8]
  cmp r3, r1
  bne 1b
  add sp, #28
  pop {r4-r11, pc}
#endif
