// The paper's `precompute` kernel: a group's dot products with the whole pool first, then one
// lookup for each filter. It pays when filters outnumber the vectors to compute.
#include "wp/fast.h"

#include "wp/pooled/dot_products.h"
#include "wp/pooled/kernels.h"
#include "wp/pooled/pixelwise.h"

namespace wp {
namespace {

__attribute__((noinline)) void add_lookups(const uint32_t* __restrict table, const uint8_t* indices,
                                           uint32_t* __restrict sums, int filters) {
  // Four at a time: loads in a row take one cycle each rather than two.
  for (const uint32_t* end = sums + (filters & ~3); sums != end; sums += 4, indices += 4) {
    const int i = indices[0], j = indices[1], k = indices[2], l = indices[3];
    const uint32_t a = table[i], b = table[j], c = table[k], d = table[l];
    const uint32_t e = sums[0], f = sums[1], g = sums[2], h = sums[3];
    sums[0] = a + e, sums[1] = b + f, sums[2] = c + g, sums[3] = d + h;
  }
  for (int f = 0; f < (filters & 3); ++f) sums[f] += table[indices[f]];
}

class PrecomputedLookup {
 public:
  PrecomputedLookup(const Conv& conv, Scratch& scratch)
      : dots_(conv, scratch),
        mirrored_(conv.flags & kMirrored),
        result_(scratch.words(dots_.words())),
        table_(scratch.words(conv.lut_columns())) {}

  void prepare() { dots_.prepare(); }
  int step() const { return dots_.step(); }

  uint32_t add(const int8_t* input, int available, const uint8_t* indices, uint32_t* sums,
               int filters) const {
    if (!available || dots_.compute(input, available, result_) == dots_.zeros()) return 0;
    if (mirrored_) {
      spread<true>();
    } else {
      spread<false>();
    }
    add_lookups(table_, indices, sums, filters);
    return dots_.bias();
  }

 private:
  // A word for each pool vector, in the order of the indices.
  template <bool kMirror>
  void spread() const {
    const uint32_t* from = result_;
    const uint32_t full = 2 * dots_.bias();
    const bool has_lanes = dots_.has_lanes();
    uint32_t* mirror = table_ + dots_.columns();
    for (uint32_t *to = table_, *end = mirror; to != end; to += 4) {
      uint32_t a = *from++, b = *from++, c, d;
      if (has_lanes) {
        c = a >> 16, d = b >> 16, a &= 0xFFFF, b &= 0xFFFF;
      } else {
        c = *from++, d = *from++;
      }
      to[0] = a, to[1] = b, to[2] = c, to[3] = d;
      if (kMirror) {
        mirror[0] = full - a, mirror[1] = full - b, mirror[2] = full - c, mirror[3] = full - d;
        mirror += 4;
      }
    }
  }

  DotProducts dots_;
  bool mirrored_;
  uint32_t* result_;
  uint32_t* table_;
};

using Precompute = Pixelwise<PrecomputedLookup>;

}  // namespace

size_t precompute_scratch_bytes(const Conv& conv) { return measure_kernel<Precompute>(conv); }

void conv_precompute(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Precompute>(conv, input, output, scratch);
}

}  // namespace wp
