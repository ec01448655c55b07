// The `tiled` kernel for one pixel and the cube pool. With no second pixel, the two lanes of a
// table take two groups. It reads the same indices.
#include "wp/fast.h"

#include "wp/cores/cubes.h"
#include "wp/cores/lookups.h"
#include "wp/loops.h"
#include "wp/pooled/indices.h"
#include "wp/pooled/kernels.h"

namespace wp {
namespace {

constexpr int kPairChannels = 2 * kCubes;

__attribute__((noinline)) void build_pair(const int8_t* input, uint32_t zero, uint32_t* table) {
  portable::add_cubes<1>({input, nullptr, 0, 0, 1, 2, kCubes, 1, zero, 1}, table);
}

constexpr int kUnrolledRuns = 16;

// One term of one filter, in a tile of any number of runs. It moves on past their indices.
struct AnyRow {
  static WP_INLINE uint32_t sum(const Lane* tables, const uint8_t*& indices, int runs) {
    uint32_t sum = 0;
    for (; runs >= 4; runs = opaque(runs - 4)) {
      sum += core::sum_entries<1>(tables, indices);
      tables += 4 * kCubeEntries, indices += 4;
    }
    if (__builtin_expect(runs == 0, 1)) return sum;
    sum += tables[2 * indices[0]];
    if (runs > 1) sum += tables[2 * indices[1] + 1];
    if (runs > 2) sum += tables[2 * indices[2] + 2 * kCubeEntries];
    indices += runs;
    return sum;
  }
};

struct UnrolledRow {
  static WP_INLINE uint32_t sum(const Lane* tables, const uint8_t*& indices, int) {
    const uint32_t sum = core::sum_entries<kUnrolledRuns / 4>(tables, indices);
    indices = opaque(indices + kUnrolledRuns);
    return sum;
  }
};

// Adds a tile to the filters' sums. With a kTerms of 0, it takes any number of terms.
template <typename Row, int kTerms = 0>
__attribute__((noinline)) void gather(const Lane* tables, const uint8_t* indices, int runs,
                                      const uint8_t* coefficients, uint32_t* sums,
                                      const uint32_t* end) {
  const uint32_t* volatile last = end;  // in memory, which leaves a row all the registers
  const uint32_t first = coefficients[0], second = coefficients[1];
  do {
    uint32_t total = *sums;
    if (kTerms) {
      total += first * Row::sum(tables, indices, runs);
      if (kTerms == 2) total += second * Row::sum(tables, indices, runs);
    } else {
      const uint8_t* next = coefficients;
      uint32_t factor = *next;
      do total += factor * Row::sum(tables, indices, runs);
      while ((factor = *++next));
    }
    *sums = total;
    sums = opaque(sums + 1);
  } while (sums != last);
}

class PooledDense {
 public:
  WP_INLINE PooledDense(const Conv& conv, Scratch& scratch)
      : conv_(conv), splitter_(conv, scratch) {
    staged_ = reinterpret_cast<int8_t*>(scratch.bytes(kPairChannels));
    sums_ = scratch.words(conv.tile_filters);
    line_ = reinterpret_cast<int8_t*>(scratch.bytes(conv.tile_filters));
    tables_ = scratch.words(kCubeEntries * divide_up(conv.tile_groups, 2));
    const int indices = conv.tile_filters * conv.terms.count * conv.tile_groups;
    unpacked_ = scratch.words(conv.index_bits < 8 ? index_buffer_words(indices) : 0);
  }

  void run(const int8_t* input, const Output& output) {
    splitter_.prepare();
    const int groups = conv_.groups();
    const uint32_t start =
        -groups * conv_.terms.total() * kCubeBias;  // takes off the entries' bias
    for (int first = 0, filters; first < conv_.window.filters; first += filters) {
      filters = min(conv_.tile_filters, conv_.window.filters - first);
      uint32_t* sum = sums_;  // up to three more go to the line and the tables, which are free
      for (const uint32_t* end = sum + filters; sum < end; sum = opaque(sum + 4))
        sum[0] = sum[1] = sum[2] = sum[3] = start;
      for (int group = 0, runs; group < groups; group += runs) {
        runs = min(conv_.tile_groups, groups - group);
        build(input, group, runs);
        add_tile(group, runs, first, filters);
      }
      int8_t* to = output.place(0, filters, line_);
      requantize_pixel(sums_, first, filters, 0, splitter_.step(), conv_.scales, to);
      output.write({to, 0, 1, first, filters});
    }
  }

 private:
  void build(const int8_t* input, int first_group, int groups) const {
    const uint8_t* levels = splitter_.levels();
    const uint32_t zero = conv_.zeros[conv_.activation_bits - 1];
    for (int pair = 0; 2 * pair < groups; ++pair) {
      const int channel = first_group * kCubes + pair * kPairChannels;
      const int count = min(conv_.window.channels - channel, kPairChannels);
      const int8_t* values = input + channel;
      if (levels || count < kPairChannels || !are_aligned(values)) {
        fill(staged_, zero ^ 128, kPairChannels);
        for (int c = 0; c < count; ++c)
          staged_[c] = levels ? levels[values[c] + 128] - 128 : values[c];
        values = staged_;
      }
      build_pair(values, zero, tables_ + pair * kCubeEntries);
    }
  }

  void add_tile(int first_group, int runs, int first_filter, int filters) const {
    const int each = conv_.terms.count * runs,
              first = first_group * conv_.rows() + first_filter * each;
    const uint8_t* indices = read_indices(conv_, first, filters * each, unpacked_);
    auto add = gather<AnyRow>;
#ifndef WP_COMPACT
    if (runs == kUnrolledRuns) {
      const int terms = conv_.terms.count;
      add = terms == 1   ? gather<UnrolledRow, 1>
            : terms == 2 ? gather<UnrolledRow, 2>
                         : gather<UnrolledRow>;
    }
#endif
    add(reinterpret_cast<const Lane*>(tables_), indices, runs, conv_.terms.coefficients, sums_,
        sums_ + filters);
  }

  const Conv& conv_;
  Splitter splitter_;
  int8_t *staged_, *line_;  // the former for channels that cannot be read as they lie
  uint32_t *sums_, *tables_, *unpacked_;
};

}  // namespace

size_t dense_scratch_bytes(const Conv& conv) { return measure_kernel<PooledDense>(conv); }

void dense_by_cubes(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<PooledDense>(conv, input, output, scratch);
}

}  // namespace wp
