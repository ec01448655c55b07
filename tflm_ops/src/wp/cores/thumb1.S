// Inner loops for the Cortex-M0+. Only r0-r7 load, shift and multiply, but any register takes an add,
// so accumulators are r8-r12 and lr before they are r6 and r7. LDM brings a word a cycle, where LDR
// takes two.
#include "wp/int8/depthwise_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_THUMB1
needs armv6-m

.macro function name, frame
symbol \name\()_thumb1
  push {r4-r7, lr}
  mov r4, r8
  mov r5, r9
  mov r6, r10
  mov r7, r11
  push {r4-r7}
  sub sp, #\frame
.endm

.macro return frame
  add sp, #\frame
  pop {r4-r7}
  mov r8, r4
  mov r9, r5
  mov r10, r6
  mov r11, r7
  pop {r4-r7, pc}
.endm

// Sets `to` to the address of the next label 2, less `count` times `bytes`. Clobbers `count`.
.macro entry_before_2 to, count, bytes
  movs \to, #\bytes
  muls \count, \to
  ldr \to, =2f + 1
  subs \to, \count
.endm

// ---- wp_add_rows* ----
// r0-r2 hold an entry's picks, r3 walks the base words, r4 the entry and r5 its mirror. The words are
// unrolled, and entered by a computed jump.

.macro add_rows channels
function wp_add_rows\channels, 8
  ldm r0!, {r1-r7}
  mov r9, r1                      // base
  mov r10, r2                     // picks
  mov r11, r5                     // to the mirror
  muls r6, r4
  adds r6, r3
  str r6, [sp]                    // the end of the entries
  lsls r0, r7, #2
  subs r4, r0
  mov r12, r4                     // from the end of an entry to the next
  entry_before_2 r0, r7, 20
  mov lr, r0
  ldr r0, =6 * WP_BASE_BIAS * 0x10001
  mov r8, r0
  movs r4, r3
  b 3f
  .ltorg
  .rept WP_MOST_ADDED_WORDS
  ldr r6, [r3, r0]
  ldr r7, [r3, r1]
  adds r6, r7
  ldr r7, [r3, r2]
  adds r6, r7
  adds r3, #8 * \channels
  mov r7, r8
  subs r7, r6
  stm r5!, {r7}
  stm r4!, {r6}
  .endr
2:
  add r4, r12
  ldr r0, [sp]
  cmp r4, r0
  beq 4f
3:
  mov r3, r10
  ldrb r0, [r3]
  ldrb r1, [r3, #1]
  ldrb r2, [r3, #2]
  adds r3, #3
  mov r10, r3
  mov r3, r9
  movs r5, r4
  add r5, r11
  bx lr
4:
  return 8
.endm

add_rows 8
add_rows 16

// ---- wp_gather_narrow* ----
// The runs are unrolled, last first, and their columns are copied to the stack. r4 points at a
// filter's indices and r5 holds the entry pitch. LDRB reaches only 32 bytes, so r4 starts further on
// and steps back for the first few runs.

.equ FEW_RUNS, WP_MAX_RUNS - 32
.equ INDICES, 4 * WP_MAX_RUNS     // of the filter in hand
.equ SUMS, INDICES + 4
.equ SUMS_END, INDICES + 8
.equ ENTRY, INDICES + 12
.equ INDEX_PITCH, INDICES + 16
.equ ENTRY_PITCH, INDICES + 20
.equ FACTOR, INDICES + 24
.equ FIRST_INDICES, INDICES + 28  // of the term in hand
.equ COEFFICIENT, INDICES + 32
.equ JOB, INDICES + 36
.equ GATHER_FRAME, INDICES + 44

.macro add_run words, run, offset
  ldrb r3, [r4, #\offset]
  muls r3, r5
  ldr r2, [sp, #4 * \run]
  adds r3, r2
  .if \words == 8
  ldm r3!, {r0-r2}
  add r8, r0
  add r9, r1
  add r10, r2
  ldm r3!, {r0-r2}
  add r11, r0
  add r12, r1
  add lr, r2
  .endif
  .if \words == 4
  ldm r3, {r0-r3}
  add r8, r0
  add r9, r1
  .else
  ldm r3, {r2, r3}
  .endif
  adds r6, r2
  adds r7, r3
.endm

// r4 and r5 walk the sums, and r3 holds the coefficient.
.macro flush scaled, accumulators:vararg
  .irp word, \accumulators
  ldm r5!, {r0, r1}
  mov r2, \word
  .if \scaled
  muls r2, r3
  .endif
  adds r0, r2
  .if \scaled
  mov r2, \word
  .endif
  lsrs r2, #16
  .if \scaled
  muls r2, r3
  .endif
  adds r1, r2
  stm r4!, {r0, r1}
  .endr
.endm

.macro gather_narrow words, run_bytes, accumulators:vararg
function wp_gather_narrow\words, GATHER_FRAME
  str r0, [sp, #JOB]
  ldm r0!, {r1-r7}
  str r2, [sp, #INDEX_PITCH]
  str r7, [sp, #ENTRY_PITCH]
  muls r5, r4
  adds r5, r3
  str r5, [sp, #SUMS_END]
  movs r7, r6
  entry_before_2 r2, r7, \run_bytes
  cmp r6, #FEW_RUNS
  bls 0f
  subs r2, #2
  adds r1, #FEW_RUNS
0:
  str r2, [sp, #ENTRY]
  ldr r7, [r0, #4]
  ldr r0, [r0, #8]
  mov r2, sp
0:
  ldm r0!, {r3-r5}
  stm r2!, {r3-r5}
  subs r6, #3
  bgt 0b
  b 5f
  .ltorg
1:
  .set run, WP_MOST_RUNS
  .rept WP_MOST_RUNS - FEW_RUNS
  .set run, run - 1
  add_run \words, run, (run - FEW_RUNS)
  .endr
  subs r4, #FEW_RUNS
  .rept FEW_RUNS
  .set run, run - 1
  add_run \words, run, run
  .endr
2:
  ldr r4, [sp, #SUMS]
  ldr r3, [sp, #FACTOR]
  movs r5, r4
  cmp r3, #1
  beq 3f
  flush 1, \accumulators
  b 4f
3:
  flush 0, \accumulators
4:
  ldr r0, [sp, #SUMS_END]
  cmp r4, r0
  beq 7f
  str r4, [sp, #SUMS]
  ldr r4, [sp, #INDICES]
  ldr r0, [sp, #INDEX_PITCH]
  adds r4, r0
6:                                // a filter, whose indices are at r4
  str r4, [sp, #INDICES]
  ldr r5, [sp, #ENTRY_PITCH]
  ldr r0, [sp, #ENTRY]
  movs r1, #0
  .irp word, \accumulators
  mov \word, r1
  .endr
  bx r0
7:
  ldr r0, [sp, #JOB]
  ldr r1, [sp, #FIRST_INDICES]
  ldr r7, [sp, #COEFFICIENT]
  ldr r2, [r0, #28]
  adds r1, r2
  adds r7, #1
5:                                // a term, with its indices at r1 and its coefficient at r7
  ldr r0, [sp, #JOB]
  ldr r0, [r0, #8]
  ldrb r2, [r7]
  str r0, [sp, #SUMS]
  str r1, [sp, #FIRST_INDICES]
  str r7, [sp, #COEFFICIENT]
  str r2, [sp, #FACTOR]
  movs r4, r1
  cmp r2, #0
  bne 6b
  return GATHER_FRAME
.endm

gather_narrow 2, 14, r6, r7
gather_narrow 4, 18, r8, r9, r6, r7
gather_narrow 8, 30, r8, r9, r10, r11, r12, lr, r6, r7

// ---- wp_pack_spaced ----
// r0 walks the pixels in the low lanes, by r1, and those in the high lanes are r2 further. r3 walks
// the patches, and r8-r11 sum.

.macro pack_word word, sum, step
  ldrb \word, [r0]
  ldrb r7, [r0, r2]
  add r0, \step
  lsls r7, #16
  orrs \word, r7
  eors \word, r4
  add \sum, \word
.endm

function wp_pack_spaced, 20
  movs r7, r0
  ldm r7!, {r0-r5}
  subs r3, r2                     // from the end of a run to the next
  lsls r2, #4
  mov r6, sp
  stm r6!, {r2-r4, r7}
  movs r3, r5
  lsls r2, r1, #2
  adds r4, r1, #1
  subs r4, r2
  mov r12, r4                     // back to the first pixel, for its next value
  movs r4, #0
  .irp sum, r8, r9, r10, r11
  mov \sum, r4
  .endr
  ldr r4, =0x00800080
0:
  ldr r5, [sp]
  adds r5, r3
  mov lr, r5
1:
  pack_word r5, r8, r1
  pack_word r6, r9, r1
  stm r3!, {r5, r6}
  pack_word r5, r10, r1
  pack_word r6, r11, r12
  stm r3!, {r5, r6}
  cmp r3, lr
  bne 1b
  add r7, sp, #4
  ldm r7, {r5-r7}
  adds r0, r5
  subs r6, #1
  str r6, [sp, #8]
  bne 0b
  mov r0, r8
  mov r1, r9
  mov r2, r10
  mov r3, r11
  stm r7!, {r0-r3}
  return 20
  .ltorg

// ---- wp_multiply_patches ----
// r4 walks the weights and r5 the patches, which end at r2. A filter enters its first pass so as to
// end with the last.

#ifdef WP_COMPACT
.equ PASS_WEIGHTS, 4
#else
.equ PASS_WEIGHTS, 8
#endif
.equ START, 0
.equ ENTRY, 4
.equ PATCHES_END, 8
.equ PATCHES, 12
.equ TO, 16                       // the sums or the results
.equ TO_END, 20
.equ TO_NEXT_FILTER, 24
.equ TO_NEXT_PAIR, 28             // the sum of two of those, which take turns
.equ FACTORS, 32
.equ OFFSETS, 36
.equ FILTERS, 40
.equ MULTIPLY_FRAME, 44

.macro multiply_into both, high, word
  muls \word, r3
  add \both, \word
  lsrs \word, #16
  add \high, \word
.endm

// Shifts and saturates r0.
.macro saturate
  asrs r0, #16
  sxtb r1, r0
  cmp r1, r0
  beq 9f
  lsrs r0, #31
  adds r0, #127
9:
.endm

// r2 holds the factor and r3 the offset. r5 walks the results, by r4.
.macro store_result
  muls r0, r2
  adds r0, r3
  saturate
  strb r0, [r5]
  adds r5, r4
.endm

.macro store_low both, high
  mov r1, \high
  lsls r1, #16
  mov r0, \both
  subs r0, r1
  store_result
.endm

function wp_multiply_patches, MULTIPLY_FRAME
  ldm r0!, {r1, r4-r7}
  str r0, [sp, #START]
  str r1, [sp, #PATCHES]
  ldr r3, [r0, #32]
  lsls r3, #4
  adds r3, r1
  str r3, [sp, #PATCHES_END]
  lsls r1, r6, #5
#ifndef WP_COMPACT
  ldr r2, [r0, #36]
  ldr r3, [r0, #40]
  str r2, [sp, #FACTORS]
  str r3, [sp, #OFFSETS]
  str r6, [sp, #FILTERS]
  cmp r2, #0
  beq 0f
  ldr r5, [r0, #44]
  movs r1, r6
0:
#endif
  ldr r0, [r0, #32]
  adds r1, r5
  str r5, [sp, #TO]
  str r1, [sp, #TO_END]
  rsbs r1, r0, #0
  movs r2, #PASS_WEIGHTS - 1
  ands r1, r2                     // how many weights are skipped
  subs r4, r1
  subs r4, r1
  adds r0, r1
  lsls r0, #1
  movs r2, #1
  subs r2, r0
  str r2, [sp, #TO_NEXT_FILTER]
  adds r7, #1
  lsrs r7, #1
  lsls r7, #2
  subs r7, r0
  subs r7, r0
  str r7, [sp, #TO_NEXT_PAIR]
  movs r2, #38                    // the bytes of a weight's code
  muls r1, r2
  adr r2, 1f
  adds r1, r2
  adds r1, #1
  str r1, [sp, #ENTRY]
0:
  ldr r5, [sp, #START]
  ldm r5!, {r0-r3}
  mov r8, r0
  mov r9, r1
  mov r10, r2
  mov r11, r3
  ldm r5!, {r0, r1, r6, r7}
  mov r12, r0
  mov lr, r1
  add r5, sp, #ENTRY
  ldm r5, {r0, r2, r5}
  bx r0
  .balign 4
1:
  .set k, 0
  .rept PASS_WEIGHTS
  ldrb r3, [r4, #2 * k]
  ldm r5!, {r0, r1}
  multiply_into r8, r9, r0
  multiply_into r10, r11, r1
  ldm r5!, {r0, r1}
  multiply_into r12, lr, r0
  multiply_into r6, r7, r1
  .set k, k + 1
  .endr
  adds r4, #2 * PASS_WEIGHTS
  cmp r5, r2
#ifdef WP_COMPACT
  bne 1b
#else
  beq 2f
  b 1b
2:
#endif
  add r0, sp, #TO_NEXT_FILTER
  ldm r0, {r0-r3}
  adds r4, r0
  subs r1, r0
  str r1, [sp, #TO_NEXT_FILTER]
  ldr r5, [sp, #TO]
#ifndef WP_COMPACT
  cmp r2, #0
  bne 5f
#endif
  mov r0, r8
  mov r1, r9
  mov r2, r10
  mov r3, r11
  stm r5!, {r0-r3}
  mov r0, r12
  mov r1, lr
  stm r5!, {r0, r1, r6, r7}
3:
  str r5, [sp, #TO]
  ldr r0, [sp, #TO_END]
  cmp r5, r0
  beq 4f
  b 0b
4:
  return MULTIPLY_FRAME
#ifndef WP_COMPACT
5:
  adds r0, r2, #4
  adds r1, r3, #4
  ldr r2, [r2]
  ldr r3, [r3]
  str r0, [sp, #FACTORS]
  str r1, [sp, #OFFSETS]
  adds r0, r5, #1
  push {r0, r4}
  ldr r4, [sp, #FILTERS + 8]
  store_low r8, r9
  store_low r10, r11
  store_low r12, lr
  store_low r6, r7
  .irp high, r9, r11, lr, r7
  mov r0, \high
  store_result
  .endr
  pop {r0, r4}
  movs r5, r0
  b 3b
#endif

// ---- wp_filter_*pairs ----
// Two positions at a time, whose corners are r4 and r5 and whose sums are r8-r11. The taps' offsets
// and weights are listed in turn on the stack, which r7 walks up to lr. A larger window than that
// list has room for is left to the C++.

.equ MOST_TAPS, 6 * WP_ROUND_TAPS
.equ POSITIONS, 0                 // the job comes first
.equ LOW, 4
.equ HIGH, 8
.equ LINE, 12
.equ END, 28
.equ WORDS, 32
.equ FIRST_WEIGHT, 36
.equ LIST, 40
.equ PAIRS_FRAME, LIST + 8 * MOST_TAPS + 4

.macro add_lanes both, high, word
  add \word, r12
  add \both, \word
  lsrs \word, #16
  add \high, \word
.endm

// Stores r0 at `base` + r6. r2 holds the factor and r3 the offset.
.macro finish_pixel base, rectified
  muls r0, r2
  adds r0, r3
  .if !\rectified
  bmi 8f
  ldr r1, [sp, #LINE + 12]
  adds r0, r1
8:
  ldr r1, [sp, #LINE + 8]
  adds r0, r1
  .endif
  saturate
  strb r0, [\base, r6]
.endm

.macro finish_position both, high, offset, rectified
  ldr r6, [r7, #\offset]
  mov r0, \high
  finish_pixel r5, \rectified
  mov r1, \high
  lsls r1, #16
  mov r0, \both
  subs r0, r1
  finish_pixel r4, \rectified
.endm

.macro filter_pairs name, rectified
function \name, PAIRS_FRAME
  mov r1, sp
  ldm r0!, {r2-r7}
  stm r1!, {r2-r7}
  ldm r0!, {r2-r6}                // r5 walks the weights, and r6 the taps
  movs r7, #0
  ldrsb r7, [r5, r7]
  stm r1!, {r2-r4, r7}
  movs r4, #1
0:
  cmp r4, #MOST_TAPS
  bhi 5f
  .rept WP_ROUND_TAPS
  ldm r6!, {r2}
  ldrsb r3, [r5, r4]
  adds r4, #1
  stm r1!, {r2, r3}
  .endr
  ldr r2, [r6]
  cmp r2, #0
  bne 0b
  mov lr, r1
  ldr r0, =WP_LANE_BIAS
  mov r12, r0
  ldr r7, [sp, #POSITIONS]
  b 1f
5:
  subs r0, #44
  .weak \name                     // it comes with wp_pack_pairs
  bl \name
  b 4f
  .ltorg
1:
  ldr r4, [r7]
  ldr r5, [r7, #8]
  ldr r2, [sp, #WORDS]
  ldr r3, [sp, #FIRST_WEIGHT]
  adds r4, r2
  adds r5, r2
  ldr r0, [r4]
  ldr r1, [r5]
  muls r0, r3
  muls r1, r3
  add r0, r12
  add r1, r12
  mov r8, r0
  mov r10, r1
  lsrs r0, #16
  lsrs r1, #16
  mov r9, r0
  mov r11, r1
  add r7, sp, #LIST
2:
  .rept WP_ROUND_TAPS / 2
  ldm r7!, {r0-r3}
  ldr r6, [r4, r0]
  ldr r0, [r5, r0]
  muls r6, r1
  muls r0, r1
  ldr r1, [r4, r2]
  ldr r2, [r5, r2]
  muls r1, r3
  muls r2, r3
  adds r6, r1
  adds r0, r2
  add_lanes r8, r9, r6
  add_lanes r10, r11, r0
  .endr
  cmp r7, lr
  bne 2b
  mov r7, sp
  ldm r7!, {r1, r4, r5}
  ldm r7!, {r2, r3}
  movs r7, r1
  finish_position r8, r9, 4, \rectified
  finish_position r10, r11, 12, \rectified
  adds r7, #16
  str r7, [sp, #POSITIONS]
  ldr r0, [sp, #END]
  cmp r7, r0
  beq 4f
  b 1b
4:
  return PAIRS_FRAME
.endm

filter_pairs wp_filter_pairs, 0
filter_pairs wp_filter_rectified_pairs, 1
#endif
