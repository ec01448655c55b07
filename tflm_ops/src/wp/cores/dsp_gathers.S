// wp_gather_triples* and wp_gather_strided*, for cores with the DSP instructions. UMAAL with a factor of 1 adds two words to
// a third in one cycle, so runs are added in pairs. That leaves registers for four words at a time.
//
// r6-r9 hold those words and lr the 1. r4 points at the indices and r5 holds the entry pitch. r2 and
// r3 point at a pair of runs, which is found while the pair before it is loaded. Rounds of two
// triples are unrolled, last first, and entered by a computed jump.
#include "wp/inner_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_macros.h"
needs armv7e-m

.equ ROUNDS, WP_MOST_RUNS / 6

.equ INDICES, 0                   // the job comes first
.equ INDEX_PITCH, 4
.equ FIRST_SUMS, 8
.equ SUMS_PITCH, 12
.equ SUMS_END, 16                 // in place of `filters`
.equ LAST_ROUND, 20               // in place of `runs`: the first of that round
.equ ENTRY, 24                    // in place of `entry_pitch`
.equ TERM_PITCH, 28
.equ COEFFICIENTS, 32
.equ SUMS, 36
.equ FACTOR, 40
.equ LAST_COLUMN, 44
.equ COLUMNS, 48                  // of each triple
.equ JOB_BYTES, COLUMNS + 8 * ROUNDS

.macro add_two first, second
  umaal \first, r0, r1, lr
  umaal \second, r10, r11, lr
.endm

// Adds half of the runs that lie `a` and `b` words past r2 and r3, and loads the other half.
.macro load_pair a, b
  ldr r0, [r2, #4 * \a]
  ldr r1, [r3, #4 * \b]
  ldr r10, [r2, #4 * \a + 4]
  ldr r11, [r3, #4 * \b + 4]
  add_two r6, r7
  ldr r0, [r2, #4 * \a + 8]
  ldr r1, [r3, #4 * \b + 8]
  ldr r10, [r2, #4 * \a + 12]
  ldr r11, [r3, #4 * \b + 12]
.endm

// Finds runs `next` and `next` + 1 meanwhile. r12 holds the column of the triple before.
.macro add_pair_before a, b, next
  load_pair \a, \b
  ldrb.w r2, [r4, #\next]
  ldrb.w r3, [r4, #\next + 1]
  .if (\next) % 6 == 0
  ldr r12, [sp, #COLUMNS + 4 * (\next) / 3]
  .endif
  mla r2, r2, r5, r12
  .if (\next) % 6 == 2
  ldr r12, [sp, #COLUMNS + 4 * ((\next) + 1) / 3]
  .endif
  mla r3, r3, r5, r12
  add_two r8, r9
.endm

// The second and third run of a triple lie so many words past its column.
.macro most_of_round first, second, third
  add_pair_before 0, \second, \first + 2
  add_pair_before \third, 0, \first + 4
.endm

.macro load_sums at
  ldr r0, [r2, #\at]
  ldr r1, [r2, #\at + 4]
  ldr r10, [r2, #\at + 8]
  ldr r11, [r2, #\at + 12]
.endm

.macro flush at, first, second
  add_scaled r0, r1, \first, r3
  add_scaled r10, r11, \second, r3
  str r0, [r2, #\at]
  str r1, [r2, #\at + 4]
  str r10, [r2, #\at + 8]
  str r11, [r2, #\at + 12]
.endm

// Takes the four words from word r1 on.
.macro gather_four_words name, second, third
symbol \name
  push {r4-r11, lr}
  sub sp, #JOB_BYTES
  ldm r0!, {r4-r12}
  ldr r0, [r0]
  add r6, r6, r1, lsl #3
  mla r8, r8, r7, r6
  add r2, sp, #COLUMNS
  add lr, r0, r9, lsl #2
3:
  ldr r3, [r0], #12
  cmp r0, lr
  add r3, r3, r1, lsl #2
  str r3, [r2], #4
  bne 3b
  ldr r3, [r2, #-8]
  subs r9, #6
  str r3, [sp, #LAST_COLUMN]
  mov lr, r10
  adr.w r10, 2f + 1
  .if ROUNDS > 1
  mov.w r2, #(2f - 1f) / (ROUNDS - 1) / 2
  mul r2, r9
  movs r3, #3
  udiv r2, r2, r3
  sub r10, r2
  .endif
  stm sp, {r4-r12}
  mov r5, lr
  mov lr, #1
  ldrb r2, [r12]
  mov r3, r6
4:
  str r2, [sp, #FACTOR]
  str r3, [sp, #SUMS]
  ldr r6, [sp, #LAST_ROUND]
  add r6, r4
  b 5f
  .balign 4
1:
  .set first, 6 * ROUNDS
  .rept ROUNDS - 1
  .set first, first - 6
  most_of_round first, \second, \third
  add_pair_before \second, \third, first - 6
  .endr
2:
  most_of_round 0, \second, \third
  load_pair \second, \third
  ldr r2, [sp, #SUMS]
  ldr r3, [sp, #FACTOR]
  ldr r12, [sp, #INDEX_PITCH]
  add_two r8, r9
  load_sums 0
  flush 0, r6, r7
  add r4, r12
  load_sums 16
  ldr r6, [sp, #LAST_ROUND]
  ldr r7, [sp, #SUMS_PITCH]
  ldr r12, [sp, #SUMS_END]
  add r6, r4
  flush 16, r8, r9
  add r2, r7
  str r2, [sp, #SUMS]
  cmp r2, r12
  beq 6f
5:
  ldrb r2, [r6]
  ldrb r3, [r6, #1]
  ldr r12, [sp, #LAST_COLUMN]
  ldr r0, [sp, #ENTRY]
  mla r2, r2, r5, r12
  mla r3, r3, r5, r12
  movs r6, #0
  movs r7, #0
  mov r8, r6
  mov r9, r6
  bx r0
6:
  ldr r0, [sp, #COEFFICIENTS]
  ldr r4, [sp, #INDICES]
  ldr r1, [sp, #TERM_PITCH]
  ldr r3, [sp, #FIRST_SUMS]
  ldrb r2, [r0, #1]!
  add r4, r1
  str r0, [sp, #COEFFICIENTS]
  str r4, [sp, #INDICES]
  cmp r2, #0
  bne 4b
  return JOB_BYTES
.endm

.macro gather name, words, four_words
symbol \name\()\words\()_dsp
  .if \words == 8
  push {r0, lr}
  movs r1, #4
  bl \four_words
  pop {r0, lr}
  .endif
  movs r1, #0
  b \four_words
.endm

gather_four_words wp_four_of_triples, 1, 2
gather wp_gather_triples, 4, wp_four_of_triples
gather wp_gather_triples, 8, wp_four_of_triples
.irp words, 4, 8
gather_four_words wp_four_of_strided\words, (\words + 1), 1
gather wp_gather_strided, \words, wp_four_of_strided\words
.endr
#endif
