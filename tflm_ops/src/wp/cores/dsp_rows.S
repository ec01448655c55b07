// The matrix product of rows.h, which also has it in C++.
//
// r4-r7 sum four rows, r8-r11 hold four weights of each, and r3 and r12 the four values that those
// multiply. The stack has the start of the vector, the addends, the sums and their end.
#include "wp/core.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
needs armv7e-m

.macro add_products sum, weights
  sxtb16 lr, \weights
  sxtb16 \weights, \weights, ror #8
  smlad \sum, lr, r3, \sum
  smlad \sum, \weights, r12, \sum
.endm

.macro all_rows words
1:
  movs r4, #0
  movs r5, #0
  movs r6, #0
  movs r7, #0
2:
.rept \words
  ldm r1!, {r3, r12}
  ldm r0!, {r8-r11}
  add_products r4, r8
  add_products r5, r9
  add_products r6, r10
  add_products r7, r11
.endr
  cmp r1, r2
  bne 2b
  ldm r0!, {r8-r11}               // the factors
  smmulr r4, r4, r8
  smmulr r5, r5, r9
  smmulr r6, r6, r10
  smmulr r7, r7, r11
.irp sum, r4, r5, r6, r7
  ssat \sum, #16, \sum
.endr
  pkhbt r4, r4, r5, lsl #16
  pkhbt r6, r6, r7, lsl #16
  ldm sp, {r1, r3, r5, r7}
  ldm r3!, {r8, r9}
  qadd16 r4, r4, r8
  qadd16 r6, r6, r9
  stm r5!, {r4, r6}
  strd r3, r5, [sp, #4]
  cmp r5, r7
  bne 1b
  add sp, #16
  pop {r4-r11, pc}
.endm

symbol wp_multiply_rows_dsp
  push {r4-r11, lr}
  ldrd r5, r7, [sp, #36]
  push {r1, r3, r5, r7}
  subs r3, r2, r1
  lsls r3, #27
  beq 3f
  all_rows 1
3:                                // the width is a multiple of 16
  all_rows 4
#endif
