// The inner loops in C++, for RISC-V, Xtensa and any core with no loops of its own. It is written
// for plain loads and adds on 16 to 32 registers: jobs are copied, so that no store can alias them,
// loops are unrolled around arrays that become registers, and every word is aligned.
#define WP_DEFINES_PORTABLE_LOOPS
#include "wp/fast.h"

#include "wp/inner_loops.h"

#ifndef WP_THUMB2
#include "wp/memory.h"

namespace {

using wp::advanced;
using wp::PairSum;

// Calls each(indices, sums, coefficient) for each term of each filter.
template <typename Each>
WP_INLINE void for_each_row(const WpGather& job, Each each) {
  for (uint32_t term = 0; const uint32_t factor = job.coefficients[term]; ++term) {
    for (uint32_t f = 0, at = term * job.term_pitch, to = 0; f < job.filters; ++f) {
      each(job.indices + at, advanced(job.sums, to), factor);
      at += job.index_pitch, to += job.sums_pitch;
    }
  }
}

template <int kWords, bool kNarrow>
struct Lanes {
  uint32_t both[kWords], high[kWords];

  WP_INLINE void start(const uint32_t* words) {
    WP_UNROLL(8)
    for (int i = 0; i < kWords; ++i) both[i] = words[i], high[i] = words[i] >> 16;
  }
  WP_INLINE void add(const uint32_t* words) {
    WP_UNROLL(8)
    for (int i = 0; i < kWords; ++i) both[i] += words[i], high[i] += words[i] >> 16;
  }
  WP_INLINE void add_to(PairSum* sums, uint32_t factor) const {
    WP_UNROLL(8)
    for (int i = 0; i < kWords; ++i) {
      sums[i].both += factor * both[i];
      sums[i].high += factor * (kNarrow ? both[i] >> 16 : high[i]);
    }
  }
};

template <int kWords, bool kNarrow>
__attribute__((noinline)) void gather(const WpGather& given) {
  const WpGather job = given;
  // Rounds of 8 runs come last, and the runs between the first and those are jumped into.
  const uint32_t rest = (job.runs - 1) % 8;
  const uint32_t* const* last = job.columns + job.runs - 1;
  for_each_row(job, [&](const uint8_t* indices, PairSum* sums, uint32_t factor) WP_INLINED {
    const uint32_t* const* columns = job.columns;
    const auto run = [&](int i)
                         WP_INLINED { return advanced(columns[i], indices[i] * job.entry_pitch); };
    Lanes<kWords, kNarrow> lanes;
    lanes.start(run(0));
    indices += rest, columns += rest;
    switch (rest) {
      do {
        indices += 8, columns += 8;
        lanes.add(run(-7));
        WP_CASE(7) lanes.add(run(-6));
        WP_CASE(6) lanes.add(run(-5));
        WP_CASE(5) lanes.add(run(-4));
        WP_CASE(4) lanes.add(run(-3));
        WP_CASE(3) lanes.add(run(-2));
        WP_CASE(2) lanes.add(run(-1));
        WP_CASE(1) lanes.add(run(0));
        WP_CASE(0);
      } while (columns != last);
    }
    if (factor == 1) return lanes.add_to(sums, 1);
    lanes.add_to(sums, factor);
  });
}

template <int kWords>
void gather_bytes(const WpGather job) {
  for_each_row(job, [&](const uint8_t* indices, PairSum* sums, uint32_t factor) WP_INLINED {
    const uint32_t *const *columns = job.columns, *const *end = columns + job.runs;
    Lanes<2 * kWords, true> lanes = {};
    const auto add_runs = [&](int count) WP_INLINED {
      uint32_t bytes[kWords] = {};
      WP_UNROLL(5)
      for (int run = 0; run < count; ++run) {
        const uint32_t* words = *columns++ + *indices++;
        WP_UNROLL(4)
        for (int i = 0; i < kWords; ++i) bytes[i] += words[i * WP_BYTE_ENTRIES];
      }
      WP_UNROLL(4)
      for (int i = 0; i < kWords; ++i) {
        lanes.both[i] += bytes[i] & 0x00FF00FF,
            lanes.both[kWords + i] += bytes[i] >> 8 & 0x00FF00FF;
      }
    };
    while (end - columns >= 5) add_runs(5);
    if (end - columns >= 3) add_runs(3);
    while (columns != end) add_runs(1);
    lanes.add_to(sums, factor);
  });
}

template <int kChannels, int kWordPitch = 1, uint32_t kFull = 6 * WP_BASE_BIAS * wp::kBothLanes>
void add_rows(const WpAddRows job) {
  constexpr int kStep = 2 * kChannels;
  const uint8_t* picks = job.picks;
  for (uint32_t entry = 0; entry < job.entries; ++entry, picks += 3) {
    const uint32_t *a = advanced(job.base, picks[0]), *b = advanced(job.base, picks[1]);
    const uint32_t* c = advanced(job.base, picks[2]);
    uint32_t *to = advanced(job.to, entry * job.entry_pitch), *mirror = advanced(to, job.to_mirror);
    const auto add = [&](int word) WP_INLINED {
      const uint32_t sum = a[word * kStep] + b[word * kStep] + c[word * kStep];
      mirror[word * kWordPitch] = kFull - sum;
      to[word * kWordPitch] = sum;
    };
    static_assert(WP_MAX_ADDED_WORDS == 24, "each word has its case");
#define WP_FOUR_WORDS(n)     \
  WP_CASE(n) add(n - 1);     \
  WP_CASE(n - 1) add(n - 2); \
  WP_CASE(n - 2) add(n - 3); \
  WP_CASE(n - 3) add(n - 4)
    switch (job.words) {
      default:
        __builtin_unreachable();
        WP_FOUR_WORDS(24);
        WP_FOUR_WORDS(20);
        WP_FOUR_WORDS(16);
        WP_FOUR_WORDS(12);
        WP_FOUR_WORDS(8);
        WP_FOUR_WORDS(4);
    }
  }
}

// By Horner's rule, from the highest plane down, on 8 entries at a time.
template <int kParts>
void sum_planes(const uint8_t** rows, int planes, uint32_t fill, uint32_t* out, int blocks) {
  for (int at = 0; at < 16 * blocks; at += 8) {
    uint32_t all[2] = {}, odd[2] = {};
    for (const uint8_t** row = rows + planes * kParts; row != rows;) {
      row -= kParts;
      WP_UNROLL(2)
      for (int i = 0; i < 2; ++i) {
        uint32_t entries = wp::load_aligned(row[0] + at + 4 * i);
        if (kParts > 1) entries += wp::load_aligned(row[kParts - 1] + at + 4 * i);
        all[i] = 2 * all[i] + entries, odd[i] = 2 * odd[i] + (entries >> 8 & 0x00FF00FF);
      }
    }
    WP_UNROLL(2)
    for (int i = 0; i < 2; ++i) *out++ = all[i] - (odd[i] << 8) + fill, *out++ = odd[i] + fill;
  }
}

template <bool kMirrored>
void store(const uint32_t* low, const uint32_t* high, uint32_t* to, const WpTableShape shape) {
  const uint32_t to_mirror = shape.entries * shape.entry_pitch;
  for (uint32_t word = 0, at = 0; word < shape.entries / 2; word += 2) {
    const uint32_t a[] = {low[word], low[word + 1]}, b[] = {high[word], high[word + 1]};
    WP_UNROLL(4)
    for (int i = 0; i < 4; ++i, at += shape.entry_pitch) {
      const uint32_t pair =
          i < 2 ? wp::core::low_lanes(a[i], b[i]) : wp::core::high_lanes(a[i - 2], b[i - 2]);
      *advanced(to, at) = pair;
      if (kMirrored) *advanced(to, at + to_mirror) = shape.full - pair;
    }
  }
}

template <int kFilters>
WP_INLINE void multiply(const WpMultiply& job, const uint8_t* weights, PairSum* to) {
  const uint32_t depth = job.depth;
  PairSum sums[kFilters][4];
  WP_UNROLL(8)
  for (int i = 0; i < 4 * kFilters; ++i) sums[i / 4][i % 4] = job.start[i % 4];
  const uint32_t *patches = job.patches, *end = patches + 4 * depth;
  do {
    WP_UNROLL(3)
    for (int k = 0; k < 3; ++k, patches += 4, weights += 2) {
      WP_UNROLL(8)
      for (int i = 0; i < 4 * kFilters; ++i) {
        PairSum& sum = sums[i % kFilters][i / kFilters];
        sum.add(weights[i % kFilters] * patches[i / kFilters]);
        sum = {wp::opaque(sum.both), wp::opaque(sum.high)};
      }
      wp::finish_loads();
    }
  } while (patches != end);
  WP_UNROLL(8)
  for (int i = 0; i < 4 * kFilters; ++i) to[i] = sums[i / 4][i % 4];
}

}  // namespace

extern "C" {

void wp_add_rows8(const WpAddRows* job) { add_rows<8>(*job); }
void wp_add_rows16(const WpAddRows* job) { add_rows<16>(*job); }
void wp_add_byte_rows8(const WpAddRows* job) {
  add_rows<8, WP_BYTE_ENTRIES, 45 * wp::kEachByte>(*job);
}
void wp_add_byte_rows16(const WpAddRows* job) {
  add_rows<16, WP_BYTE_ENTRIES, 45 * wp::kEachByte>(*job);
}

void wp_sum_planes(const uint8_t** rows, int planes, uint32_t fill, uint32_t* out, int blocks) {
  sum_planes<1>(rows, planes, fill, out, blocks);
}

void wp_sum_halves(const uint8_t** halves, int planes, uint32_t fill, uint32_t* out, int blocks) {
  sum_planes<2>(halves, planes, fill, out, blocks);
}

void wp_store_pair(const uint32_t* low, const uint32_t* high, uint32_t* to,
                   const WpTableShape* shape) {
  store<false>(low, high, to, *shape);
}

void wp_store_mirrored(const uint32_t* low, const uint32_t* high, uint32_t* to,
                       const WpTableShape* shape) {
  store<true>(low, high, to, *shape);
}

void wp_gather_wide1(const WpGather* job) { gather<1, false>(*job); }
void wp_gather_wide2(const WpGather* job) { gather<2, false>(*job); }
void wp_gather_wide4(const WpGather* job) { gather<4, false>(*job); }
void wp_gather_narrow2(const WpGather* job) { gather<2, true>(*job); }
void wp_gather_narrow4(const WpGather* job) { gather<4, true>(*job); }
void wp_gather_narrow8(const WpGather* job) { gather<8, true>(*job); }

void wp_gather_bytes2(const WpGather* job) { gather_bytes<2>(*job); }
void wp_gather_byte_triples2(const WpGather* job) { wp_gather_bytes2(job); }
void wp_gather_bytes4(const WpGather* job) { gather_bytes<4>(*job); }

void wp_gather_line(const WpGather* given) {
  const WpGather job = *given;
  const uint32_t* table = job.columns[0];
  for_each_row(job, [&](const uint8_t* indices, PairSum* sums, uint32_t factor) WP_INLINED {
    Lanes<1, true> lanes = {};
    WP_UNROLL(16)
    for (uint32_t run = 0; run < WP_LINE_RUNS; ++run) {
      if (run % 4 == 0 && run == job.runs) break;
      lanes.add(wp::opaque(table + indices[run] * WP_LINE_RUNS) + run);
    }
    lanes.add_to(sums, factor);
  });
}

void wp_multiply_patches(const WpMultiply* job) {
  const uint32_t pair_bytes = (2 * job->depth + 3) & ~3;
  const auto weights = [=](uint32_t f) { return job->weights + f / 2 * pair_bytes + f % 2; };
  uint32_t f = 0;
#ifdef __riscv  // which has the registers for two filters to share each word
  for (; f + 1 < job->filters; f += 2) multiply<2>(*job, weights(f), job->sums + 4 * f);
#endif
  for (; f < job->filters; ++f) multiply<1>(*job, weights(f), job->sums + 4 * f);
}

}  // extern "C"
#endif
