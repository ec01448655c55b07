// wp_gather_bytes* of wp/inner_loops.h, for the Cortex-M3 and later.
//
// r4 walks the indices and r5 the columns. The loop has 30 runs, and a filter enters it so as to end
// with the last. A run's words are added while the next run's address is on its way, and after
// every fifth the lanes are emptied into wider ones.
#include "wp/inner_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_THUMB2
#define WP_SUFFIX _thumb2
#include "wp/cores/thumb2_macros.h"
needs armv7-m

.equ BODY, 30
.equ WORD_PITCH, 4 * WP_BYTE_ENTRIES

// The stack.
.equ INDICES, 0                   // these two less the runs that are skipped on entering
.equ COLUMNS, 4
.equ ENTRY, 8
.equ COLUMNS_END, 12
.equ SUMS, 16
.equ FACTOR, 20
.equ SUMS_END, 24
.equ INDEX_PITCH, 28
.equ TERM_INDICES, 32
.equ COEFFICIENTS, 36
.equ TERM_PITCH, 40
.equ FIRST_SUMS, 44
.equ FRAME, 48

// With two words, five runs are summed in r6 and r7. Then r8 and r9 take them whole, and r10 and r11
// their odd lanes, so that the even ones follow by a subtraction.
.macro take_lanes
  add r8, r6
  add r9, r7
  and r0, r6, #0xFF00FF00
  and r1, r7, #0xFF00FF00
.endm

.macro add_odd_lanes
  add r10, r10, r0, lsr #8
  add r11, r11, r1, lsr #8
.endm

.macro run2 run, at
  .if \run % 5 == 1
  add_odd_lanes
  .else
  add r6, r0
  add r7, r1
  .endif
  .if \run % 5 == 0
  take_lanes
  ldr r6, [r3, #\at]
  ldr r7, [r3, #\at + WORD_PITCH]
  .else
  ldr r0, [r3, #\at]
  ldr r1, [r3, #\at + WORD_PITCH]
  .endif
.endm

// Four words leave no registers for that. Their lanes keep their low nibbles in r6-r9, and hand the
// high ones to r10-r12 and lr, which can take those of 80 runs.
.macro empty_lanes low, high
  and r0, \low, #0xF0F0F0F0
  subs \low, r0
  add \high, \high, r0, lsr #4
.endm

.macro run4 run
  add r6, r0
  .if \run % 5 == 0
  empty_lanes r6, r10
  empty_lanes r7, r11
  empty_lanes r8, r12
  empty_lanes r9, lr
  .endif
  ldr r0, [r3, #WORD_PITCH]
  ldr r1, [r3, #2 * WORD_PITCH]
  ldr r2, [r3, #3 * WORD_PITCH]
  add r7, r0
  add r8, r1
  add r9, r2
  ldr r0, [r3]
.endm

// Adds two words of 16-bit lanes to pairs `pair` and `pair` + 1 of the sums at r5, times r4 if scaled.
.macro flush first, second, pair, scaled
  ldr r0, [r5, #8 * \pair]
  ldr r1, [r5, #8 * \pair + 4]
  ldr r2, [r5, #8 * \pair + 8]
  ldr r3, [r5, #8 * \pair + 12]
  .if \scaled
  add_scaled r0, r1, \first, r4
  add_scaled r2, r3, \second, r4
  .else
  add_pair r0, r1, \first
  add_pair r2, r3, \second
  .endif
  str r0, [r5, #8 * \pair]
  str r1, [r5, #8 * \pair + 4]
  str r2, [r5, #8 * \pair + 8]
  str r3, [r5, #8 * \pair + 12]
.endm

// Leaves the even lanes in `low` and the odd ones in `high`.
.macro join_nibbles low, high
  and r0, \low, #0xFF00FF00
  and r1, \high, #0x00FF00FF
  subs \low, r0
  sub \high, r1
  add \low, \low, r1, lsl #4
  lsrs r0, #8
  add \high, r0, \high, lsr #4
.endm

.macro flush_all words, scaled
  .if \words == 2
  flush r8, r9, 0, \scaled
  flush r10, r11, 2, \scaled
  .else
  flush r6, r7, 0, \scaled
  flush r8, r9, 2, \scaled
  flush r10, r11, 4, \scaled
  flush r12, lr, 6, \scaled
  .endif
.endm

// The runs of `taps` taps are a word apart, so one column serves them.
.macro gather_bytes name, words, taps
function \name
  sub sp, #FRAME
  ldm r0!, {r4-r12}
  ldr r0, [r0]
  mla r8, r8, r7, r6
  add r1, r0, r9, lsl #2
  rsb r9, #WP_MAX_BYTE2_RUNS      // a multiple of the body; how many runs to skip
  movs r2, #BODY
  udiv r3, r9, r2
  mls r9, r3, r2, r9
  adr r2, 9f
  ldrh r3, [r2, r9, lsl #1]
  sub r2, r3
  sub r4, r9
  sub r0, r0, r9, lsl #2
  ldrb r3, [r12]
  strd r4, r0, [sp, #INDICES]
  strd r2, r1, [sp, #ENTRY]
  strd r6, r3, [sp, #SUMS]
  strd r8, r5, [sp, #SUMS_END]
  strd r4, r12, [sp, #TERM_INDICES]
  strd r11, r6, [sp, #TERM_PITCH]
0:
  ldr r5, [sp, #COLUMNS]
  ldr r2, [sp, #ENTRY]
  movs r0, #0
  .if \words == 2
  .irp sum, r1, r6, r7, r8, r9, r10, r11
  mov \sum, r0
  .endr
  .else
  .irp sum, r6, r7, r8, r9, r10, r11, r12, lr
  mov \sum, r0
  .endr
  .endif
  bx r2
  .irp run, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29
.L\name\()_\run:
  ldrb r2, [r4, #\run]
  .if \words == 4
  ldr r3, [r5, #4 * \run]
  add r3, r3, r2, lsl #2
  run4 \run
  .else
  .if \run % \taps == 0
  ldr r12, [r5, #4 * \run]
  .endif
  add r3, r12, r2, lsl #2
  run2 \run, (\run % \taps * WORD_PITCH)
  .endif
  .endr
  ldr r2, [sp, #COLUMNS_END]
  adds r5, #4 * BODY
  adds r4, #BODY
  cmp r5, r2
  bne .L\name\()_0
  add r6, r0
  .if \words == 2
  add r7, r1
  take_lanes
  add_odd_lanes
  sub r8, r8, r10, lsl #8
  sub r9, r9, r11, lsl #8
  .else
  join_nibbles r6, r10
  join_nibbles r7, r11
  join_nibbles r8, r12
  join_nibbles r9, lr
  .endif
  ldr r5, [sp, #SUMS]
  ldr r4, [sp, #FACTOR]
  cmp r4, #1
  bne 5f
  flush_all \words, 0
4:
  ldr r4, [sp, #INDICES]
  ldr r1, [sp, #INDEX_PITCH]
  ldr r0, [sp, #SUMS_END]
  adds r5, #16 * \words
  add r4, r1
  str r5, [sp, #SUMS]
  str r4, [sp, #INDICES]
  cmp r5, r0
  bne 0b
  add r0, sp, #TERM_INDICES       // again for the next term, if there is one
  ldm r0, {r4-r7}
  ldrb r2, [r5, #1]!
  add r4, r6
  stm r0, {r4, r5}
  str r4, [sp, #INDICES]
  strd r7, r2, [sp, #SUMS]
  cmp r2, #0
  bne 0b
  return FRAME
5:
  flush_all \words, 1
  b 4b
  .balign 4
9:                                // how far back each run starts
  .irp run, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29
  .hword 9b - .L\name\()_\run - 1
  .endr
.endm

gather_bytes wp_gather_bytes2, 2, 1
gather_bytes wp_gather_byte_triples2, 2, 3
gather_bytes wp_gather_bytes4, 4, 1
#endif
