// The inner loop of pooled/dense_by_cubes.cc, on each core.
#pragma once

#include "wp/memory.h"

namespace wp {

// Of a word whose lanes are two groups' entries.
typedef uint16_t __attribute__((may_alias)) Lane;

namespace portable {

// The sum of an entry of each of 4 * kFours groups. Tables are [pair of groups][entry][lane].
template <int kFours>
WP_INLINE uint32_t sum_entries(const Lane* tables, const uint8_t* indices) {
  constexpr bool kIsInReach = core::kOffsetReach >= 2048;
  constexpr int kStep = kIsInReach ? 4 : 2;  // lookups that go together
  uint32_t sum = 0;
  WP_UNROLL(8)
  for (int first = 0; first < 4 * kFours; first += kStep) {
    uint32_t values[kStep];
    const Lane* entries[kStep];
    WP_UNROLL(4)
    for (int i = 0; i < kStep; ++i) values[i] = indices[first + i];
    finish_loads();
    WP_UNROLL(4)
    for (int i = 0; i < kStep; ++i) entries[i] = opaque(tables + 2 * values[i]);
    WP_UNROLL(4)
    for (int i = 0; i < kStep; ++i)
      values[i] = entries[i][kIsInReach * (first + i) / 2 * 128 + i % 2];
    finish_loads();
    WP_UNROLL(4)
    for (int i = 0; i < kStep; ++i) sum += values[i];
    sum = opaque(sum);
    if (!kIsInReach) tables = opaque(tables + 128);
  }
  return sum;
}

}  // namespace portable

#ifdef WP_DSP
namespace dsp {

// One shift scales four indices, and UXTAB both extracts one and adds it.
template <int kFours>
WP_INLINE uint32_t sum_entries(const Lane* tables, const uint8_t* indices) {
  uint32_t sum, four, a, b, c, d;
#define WP_FOUR_ENTRIES(n)                                                              \
  ".if " #n                                                                             \
  " < %c[fours]\n lsls %[four], %[four], #2\n"                                          \
  "uxtab %[a], %[tables], %[four]\n uxtab %[b], %[tables], %[four], ror #8\n"           \
  "uxtab %[c], %[tables], %[four], ror #16\n uxtab %[d], %[tables], %[four], ror #24\n" \
  "ldrh %[a], [%[a], #512 * " #n "]\n ldrh %[b], [%[b], #512 * " #n                     \
  " + 2]\n"                                                                             \
  "ldrh %[c], [%[c], #512 * " #n " + 256]\n ldrh %[d], [%[d], #512 * " #n               \
  " + 258]\n"                                                                           \
  ".if " #n " + 1 < %c[fours]\n ldr %[four], [%[indices], #4 * " #n                     \
  " + 4]\n.endif\n"                                                                     \
  ".if " #n                                                                             \
  "\n umaal %[sum], %[a], %[b], %[one]\n.else\n add %[sum], %[a], %[b]\n.endif\n"       \
  "umaal %[sum], %[c], %[d], %[one]\n.endif\n"
  asm("ldr %[four], [%[indices]]\n" WP_FOUR_ENTRIES(0) WP_FOUR_ENTRIES(1) WP_FOUR_ENTRIES(2)
          WP_FOUR_ENTRIES(3)
      : [sum] "=&r"(sum), [four] "=&r"(four), [a] "=&r"(a), [b] "=&r"(b), [c] "=&r"(c), [d] "=&r"(d)
      : [tables] "r"(tables), [indices] "r"(indices), [one] "r"(1), [fours] "n"(kFours)
      : "cc", "memory");
  return sum;
}

}  // namespace dsp
#endif

}  // namespace wp
