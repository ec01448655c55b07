// What the Thumb-2 loops share. For the assembler only.
// clang-format off

// The size of unrolled code is loaded with mov.w. Clang refuses movs, whose own size would depend on
// labels that it has not yet placed.

// The file defines WP_SUFFIX, which tells its symbols from those of other cores.
.macro function name
symbol \name\()WP_SUFFIX
  push {r4-r11, lr}
.endm

.macro return frame
  add sp, #\frame
  pop {r4-r11, pc}
.endm

.macro add_pair both, high, word
  add \both, \word
  add \high, \high, \word, lsr #16
.endm

.macro add_scaled both, high, word, factor=r2
  mla \both, \word, \factor, \both
  lsrs \word, #16
  mla \high, \word, \factor, \high
.endm
