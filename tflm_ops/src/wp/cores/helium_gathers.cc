// The narrow gathers of wp/loops.h. A vector holds eight pixels of a run, and another finds
// the addresses of four runs at once. The loops are assembly, since GCC spills every pair of
// vectors.
#include "wp/fast.h"

#include "wp/loops.h"

#ifdef WP_HELIUM
#include "wp/memory.h"

namespace {

// The words of a run are summed in q0, and then in q1.
#define WP_ADD_RUN(at)         \
  "vldrw.u32 q4, [%[" at       \
  "]]\n vadd.i32 q0, q0, q4\n" \
  ".if %c[words] == 8\n"       \
  "vldrw.u32 q4, [%[" at "], #16]\n vadd.i32 q1, q1, q4\n.endif\n"
#define WP_ADD_TO_SUMS(words)                                      \
  "vld20.32 {q2, q3}, [%[sums]]\n vld21.32 {q2, q3}, [%[sums]]\n"  \
  "vmla.s32 q2, " words ", %[factor]\n vshr.u32 " words ", " words \
  ", #16\n"                                                        \
  "vmla.s32 q3, " words                                            \
  ", %[factor]\n"                                                  \
  "vst20.32 {q2, q3}, [%[sums]]\n vst21.32 {q2, q3}, [%[sums]]!\n"

// The sums of successive filters must adjoin.
template <int kWords>
WP_INLINE void gather(const WpGather& job) {
  const uint32_t runs = job.runs, pitch = job.entry_pitch, to_next = job.index_pitch - runs;
  const wp::PairSum* end = job.sums + kWords * job.filters;
  for (uint32_t term = 0; const uint32_t factor = job.coefficients[term]; ++term) {
    const uint8_t* indices = job.indices + term * job.term_pitch;
    for (wp::PairSum* sums = job.sums; sums != end; indices += to_next) {
      const uint32_t* const* columns = job.columns;
      uint32_t a, b;
      asm volatile(
          "vmov.i32 q0, #0\n.if %c[words] == 8\n vmov.i32 q1, #0\n.endif\n"
          "lsr lr, %[runs], #2\n wls lr, lr, 2f\n"
          "1: vldrb.u32 q2, [%[indices]], #4\n vldrw.u32 q3, [%[columns]], #16\n"
          "vmla.s32 q3, q2, %[pitch]\n"
          "vmov %[a], %[b], q3[2], q3[0]\n" WP_ADD_RUN("a") WP_ADD_RUN("b")
          "vmov %[a], %[b], q3[3], q3[1]\n" WP_ADD_RUN("a") WP_ADD_RUN("b")
          "le lr, 1b\n"
          "2: and lr, %[runs], #3\n wls lr, lr, 4f\n"
          "3: ldrb %[a], [%[indices]], #1\n ldr %[b], [%[columns]], #4\n"
          "mla %[a], %[a], %[pitch], %[b]\n" WP_ADD_RUN("a")
          "le lr, 3b\n"
          "4:" WP_ADD_TO_SUMS("q0") ".if %c[words] == 8\n" WP_ADD_TO_SUMS("q1") ".endif"
          : [indices] "+l"(indices), [columns] "+r"(columns), [sums] "+r"(sums), [a] "=&r"(a), [b] "=&r"(b)
          : [runs] "r"(runs), [pitch] "r"(pitch), [factor] "r"(factor), [words] "n"(kWords)
          : "q0", "q1", "q2", "q3", "q4", "lr", "memory");
    }
  }
}

}  // namespace

void wp::wp_gather_narrow4(const WpGather* job) { gather<4>(WpGather(*job)); }
void wp::wp_gather_narrow8(const WpGather* job) { gather<8>(WpGather(*job)); }
#endif
