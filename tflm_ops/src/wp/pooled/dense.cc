// The `tiled` kernel for one pixel and the cube pool. With no second pixel, the two lanes of a
// table take two groups. It reads the same indices, and needs less scratch than the kernel has.
#include "wp/fast.h"

#include "wp/cores/cubes.h"
#include "wp/cores/lookups.h"
#include "wp/loops.h"
#include "wp/pooled/indices.h"

namespace wp {
namespace {

constexpr int kPairChannels = 2 * kCubes, kUnrolledRuns = 16;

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

}  // namespace

void dense_by_cubes(const Conv& conv, const int8_t* input, const Output& output, void* buffer) {
  Scratch scratch(buffer);
  Splitter splitter(conv, scratch);
  int8_t* staged = reinterpret_cast<int8_t*>(scratch.bytes(kPairChannels));
  uint32_t* sums = scratch.words(conv.tile_filters);
  int8_t* line = reinterpret_cast<int8_t*>(scratch.bytes(conv.tile_filters));
  uint32_t* tables = scratch.words(kCubeEntries * conv.tile_groups / 2);
  uint32_t* unpacked = scratch.words(0);
  splitter.prepare();
  const uint8_t* levels = splitter.levels();
  const int channels = conv.window.channels, groups = conv.groups(), terms = conv.terms.count;
  const uint32_t zero = conv.zeros[conv.activation_bits - 1];
  const uint32_t start = -groups * conv.terms.total() * kCubeBias;  // takes off the entries' bias

  for (int first = 0, filters; first < conv.window.filters; first += filters) {
    filters = min(conv.tile_filters, conv.window.filters - first);
    for (int f = 0; f < filters; f = opaque(f + 1)) sums[f] = start;
    for (int group = 0, runs; group < groups; group += runs) {
      runs = min(conv.tile_groups, groups - group);
      for (int pair = 0; pair < runs / 2; ++pair) {
        const int channel = group * kCubes + pair * kPairChannels;
        const int count = min(channels - channel, kPairChannels);
        const int8_t* values = input + channel;
        if (levels || count < kPairChannels || !are_aligned(values)) {
          fill(staged, zero ^ 128, kPairChannels);
          for (int c = 0; c < count; ++c)
            staged[c] = levels ? levels[values[c] + 128] - 128 : values[c];
          values = staged;
        }
        build_pair(values, zero, tables + pair * kCubeEntries);
      }
      const int at = group * conv.rows() + first * terms * runs;
      const uint8_t* indices = read_indices(conv, at, filters * terms * runs, unpacked);
#ifdef WP_COMPACT
      const auto add = gather<0>;
#else
      const auto add = runs == kUnrolledRuns ? gather<kUnrolledRuns> : gather<0>;
#endif
      add(reinterpret_cast<const Lane*>(tables), indices, runs, conv.terms.coefficients, sums,
          sums + filters);
    }
    int8_t* to = output.place(0, filters, line);
    requantize_pixel(sums, first, filters, 0, splitter.step(), conv.scales, to);
    output.write({to, 0, 1, first, filters});
  }
}

}  // namespace wp
