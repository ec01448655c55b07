// The paper's `bitserial` and `cached` kernels: one lookup for each filter and bit plane. `cached`
// first copies the planes' rows to RAM, which pays when there are many filters and slow flash.
#include "wp/fast.h"

#include "wp/pooled/kernels.h"
#include "wp/pooled/lut.h"
#include "wp/pooled/pixelwise.h"
#include "wp/pooled/planes.h"

namespace wp {
namespace {

using AddLookups = void (*)(const uint8_t* const*, const uint8_t*, uint32_t*, int);

// The number of planes is a constant so that their rows stay in registers.
template <int kPlanes>
__attribute__((noinline)) void add_lookups(const uint8_t* const* plane_rows, const uint8_t* indices,
                                           uint32_t* sums, int filters) {
  const uint8_t* rows[kPlanes];
  WP_UNROLL(8)
  for (int k = 0; k < kPlanes; ++k) rows[k] = plane_rows[k];
  const uint32_t* end = sums + filters;
  do {
    const int index = *indices++;
    uint32_t sum = *sums;
    WP_UNROLL(8)
    for (int k = 0; k < kPlanes; ++k) sum += rows[k][index] << k;
    *sums++ = sum;
  } while (sums != end);
}

// Rows in the cache are a fixed pitch apart, so one register addresses them all. That leaves enough
// to load all planes in a row, where each takes one cycle rather than two.
constexpr int kFixedPitch = 64;

template <int kPlanes>
void add_cached_lookups(const uint8_t* const* rows, const uint8_t* indices, uint32_t* sums,
                        int filters) {
  const uint8_t* cache = rows[0];
  for (const uint32_t* end = sums + (filters & ~3); sums != end;) {
    int index = indices[0];
    WP_UNROLL(4)
    for (int f = 0; f < 4; ++f) {
      const uint8_t* column = opaque(cache + index);
      uint32_t sum = sums[f], entries[kPlanes];
      if (f < 3) index = indices[f + 1];
      WP_UNROLL(8)
      for (int k = 0; k < kPlanes; ++k) entries[k] = column[k * kFixedPitch];
      finish_loads();
      WP_UNROLL(8)
      for (int k = 0; k < kPlanes; ++k) sum = opaque(sum + (entries[k] << k));
      sums[f] = sum;
    }
    sums = opaque(sums + 4), indices = opaque(indices + 4);
  }
  if (filters % 4) add_lookups<kPlanes>(rows, indices, sums, filters % 4);
}

void add_wide_lookups(const uint8_t* const* rows, int planes, const uint8_t* indices,
                      uint32_t* sums, int filters) {
  for (int k = 0; k < planes; ++k) {
    for (int f = 0; f < filters; ++f) {
      uint16_t entry;
      memcpy(&entry, rows[k] + 2 * indices[f], sizeof entry);
      sums[f] += entry << k;
    }
  }
}

class BitserialLookup {
 public:
  BitserialLookup(const Conv& conv, Scratch& scratch)
      : splitter_(conv, scratch),
        lut_(conv, conv.lut_columns(), conv.kernel == kCached, scratch),
        lut_bias_(conv.lut_bias) {}

  void prepare() {
    splitter_.prepare();
    lut_.prepare();
    splitter_.split_zeros(padding_);
  }

  int step() const { return splitter_.step(); }

  uint32_t add(const int8_t* input, int available, const uint8_t* indices, uint32_t* sums,
               int filters) const {
    static constexpr AddLookups kByPlanes[] = {add_lookups<1>, add_lookups<2>, add_lookups<3>,
                                               add_lookups<4>, add_lookups<5>, add_lookups<6>,
                                               add_lookups<7>, add_lookups<8>};
    static constexpr AddLookups kCachedByPlanes[] = {
        add_cached_lookups<1>, add_cached_lookups<2>, add_cached_lookups<3>, add_cached_lookups<4>,
        add_cached_lookups<5>, add_cached_lookups<6>, add_cached_lookups<7>, add_cached_lookups<8>};
    Planes split;
    if (available) splitter_.split(input, available, split);
    const Planes& planes = available ? split : padding_;
    if (planes.count == 0) return 0;
    const uint8_t* rows[8];
    lut_.find_rows(planes, rows);
    if (lut_.has_wide_entries()) {
      add_wide_lookups(rows, planes.count, indices, sums, filters);
    } else {
      (lut_.cache_pitch() == kFixedPitch ? kCachedByPlanes : kByPlanes)[planes.count - 1](
          rows, indices, sums, filters);
    }
    return lut_bias_ * ((1 << planes.count) - 1);
  }

 private:
  Splitter splitter_;
  Lut lut_;
  uint32_t lut_bias_;
  Planes padding_;
};

using Bitserial = Pixelwise<BitserialLookup>;

}  // namespace

size_t bitserial_scratch_bytes(const Conv& conv) { return measure_kernel<Bitserial>(conv); }

void conv_bitserial(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Bitserial>(conv, input, output, scratch);
}

void conv_cached(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  conv_bitserial(conv, input, output, scratch);  // whose Lut copies rows when the options say so
}

}  // namespace wp
