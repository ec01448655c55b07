// The gathers of wp/loops.h that have two pixels to a word, for the Cortex-M3 and later.
//
// No register is left for a loop over runs, so they are unrolled, last first, and entered by a
// computed jump. The job is copied to the stack, where sp addresses it. r4 walks the indices and r5
// holds the entry pitch.
#include "wp/inner_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_THUMB2
#define WP_SUFFIX _thumb2
#include "wp/cores/thumb2_macros.h"
needs armv7-m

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
.equ LAST_RUN, FACTOR + 4
.equ LAST_COLUMN, LAST_RUN + 4
.equ JOB_BYTES, LAST_COLUMN + 4

// `unrolled` runs lie between the labels 1 and 2, and `outside` more before and after them.
.macro begin_gather name, unrolled, outside
function \name
  sub sp, #JOB_BYTES
  mov r1, sp
  ldm r0!, {r4-r12}
  ldr r0, [r0]
  ldrb r2, [r12]
  str r6, [sp, #FIRST_SUMS]
  str r2, [sp, #FACTOR]
  mla r8, r8, r7, r6
  mov lr, r9
  .if \outside
  sub r2, r9, #1
  ldr r3, [r0, r2, lsl #2]
  strd r2, r3, [sp, #LAST_RUN]
  .endif
  adr r2, 2f + 1
  mov.w r3, #(2f - 1f) / \unrolled
  subs r9, #\outside
  mls r9, r9, r3, r2
  .if \outside
  it mi
  adrmi r9, 6f + 1                // a lone run
  .endif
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
  ldrb.w r2, [r4, #\run]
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

// One add of each run is held back, to fill the cycle between computing an address and using it.
.macro gather_wide words, accumulators:vararg
begin_gather wp_gather_wide\words, WP_MAX_WIDE_RUNS, 0
  ldr r1, [sp, #SUMS]
  ldm r1, {\accumulators}
  movs r0, #0
  ldr pc, [sp, #ENTRY]
1:
  .set run, WP_MAX_WIDE_RUNS
  .rept WP_MAX_WIDE_RUNS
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

// Adds the run at r3. With `next`, it also finds that run, in the same row of loads as its own last
// words: all but the first load of a row take one cycle.
.macro add_run words, next
  .if \words == 8
  ldr r0, [r3, #28]
  ldr r1, [r3, #24]
  ldr r2, [r3, #20]
  add lr, r0
  add r12, r1
  add r11, r2
  ldr r0, [r3, #16]
  ldr r1, [r3, #12]
  ldr r2, [r3, #8]
  add r10, r0
  add r9, r1
  add r8, r2
  .elseif \words == 4
  ldr r10, [r3, #8]
  ldr r0, [r3]
  ldr r11, [r3, #12]
  .endif
  .if \words != 4
  ldr r0, [r3]
  .endif
  ldr r1, [r3, #4]
  .ifnb \next
  find_run \next
  .endif
  add r6, r0
  add r7, r1
  .if \words == 4
  add r8, r10
  add r9, r11
  .endif
.endm

.macro flush first, second
  ldm r5, {r0-r3}
  add_pair r0, r1, \first
  add_pair r2, r3, \second
  stm r5!, {r0-r3}
.endm

// Needs r6 to be free.
.macro flush_scaled first, second
  ldm r5, {r0, r1, r3, r6}
  add_scaled r0, r1, \first
  add_scaled r3, r6, \second
  stm r5!, {r0, r1, r3, r6}
.endm

// Run 0 is loaded straight into the accumulators, and the last run is the first to be added. The sums
// of successive filters must adjoin.
.macro gather_narrow words, accumulators:vararg
begin_gather wp_gather_narrow\words, (WP_MOST_RUNS - 2), 2
  ldr r2, [sp, #LAST_RUN]
  ldrb r0, [r4]
  ldr r1, [sp, #COLUMNS]
  ldrb r2, [r4, r2]
  ldr r3, [sp, #LAST_COLUMN]
  ldr r6, [sp, #ENTRY]
  mla r1, r0, r5, r1
  mla r3, r2, r5, r3
  mov r0, r6
  ldm r1, {\accumulators}
  bx r0
1:
  .set run, WP_MOST_RUNS - 1
  .rept WP_MOST_RUNS - 2
  .set run, run - 1
  add_run \words, run
  .endr
2:
  add_run \words
6:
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

// With few runs, going to the sums for each term would take half of the time. Here each word is scaled
// as it is added, in the cycles while the next address is computed. r8 walks the sums and r12 the
// coefficients, of which r10 holds one.
function wp_gather_few2
  sub sp, #COLUMNS + 4 * WP_MAX_FEW_RUNS
  ldm r0!, {r4-r12}
  ldr r0, [r0]
  add r1, r6, r8, lsl #4
  str r1, [sp, #SUMS_END]
  mov r8, r6
  mov r5, r10
  mov lr, r12
  adr r2, 2f + 1
  mov.w r3, #(2f - 1f) / WP_MAX_FEW_RUNS
  mls r9, r9, r3, r2
  add r1, sp, #COLUMNS
  .rept WP_MAX_FEW_RUNS / 4
  ldm r0!, {r2, r3, r6, r7}
  stm r1!, {r2, r3, r6, r7}
  .endr
  b 4f
1:
  .set run, WP_MAX_FEW_RUNS
  .rept WP_MAX_FEW_RUNS
  .set run, run - 1
  find_run run
  mla r6, r0, r10, r6
  mla r7, r1, r10, r7
  ldr r0, [r3]
  ldr r1, [r3, #4]
  .endr
2:
  ldrb r2, [r12, #1]!
  mla r6, r0, r10, r6
  mla r7, r1, r10, r7
  add r4, r11
  cbz r2, 3f
  mov r10, r2
  movs r0, #0
  movs r1, #0
  bx r9
3:
  ldm r8, {r0-r3}
  add_pair r0, r1, r6
  add_pair r2, r3, r7
  stm r8!, {r0-r3}
  ldr r0, [sp, #SUMS_END]
  cmp r8, r0
  beq 5f
4:
  ldrb r10, [lr]
  mov r12, lr
  movs r0, #0
  movs r1, #0
  movs r6, #0
  movs r7, #0
  bx r9
5:
  return (COLUMNS + 4 * WP_MAX_FEW_RUNS)

// Here a run's column is an immediate, and an index is scaled by a shift. r4 walks the indices, four
// to a word, r10 the sums and r12 the coefficients. r8 and r9 hold a filter's sums, and r6 a term's.
function wp_gather_line
  ldm r0!, {r4-r12}
  ldr r0, [r0]
  ldr r5, [r0]
  add r8, r6, r8, lsl #3
  push {r8, r12}                  // the end of the sums, and the first coefficient
  mov r10, r6
  mov lr, r9
  adr r11, 2f + 1
  mov.w r0, #(2f - 1f) / (WP_LINE_RUNS / 4)
  lsrs r9, #2
  mls r11, r9, r0, r11
  sub r4, #4
0:
  ldr r12, [sp, #4]
  ldr r8, [r10]
  ldr r9, [r10, #4]
  b 3f
1:
  .set run, WP_LINE_RUNS
  .rept WP_LINE_RUNS / 4
  .set run, run - 4
  uxtb r0, r7
  ubfx r1, r7, #8, #8
  ubfx r2, r7, #16, #8
  lsrs r3, r7, #24
  .irp index, r0, r1, r2, r3
  add \index, r5, \index, lsl #6
  .endr
  ldr r0, [r0, #4 * run]
  ldr r1, [r1, #4 * run + 4]
  ldr r2, [r2, #4 * run + 8]
  ldr r3, [r3, #4 * run + 12]
  .if run
  ldr.w r7, [r4, #run]
  .else
#ifdef __ARM_FEATURE_UNALIGNED
  ldrh r7, [r12]                  // this coefficient and the next
#else
  ldrb r7, [r12]
#endif
  .endif
  .irp word, r0, r1, r2, r3
  add r6, \word
  .endr
  .endr
2:
  uxtb r2, r7
  add r4, lr
  add r12, #1
  add_scaled r8, r9, r6
#ifdef __ARM_FEATURE_UNALIGNED
  lsrs r7, #8
#else
  ldrb r7, [r12]
  cmp r7, #0
#endif
  beq 4f
3:
  ldr r7, [r4, lr]
  movs r6, #0
  bx r11
4:
  str r9, [r10, #4]
  str r8, [r10], #8
  ldr r0, [sp]
  cmp r10, r0
  bne 0b
  return 8
#endif
