// The gathers of wp/loops.h for cores with the DSP instructions. UMAAL with a factor of 1 adds two
// words to a third in one cycle, so runs are added in pairs. That leaves registers for four words at
// a time. Pairs are unrolled, last first, and entered by a computed jump. All that a filter passes
// through fits a cache of 1 KB, which is why loads have the low registers.
//
// r8-r11 hold the four words and lr the 1. r6 points at a row of indices, which is one term of one
// filter, and r12 holds the entry pitch. r4 and r5 point at a pair of runs, which is found while the
// pair before it is loaded. r7 holds a column.
#include "wp/inner_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_DSP
#define WP_SUFFIX _dsp
#include "wp/cores/thumb2_macros.h"
needs armv7e-m

// The stack. For a job that finishes, the words of each term but the last wait at its bottom.
.equ MOST_WAITING, 4
.equ WAITING, 16 * MOST_WAITING   // the end of the next term's place, or 0 if the job does not finish
.equ NEXT_ROW, WAITING + 4        // from a row of indices to the last pair of the next
.equ SUMS, NEXT_ROW + 4
.equ SUMS_PITCH, SUMS + 4
.equ SUMS_END, SUMS_PITCH + 4
.equ LAST_PAIR, SUMS_END + 4      // in a row
.equ ENTRY_PITCH, LAST_PAIR + 4
.equ ENTRY, ENTRY_PITCH + 4
.equ COEFFICIENTS, ENTRY + 4
.equ COEFFICIENT, COEFFICIENTS + 4
.equ LAST_COLUMN, COEFFICIENT + 4
.equ COLUMNS, LAST_COLUMN + 4     // of each group of taps
.equ FRAME, COLUMNS + 2 * WP_MAX_RUNS

// A job that finishes has half as many columns and no sums, and these in their places.
.equ OFFSETS, SUMS
.equ TO_FACTORS, SUMS_PITCH
.equ OFFSETS_END, SUMS_END
.equ FIRST_WAITING, COEFFICIENTS
.equ TERMS_ENTRY, COEFFICIENT
.equ SCALES, COLUMNS + 2 * WP_MAX_FINISHED_RUNS // each coefficient times the step, the last first
.equ START, FRAME                 // of a sum, which takes off the surplus
.equ TO_OUTPUT, START + 4         // from a quarter of the next filter's place in OFFSETS
.equ PITCH, TO_OUTPUT + 4
.equ TO_HIGH, PITCH + 4           // from the fourth lower lane's pixel to the first upper lane's
.equ TO_DIPS, TO_HIGH + 4         // as TO_OUTPUT, or 0
.equ ZERO_POINT, TO_DIPS + 4
.equ WHOLE_FRAME, ZERO_POINT + 4

.macro add_two first, second
  umaal \first, r0, r1, lr
  umaal \second, r2, r3, lr
.endm

// Adds half of the runs that lie `a` and `b` words past r4 and r5, and loads the other half.
.macro load_pair a, b
  ldr r0, [r4, #4 * \a]
  ldr r1, [r5, #4 * \b]
  ldr r2, [r4, #4 * \a + 4]
  ldr r3, [r5, #4 * \b + 4]
  add_two r8, r9
  ldr r0, [r4, #4 * \a + 8]
  ldr r1, [r5, #4 * \b + 8]
  ldr r2, [r4, #4 * \a + 12]
  ldr r3, [r5, #4 * \b + 12]
.endm

// Runs `first` and `first` + 1. A column serves `taps` runs, which lie 0, `second` and `third` words
// past it.
.macro load_runs first, taps, second, third
  .if (\first) % \taps == 0
  load_pair 0, \second
  .elseif (\first) % \taps == 1
  load_pair \second, \third
  .else
  load_pair \third, 0
  .endif
.endm

.macro find_runs first, taps
  ldrb r5, [r6, #\first + 1]
  ldrb r4, [r6, #\first]
  .if (\first + 2) % \taps == 0
  ldr r7, [sp, #COLUMNS + 4 * ((\first) / \taps)]
  .endif
  mla r5, r5, r12, r7
  .if (\first + 1) % \taps == 0
  ldr r7, [sp, #COLUMNS + 4 * ((\first) / \taps)]
  .endif
  mla r4, r4, r12, r7
.endm

// r6 points at the row's last two indices. A row of one reads a byte before it, and drops that.
.macro start_row
  ldrb r4, [r6]
  ldrb r5, [r6, #1]
  ldr r7, [sp, #LAST_COLUMN]
  ldr r0, [sp, #LAST_PAIR]
  ldr r1, [sp, #ENTRY]
  mla r4, r4, r12, r7
  mla r5, r5, r12, r7
  subs r6, r0
  movs r2, #0
  umull r8, r9, r2, r2
  umull r10, r11, r2, r2
  bx r1
.endm

// To the sums at r7, times r5.
.macro flush at, first, second
  add_scaled r0, r1, \first, r5
  add_scaled r2, r3, \second, r5
  str r0, [r7, #\at]
  str r1, [r7, #\at + 4]
  str r2, [r7, #\at + 8]
  str r3, [r7, #\at + 12]
.endm

.macro load_sums at
  ldr r0, [r7, #\at]
  ldr r1, [r7, #\at + 4]
  ldr r2, [r7, #\at + 8]
  ldr r3, [r7, #\at + 12]
.endm

// Makes the frame for the job at r0 and the words from word r1 on. r2 has the runs of a column, and
// r3 points at where the code for each number of runs starts, as a distance back from there.
symbol wp_start_gather
  push {r4-r11, lr}
  sub sp, #WHOLE_FRAME
  ldm r0!, {r4-r12}
  add r6, r6, r1, lsl #3
  mla r8, r8, r7, r6
  subs r9, #2
  add r5, r11, r9
  add r11, r3, r9, lsl #1
  ldrh r11, [r11, #2]
  sub r11, r3, r11
  add lr, sp, #WAITING
  stmia lr!, {r4-r12}
  str r12, [lr], #8
  mov r12, r10
  add r6, r4, r9
  ldm r0, {r0, r4}                // the columns and the finish
  add r5, r0, r9, lsl #2
  adds r5, #4
0:
  ldr r7, [r0]
  add r0, r0, r2, lsl #2
  add r7, r7, r1, lsl #2
  str r7, [lr], #4
  cmp r0, r5
  bls 0b
  str r7, [sp, #LAST_COLUMN]
  str r4, [sp, #WAITING]
#ifndef WP_COMPACT
  cbnz r4, 1f
#endif
  mov lr, #1
  start_row

#ifndef WP_COMPACT
1:
  ldr r0, [sp, #SUMS_PITCH]
  ldm r4, {r2-r5, r7-r10}         // a WpFinish
  lsrs r0, #3
  subs r0, #3
  muls r0, r7
  mla r8, r1, r7, r8
  add r1, r2, r7, lsl #2
  subs r3, r2
  str r2, [sp, #OFFSETS]
  str r3, [sp, #TO_FACTORS]
  str r1, [sp, #OFFSETS_END]
  adds r2, #4
  sub r8, r8, r2, lsr #2
  cbz r4, 0f
  sub r4, r4, r2, lsr #2
0:
  mul r9, r10
  rsb r9, #0
  strd r9, r8, [sp, #START]
  strd r7, r0, [sp, #PITCH]
  strd r4, r5, [sp, #TO_DIPS]
  ldr r0, [sp, #COEFFICIENTS]
  mov r1, r0
  mov r4, sp
  adr.w r5, 3f + 1
  b 1f
0:
  adds r4, #16
  sub.w r5, r5, #(3f - 2f) / MOST_WAITING
1:
  ldrb r2, [r1, #1]!
  cmp r2, #0
  bne 0b
  strd r4, r5, [sp, #FIRST_WAITING]
  add r3, sp, #SCALES
0:
  ldrb r2, [r1, #-1]!
  mul r2, r10
  stm r3!, {r2}
  cmp r1, r0
  bne 0b
  b 6f

// To the sums of lower lanes in r0-r3 and of upper ones in r8-r11, times r5.
.macro add_lanes low, high, word, low_before, high_before
  smlabb \low, \word, r5, \low_before
  smlatb \high, \word, r5, \high_before
.endm

// At r7, which then moves on by `step`.
.macro store_pixel sum, step
  ssat \sum, #8, \sum, asr #16
  strb \sum, [r7]
  .ifnb \step
  add r7, \step
  .endif
.endm

// Adds up a filter's terms, and requantizes them as a Line or a SignedLine does.
  .global wp_finish_filter
  .type wp_finish_filter, %function
wp_finish_filter:
  ldr r4, [sp, #TERMS_ENTRY]
  ldr r5, [sp, #SCALES]
  ldr r7, [sp, #START]
  add_lanes r0, r8, r8, r7, r7
  add_lanes r1, r9, r9, r7, r7
  add_lanes r2, r10, r10, r7, r7
  add_lanes r3, r11, r11, r7, r7
  bx r4
  .balign 4
2:
  .set term, MOST_WAITING
  .rept MOST_WAITING
  .set term, term - 1
  ldr r4, [sp, #16 * term]
  ldr r7, [sp, #16 * term + 4]
  ldr r12, [sp, #16 * term + 8]
  ldr lr, [sp, #16 * term + 12]
  ldr.w r5, [sp, #SCALES + 4 + 4 * term]
  add_lanes r0, r8, r4, r0, r8
  add_lanes r1, r9, r7, r1, r9
  add_lanes r2, r10, r12, r2, r10
  add_lanes r3, r11, lr, r3, r11
  .endr
3:
  ldr r4, [sp, #OFFSETS]
  ldr r5, [sp, #TO_FACTORS]
  ldr r7, [sp, #TO_DIPS]
  ldr r5, [r4, r5]
  ldr lr, [r4], #4
  str r4, [sp, #OFFSETS]
  .irp sum, r0, r1, r2, r3, r8, r9, r10, r11
  mla \sum, \sum, r5, lr
  .endr
  cmp r7, #0
  bne 7f
4:
  ldr r7, [sp, #TO_OUTPUT]
  ldr r5, [sp, #PITCH]
  ldr r12, [sp, #TO_HIGH]
  ldr lr, [sp, #OFFSETS_END]
  add r7, r7, r4, lsr #2
  cmp r4, lr
  store_pixel r0, r5
  store_pixel r1, r5
  store_pixel r2, r5
  store_pixel r3, r12
  store_pixel r8, r5
  store_pixel r9, r5
  store_pixel r10, r5
  store_pixel r11
  beq 8f
  ldr r12, [sp, #ENTRY_PITCH]
  ldr r4, [sp, #FIRST_WAITING]
6:
  str r4, [sp, #WAITING]
  mov lr, #1
  start_row
7:
  add r7, r7, r4, lsr #2
  ldr r12, [sp, #ZERO_POINT]
  ldrb r7, [r7]
  movs r5, #1
  lsr lr, r7, #2
  lsl r5, lr
  and r7, #3
  subs r7, #1
  uxtah r5, r7, r5                // the dip
  add r7, r5, r12
  .irp sum, r0, r1, r2, r3, r8, r9, r10, r11
  cmp \sum, r7
  it mi
  submi \sum, r5
  .endr
  b 4b
8:
  return WHOLE_FRAME
#endif

.macro gather_four_words name, taps, second, third
symbol \name
  movs r2, #\taps
  adr.w r3, 9f
  b.w wp_start_gather
5:                                // adds a row to the sums
  ldr r4, [sp, #COEFFICIENT]
  load_sums 0
  ldrb r5, [r4]
  flush 0, r8, r9
  load_sums 16
  flush 16, r10, r11
  ldrb r5, [r4, #1]!
  cbnz r5, 6f
  ldr r0, [sp, #SUMS_PITCH]
  ldr r1, [sp, #SUMS_END]
  ldr r4, [sp, #COEFFICIENTS]
  add r7, r0
  str r7, [sp, #SUMS]
  cmp r7, r1
  beq 7f
6:
  str r4, [sp, #COEFFICIENT]
  start_row
7:
  return WHOLE_FRAME
  .irp first, 34, 32, 30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4, 2, 0
.L\name\()_\first:
  .if \first < WP_MOST_RUNS
  load_runs \first, \taps, \second, \third
  .if \first
  find_runs (\first - 2), \taps
  add_two r10, r11
  .endif
  .endif
  .endr
  ldr r4, [sp, #WAITING]
  ldr r5, [sp, #NEXT_ROW]
  ldr r7, [sp, #SUMS]
  add_two r10, r11
  add r6, r5
#ifdef WP_COMPACT
  b 5b
#else
  cmp sp, r4
  bhi 5b
  beq.w wp_finish_filter
  stmdb r4!, {r8-r11}
  str r4, [sp, #WAITING]
  start_row
#endif
.L\name\()_odd:                   // the last run is paired with zeros
  adr.w r1, 9f
  mov r4, r5
  add r0, r1, r0, lsl #1
  ldrh r0, [r0, #4]
  .if \taps == 2
  subw r5, r1, #16 + 4 * \second
  .else
  subw r5, r1, #16
  .endif
  subs r1, r0
  bx r1
  .balign 4
  .word 0, 0, 0, 0
9:
  .irp first, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34
  .if \first < WP_MOST_RUNS
  .hword 9b - .L\name\()_odd - 1, 9b - .L\name\()_\first - 1
  .endif
  .endr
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

gather_four_words wp_four_of_triples, 3, 1, 2
.irp words, 4, 8
gather wp_gather_triples, \words, wp_four_of_triples
gather_four_words wp_four_of_strided\words, 3, (\words + 1), 1
gather wp_gather_strided, \words, wp_four_of_strided\words
gather_four_words wp_four_of_singles\words, 2, (64 * \words), 0
gather wp_gather_singles, \words, wp_four_of_singles\words
.endr
#endif
