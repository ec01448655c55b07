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

// With a kRuns of 0, `runs` is any multiple of 4.
template <int kRuns>
__attribute__((noinline)) void gather(const Lane* tables, const uint8_t* indices, int runs,
                                      const uint8_t* coefficients, uint32_t* sums,
                                      const uint32_t* end) {
  const uint32_t* volatile last = end;  // in memory, which leaves a row all the registers
  do {
    uint32_t total = *sums, factor = *coefficients;
    const uint8_t* next = coefficients;
    do {
      uint32_t sum = 0;
      if (kRuns) sum = core::sum_entries<kRuns ? kRuns / 4 : 1>(tables, indices), indices += kRuns;
      for (int run = 0; !kRuns && run != runs; run += 4, indices += 4) {
        sum += core::sum_entries<1>(tables + run * kCubeEntries, indices);
      }
      total += factor * sum;
    } while ((factor = *++next));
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
    tables_ = scratch.words(kCubeEntries * conv.tile_groups / 2);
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
      for (int f = 0; f < filters; f = opaque(f + 1)) sums_[f] = start;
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
    for (int pair = 0; pair < groups / 2; ++pair) {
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
#ifdef WP_COMPACT
    const auto add = gather<0>;
#else
    constexpr int kUnrolledRuns = 16;
    const auto add = runs == kUnrolledRuns ? gather<kUnrolledRuns> : gather<0>;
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
