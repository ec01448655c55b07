// inner_loops.h for the Cortex-M3 and later, but for the gathers. Where there are
// eight accumulators they are r6-r12 and lr, and r0-r3 hold what was just loaded: low registers give
// 16-bit instructions, which slow flash can feed.
#include "wp/inner_loops.h"
#include "wp/cores/assembly.h"

#ifdef WP_THUMB2
#define WP_SUFFIX _thumb2
#include "wp/cores/thumb2_macros.h"
needs armv7-m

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
  mov.w r6, #(2f - 1f) / 8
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

.macro add_rows name, channels, most, word_pitch, full
function \name\channels
  ldm r0, {r1-r7}
  mov r8, r1                      // base
  mov r9, r2                      // picks
  mov r10, r4                     // the entry pitch
  mla r11, r6, r4, r3             // the end of the entries
  adds r4, r3, r5                 // r3 walks the entries, and r4 their mirrors
  adr r12, 2f + 1
  mov.w r0, #(2f - 1f) / \most
  mls r12, r7, r0, r12
  b 3f
1:
  .set word, \most
  .rept \most
  .set word, word - 1
  ldr.w r5, [r0, #8 * \channels * word]
  ldr.w r6, [r1, #8 * \channels * word]
  ldr.w r7, [r2, #8 * \channels * word]
  add r5, r6
  add r5, r7
  rsb r6, r5, #\full
  .if \word_pitch == 1
  str r6, [r4, #4 * word]
  str r5, [r3, #4 * word]
  .else
  str.w r6, [r4, #4 * \word_pitch * word]
  str.w r5, [r3, #4 * \word_pitch * word]
  .endif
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

.irp channels, 8, 16
add_rows wp_add_rows, \channels, WP_MOST_ADDED_WORDS, 1, (6 * WP_BASE_BIAS * 0x10001)
add_rows wp_add_byte_rows, \channels, WP_MAX_ADDED_BYTE_WORDS, WP_BYTE_ENTRIES, (45 * 0x01010101)
.endr

// ---- wp_multiply_patches ----
// One MUL serves two pixels. r4 walks the weights and r5 the patches. A pass takes nine weights, and
// a filter enters the first so as to end with the last. Three weights and their words come in five
// rows of loads, which is as long as four free registers allow.

.equ START, 0
.equ PATCHES, 4                   // less the weights that are skipped on entering
.equ FIRST_PASS, 8
.equ PATCHES_END, 12
.equ BACK, 16                     // from a filter's end to where the next is entered
.equ PRODUCTS, 20
.equ PRODUCTS_END, 24
.equ BOTH_BACKS, 28               // the two filters of a pair take turns
.equ FACTORS, 32
.equ OFFSETS, 36
.equ FILTERS, 40
.equ MULTIPLY_FRAME, 44

.macro multiply_into both, high, word, weight
  muls \word, \weight
  add_pair \both, \high, \word
.endm

.macro multiply_three k
  ldrb r3, [r4, #2 * \k]
  ldr r0, [r5, #16 * \k]
  ldr r1, [r5, #16 * \k + 4]
  ldr r2, [r5, #16 * \k + 8]
  multiply_into r6, r7, r0, r3
  multiply_into r8, r9, r1, r3
  multiply_into r10, r11, r2, r3
  ldr r0, [r5, #16 * \k + 12]
  ldrb r2, [r4, #2 * \k + 2]
  ldr r1, [r5, #16 * \k + 16]
  multiply_into r12, lr, r0, r3
  multiply_into r6, r7, r1, r2
  ldr r0, [r5, #16 * \k + 20]
  ldr r1, [r5, #16 * \k + 24]
  ldr r3, [r5, #16 * \k + 28]
  multiply_into r8, r9, r0, r2
  multiply_into r10, r11, r1, r2
  multiply_into r12, lr, r3, r2
  ldrb r3, [r4, #2 * \k + 4]
  ldr r0, [r5, #16 * \k + 32]
  ldr r1, [r5, #16 * \k + 36]
  multiply_into r6, r7, r0, r3
  multiply_into r8, r9, r1, r3
  ldr r0, [r5, #16 * \k + 40]
  ldr r1, [r5, #16 * \k + 44]
  .if \k == 6
  ldr r2, [sp, #PATCHES_END]
  .endif
  multiply_into r10, r11, r0, r3
  multiply_into r12, lr, r1, r3
.endm

// r1 holds the factor and r2 the offset. r0 and r3 walk the results of each lane, by r5.
.macro store_results both, high
  sub \both, \both, \high, lsl #16
  mla \both, \both, r1, r2
  mla \high, \high, r1, r2
  ssat \both, #8, \both, asr #16
  ssat \high, #8, \high, asr #16
  strb \both, [r0]
  strb \high, [r3]
  add r0, r5
  add r3, r5
.endm

function wp_multiply_patches
  ldm r0!, {r1, r4-r7}
  add r3, r1, r7, lsl #4
  add r8, r5, r6, lsl #5
#ifndef WP_COMPACT
  add r2, r0, #36
  ldm r2, {r9-r11}
  cmp r9, #0
  itt ne
  movne r5, r11
  addne r8, r5, r6
  mov r11, r6
#endif
  push {r9-r11}
  mov r6, r5
  add r5, r7, #8
  movs r2, #9
  udiv r5, r5, r2
  mul r5, r2
  subs r5, r7
  sub r1, r1, r5, lsl #4
  adr r2, 1f + 1
  cmp r5, #3
  it eq
  adreq r2, 2f + 1
  it hi
  adrhi r2, 3f + 1
  and r10, r7, #1
  sub r4, r4, r10, lsl #1
  adds r4, #1
  add r9, r7, r5, lsl #1
  sub r9, r10
  lsl r9, #1
  sub r5, r10
  lsls r5, #1
  adds r5, #1
  push {r0-r3, r5, r6, r8, r9}
0:
  ldr r0, [sp, #START]
  ldr r3, [sp, #BACK]
  ldr r1, [sp, #BOTH_BACKS]
  ldr r5, [sp, #PATCHES]
  ldr r2, [sp, #FIRST_PASS]
  ldm r0, {r6-r12, lr}
  subs r4, r3
  subs r1, r3
  str r1, [sp, #BACK]
  bx r2
1:
  multiply_three 0
2:
  multiply_three 3
3:
  multiply_three 6
  adds r5, #16 * 9
  adds r4, #18
  cmp r5, r2
  bne 1b
  ldr r0, [sp, #PRODUCTS]
#ifndef WP_COMPACT
  ldr r2, [sp, #FACTORS]
  ldr r3, [sp, #OFFSETS]
  cbnz r2, 5f
#endif
  stm r0!, {r6-r12, lr}
4:
  ldr r1, [sp, #PRODUCTS_END]
  str r0, [sp, #PRODUCTS]
  cmp r0, r1
  bne 0b
  return MULTIPLY_FRAME
#ifndef WP_COMPACT
5:
  ldr r5, [sp, #FILTERS]
  ldr r1, [r2], #4
  str r2, [sp, #FACTORS]
  ldr r2, [r3], #4
  str r3, [sp, #OFFSETS]
  add r3, r0, r5, lsl #2
  store_results r6, r7
  store_results r8, r9
  store_results r10, r11
  store_results r12, lr
  sub r0, r0, r5, lsl #2
  adds r0, #1
  b 4b
#endif
#endif
