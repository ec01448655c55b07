// inner_loops.h for the Cortex-M3 and later. Where there are eight accumulators they are r6-r12
// and lr, and r0-r3 hold what was just loaded: low registers give 16-bit instructions, which slow flash can feed.
#include "wp/inner_loops.h"

#ifdef WP_THUMB2
  .syntax unified
  .thumb

.macro function name
  .section .text.\name, "ax", %progbits
  .global \name
  .type \name, %function
  .balign 4
\name:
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

// ---- wp_sum_* ----
// `all` takes whole words and `odd` their odd bytes, so the even bytes are all - (odd << 8) at the
// end: three instructions for four entries. A block is one 16-byte line of flash.

.macro add_entries all, odd, word, k
  add.w \all, \all, \word, lsl #\k
  and.w \word, \word, #0xFF00FF00
  add.w \odd, \odd, \word, lsr #8-\k
.endm

.macro add_row k
  ldr r5, [r4, #4 * \k]
  ldm r5!, {r0-r3}
  str r5, [r4, #4 * \k]
  add_entries r6, r7, r0, \k
  add_entries r8, r9, r1, \k
  add_entries r10, r11, r2, \k
  add_entries r12, lr, r3, \k
.endm

.macro add_two_words k, all0, odd0, all1, odd1
  ldm r4!, {r0, r1}
  ldm r5!, {r2, r3}
  add r0, r2
  add r1, r3
  add_entries \all0, \odd0, r0, \k
  add_entries \all1, \odd1, r1, \k
.endm

.macro add_halves k
  ldrd r4, r5, [sp, #20 + 8 * \k]
  add_two_words \k, r6, r7, r8, r9
  add_two_words \k, r10, r11, r12, lr
  strd r4, r5, [sp, #20 + 8 * \k]
.endm

// r5 holds `blocks`.
.macro sum_planes add_plane
  add r5, r3, r5, lsl #5          // the end of out
  adr r4, 2f + 1
  movs r6, #(2f - 1f) / 8
  mls r4, r1, r6, r4              // enter the unrolled planes at the highest in use
  add r1, r2, r2, lsl #8
  push {r1-r5}                    // all's start, odd's start, out, entry, end
  mov r4, r0
0:
  ldrd r6, r7, [sp]
  mov r8, r6
  mov r9, r7
  mov r10, r6
  mov r11, r7
  mov r12, r6
  mov lr, r7
  ldr pc, [sp, #12]
1:
  .irp k, 7, 6, 5, 4, 3, 2, 1, 0
  \add_plane \k
  .endr
2:
  ldr r0, [sp, #8]
  ldr r1, [sp, #16]
  sub r6, r6, r7, lsl #8
  sub r8, r8, r9, lsl #8
  sub r10, r10, r11, lsl #8
  sub r12, r12, lr, lsl #8
  stm r0!, {r6-r12, lr}
  str r0, [sp, #8]
  cmp r0, r1
  bne 0b
.endm

function wp_sum_planes
  ldr r5, [sp, #36]
  sum_planes add_row
  return 20

function wp_sum_halves
  add r12, r0, #32                // two pointers take the register of the list, so sp addresses it
  ldm r12, {r4-r11}
  push {r4-r11}
  ldm r0, {r4-r11}
  push {r4-r11}
  ldr r5, [sp, #100]
  sum_planes add_halves
  return 84

// ---- wp_store_* ----
// r0 and r1 walk the results, r2 the entries and r3 their mirrors. Each pointer steps well before its
// next use, which would otherwise stall.

.macro store_entry word, mirrored
  str \word, [r2]
  add r2, r8
  .if \mirrored
  sub \word, r10, \word
  str \word, [r3]
  add r3, r8
  .endif
.endm

.macro store_table name, mirrored
function \name
  ldm r3, {r8-r10}
  mla r3, r8, r9, r2
  add r9, r0, r9, lsl #1          // the end of `low`
0:
  .rept 4
  ldm r0!, {r4, r5}
  ldm r1!, {r6, r7}
  lsr r11, r4, #16
  bfi r4, r6, #16, #16
  store_entry r4, \mirrored
  lsrs r4, r5, #16
  bfi r5, r7, #16, #16
  store_entry r5, \mirrored
  bfi r6, r11, #0, #16
  store_entry r6, \mirrored
  bfi r7, r4, #0, #16
  store_entry r7, \mirrored
  .endr
  cmp r0, r9
  bne 0b
  pop {r4-r11, pc}
.endm

store_table wp_store_pair, 0
store_table wp_store_mirrored, 1

// ---- wp_add_rows* ----
// The words are unrolled, last first, so that all offsets are immediates and no pointer moves.

.macro add_rows channels
function wp_add_rows\channels
  ldm r0, {r1-r7}
  mov r8, r1                      // base
  mov r9, r2                      // picks
  mov r10, r4                     // the entry pitch
  mla r11, r6, r4, r3             // the end of the entries
  adds r4, r3, r5                 // r3 walks the entries, and r4 their mirrors
  adr r12, 2f + 1
  movs r0, #(2f - 1f) / WP_MAX_ADDED_WORDS
  mls r12, r7, r0, r12
  b 3f
1:
  .set word, WP_MAX_ADDED_WORDS
  .rept WP_MAX_ADDED_WORDS
  .set word, word - 1
  ldr.w r5, [r0, #8 * \channels * word]
  ldr.w r6, [r1, #8 * \channels * word]
  ldr.w r7, [r2, #8 * \channels * word]
  add r5, r6
  add r5, r7
  rsb r6, r5, #6 * WP_BASE_BIAS * 0x10001
  str r6, [r4, #4 * word]
  str r5, [r3, #4 * word]
  .endr
2:
  add r3, r10
  add r4, r10
  cmp r3, r11
  beq 4f
3:
  ldrb r2, [r9, #2]
  ldrb r1, [r9, #1]
  ldrb r0, [r9], #3
  add r0, r8
  add r1, r8
  add r2, r8
  bx r12
4:
  pop {r4-r11, pc}
.endm

add_rows 8
add_rows 16

// ---- wp_gather_* ----
// No register is left for a loop over runs, so they are unrolled, last first, and entered by a
// computed jump. The job is copied to the stack, where sp addresses it. r4 walks the indices and r5
// holds the entry pitch. One add of each run is held back, to fill the cycle between computing the
// next address and using it.

.equ INDICES, 0
.equ INDEX_PITCH, 4
.equ SUMS, 8
.equ SUMS_PITCH, 12
.equ SUMS_END, 16                 // in place of `filters`
.equ ENTRY, 20                    // in place of `runs`
.equ ENTRY_PITCH, 24
.equ TERM_PITCH, 28
.equ COEFFICIENTS, 32
.equ COLUMNS, 36
.equ FIRST_SUMS, COLUMNS + 4 * WP_MAX_RUNS
.equ FACTOR, FIRST_SUMS + 4       // the coefficient in hand
.equ JOB_BYTES, FACTOR + 4

// `unrolled` runs lie between the labels 1 and 2, and the others come before them.
.macro begin_gather name, unrolled
function \name
  sub sp, #JOB_BYTES
  mov r1, sp
  ldm r0!, {r4-r12}
  ldrb r2, [r12]
  str r6, [sp, #FIRST_SUMS]
  str r2, [sp, #FACTOR]
  mla r8, r8, r7, r6
  adr r2, 2f + 1
  movs r3, #(2f - 1f) / \unrolled
  mov lr, r9
  sub r9, #WP_MAX_RUNS - \unrolled
  mls r9, r9, r3, r2
  stm r1!, {r4-r12}
  mov r5, r10
3:
  ldm r0!, {r6-r11}
  stm r1!, {r6-r11}
  subs lr, #6
  bgt 3b
0:
.endm

.macro find_run run
  ldrb r2, [r4, #\run]
  ldr r3, [sp, #COLUMNS + 4 * \run]
  mla r3, r2, r5, r3
.endm

// Expects the next filter's sums in r5.
.macro next_filter
  str r5, [sp, #SUMS]
  ldr r0, [sp, #SUMS_END]
  ldr r1, [sp, #INDEX_PITCH]
  ldr r2, [sp, #ENTRY_PITCH]
  add r4, r1
  cmp r5, r0
  mov r5, r2
  bne 0b
.endm

// Goes through the filters again if there is another coefficient. Expects the entry pitch in r5.
.macro next_term
  ldr r0, [sp, #COEFFICIENTS]
  ldr r4, [sp, #INDICES]
  ldr r1, [sp, #TERM_PITCH]
  ldr r3, [sp, #FIRST_SUMS]
  ldrb r2, [r0, #1]!
  add r4, r1
  str r0, [sp, #COEFFICIENTS]
  str r4, [sp, #INDICES]
  str r3, [sp, #SUMS]
  str r2, [sp, #FACTOR]
  cmp r2, #0
  bne 0b
  return JOB_BYTES
.endm

// The accumulators started as the sums at r5, and it is their gain that r2 multiplies.
.macro scale_gain both, high, offset
  ldrd r0, r3, [r5, #\offset]
  sub \both, r0
  sub \high, r3
  mla \both, \both, r2, r0
  mla \high, \high, r2, r3
.endm

.macro gather_wide words, accumulators:vararg
begin_gather wp_gather_wide\words, WP_MAX_RUNS
  ldr r1, [sp, #SUMS]
  ldm r1, {\accumulators}
  movs r0, #0
  ldr pc, [sp, #ENTRY]
1:
  .set run, WP_MAX_RUNS
  .rept WP_MAX_RUNS
  .set run, run - 1
  find_run run
  add r6, r0
  .if \words == 1
  ldr r0, [r3]
  .elseif \words == 2
  ldm r3!, {r0, r1}
  add_pair r8, r9, r1
  .else
  ldm r3, {r0-r3}
  add_pair r8, r9, r1
  add_pair r10, r11, r2
  add_pair r12, lr, r3
  .endif
  add r7, r7, r0, lsr #16
  .endr
2:
  ldr r5, [sp, #SUMS]
  ldr r1, [sp, #SUMS_PITCH]
  ldr r2, [sp, #FACTOR]
  add r6, r0
  cmp r2, #1
  bne 5f
4:
  stm r5, {\accumulators}
  add r5, r1
  next_filter
  next_term
5:
  scale_gain r6, r7, 0
  .if \words >= 2
  scale_gain r8, r9, 8
  .endif
  .if \words == 4
  scale_gain r10, r11, 16
  scale_gain r12, lr, 24
  .endif
  b 4b
.endm

.macro flush first, second
  ldm r5, {r0-r3}
  add_pair r0, r1, \first
  add_pair r2, r3, \second
  stm r5!, {r0-r3}
.endm

.macro add_scaled both, high, word
  mla \both, \word, r2, \both
  lsrs \word, #16
  mla \high, \word, r2, \high
.endm

// Needs r6 to be free.
.macro flush_scaled first, second
  ldm r5, {r0, r1, r3, r6}
  add_scaled r0, r1, \first
  add_scaled r3, r6, \second
  stm r5!, {r0, r1, r3, r6}
.endm

// Run 0 is loaded straight into the accumulators. The sums of successive filters must adjoin.
.macro gather_narrow words, accumulators:vararg
begin_gather wp_gather_narrow\words, (WP_MAX_RUNS - 1)
  find_run 0
  movs r0, #0
  ldm r3, {\accumulators}
  ldr pc, [sp, #ENTRY]
1:
  .set run, WP_MAX_RUNS
  .rept WP_MAX_RUNS - 1
  .set run, run - 1
  find_run run
  add r6, r0
  .if \words == 2
  ldm r3!, {r0, r1}
  add r7, r1
  .elseif \words == 4
  ldm r3, {r0-r3}
  add r7, r1
  add r8, r2
  add r9, r3
  .else
  ldr r0, [r3, #28]
  ldr r1, [r3, #24]
  ldr r2, [r3, #20]
  add lr, r0
  add r12, r1
  add r11, r2
  ldr r0, [r3, #16]
  add r10, r0
  ldm r3, {r0-r3}
  add r7, r1
  add r8, r2
  add r9, r3
  .endif
  .endr
2:
  add r6, r0
  ldr r5, [sp, #SUMS]
  ldr r2, [sp, #FACTOR]
  cmp r2, #1
  bne 5f
  flush r6, r7
  .if \words >= 4
  flush r8, r9
  .endif
  .if \words == 8
  flush r10, r11
  flush r12, lr
  .endif
  next_filter
4:
  next_term
5:
  ldm r5, {r0, r1, r3}
  add_scaled r0, r1, r6
  ldr r6, [r5, #12]
  add_scaled r3, r6, r7
  stm r5!, {r0, r1, r3, r6}
  .if \words >= 4
  flush_scaled r8, r9
  .endif
  .if \words == 8
  flush_scaled r10, r11
  flush_scaled r12, lr
  .endif
  next_filter
  b 4b
.endm

gather_wide 1, r6, r7
gather_wide 2, r6-r9
gather_wide 4, r6-r12, lr
gather_narrow 2, r6, r7
gather_narrow 4, r6-r9
gather_narrow 8, r6-r12, lr

// ---- wp_multiply_patches ----
// One MUL serves two pixels. r4 walks the weights and r5 the patches, up to r3.

.macro multiply_into both, high, word
  muls \word, r2
  add_pair \both, \high, \word
.endm

function wp_multiply_patches
  ldm r0!, {r1, r4-r7}
  add r3, r1, r7, lsl #4
  add r6, r5, r6, lsl #5
  push {r0, r1, r5, r6}           // start, patches, sums, the end of sums
0:
  ldr r0, [sp]
  ldr r5, [sp, #4]
  ldm r0, {r6-r12, lr}
1:
  .irp k, 0, 1, 2
  ldrb r2, [r4, #\k]
  ldr r0, [r5, #8]
  ldr r1, [r5, #12]
  multiply_into r10, r11, r0
  multiply_into r12, lr, r1
  ldr r1, [r5, #4]
  ldr r0, [r5], #16
  multiply_into r8, r9, r1
  multiply_into r6, r7, r0
  .endr
  adds r4, #3
  cmp r5, r3
  bne 1b
  ldr r0, [sp, #8]
  ldr r1, [sp, #12]
  stm r0!, {r6-r12, lr}
  str r0, [sp, #8]
  cmp r0, r1
  bne 0b
  return 16
#endif

#if defined(__ELF__) && defined(__linux__)
  .section .note.GNU-stack, "", %progbits
#endif
