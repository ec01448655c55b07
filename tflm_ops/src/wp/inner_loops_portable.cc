#include "wp/inner_loops.h"

#ifndef WP_THUMB2
#include "wp/memory.h"

namespace {

template <int kWords, bool kNarrow>
void gather(const WpGather& job) {
  for (uint32_t f = 0; f < job.filters; ++f) {
    const uint8_t* indices = job.indices + f * job.index_pitch;
    wp::PairSum* sums = job.sums + f * job.sums_pitch / sizeof(wp::PairSum);
    for (const uint8_t* coefficient = job.coefficients; *coefficient; ++coefficient) {
      const uint32_t factor = *coefficient,
                     first = (coefficient - job.coefficients) * job.term_pitch;
      uint32_t both[kWords] = {}, high[kWords] = {};
      for (uint32_t run = 0; run < job.runs; ++run) {
        const uint32_t* words = job.columns[run] + indices[first + run] * job.entry_pitch / 4;
        for (int i = 0; i < kWords; ++i) {
          both[i] += words[i];
          if (!kNarrow) high[i] += words[i] >> 16;
        }
      }
      for (int i = 0; i < kWords; ++i) {
        sums[i].both += factor * both[i];
        sums[i].high += factor * (kNarrow ? both[i] >> 16 : high[i]);
      }
    }
  }
}

template <int kWords>
void gather_bytes(const WpGather& job) {
  for (uint32_t f = 0; f < job.filters; ++f) {
    const uint8_t* indices = job.indices + f * job.index_pitch;
    wp::PairSum* sums = job.sums + f * 2 * kWords;
    for (const uint8_t* factor = job.coefficients; *factor; ++factor, indices += job.term_pitch) {
      uint32_t lanes[2 * kWords] = {};
      for (uint32_t first = 0; first < job.runs; first += 5) {
        uint32_t five[kWords] = {};
        for (uint32_t run = first; run < first + 5 && run < job.runs; ++run) {
          const uint32_t* words = job.columns[run] + indices[run];
          for (int i = 0; i < kWords; ++i) five[i] += words[i * WP_BYTE_ENTRIES];
        }
        for (int i = 0; i < kWords; ++i) {
          lanes[i] += five[i] & 0x00FF00FF, lanes[kWords + i] += five[i] >> 8 & 0x00FF00FF;
        }
      }
      for (int i = 0; i < 2 * kWords; ++i) {
        sums[i].both += *factor * lanes[i], sums[i].high += *factor * (lanes[i] >> 16);
      }
    }
  }
}

template <int kChannels, int kWordPitch = 1, uint32_t kFull = 6 * WP_BASE_BIAS * wp::kBothLanes>
void add_rows(const WpAddRows job) {
  for (uint32_t entry = 0; entry < job.entries; ++entry) {
    const uint8_t* picks = job.picks + 3 * entry;
    const uint32_t *a = job.base + picks[0] / 4, *b = job.base + picks[1] / 4;
    const uint32_t* c = job.base + picks[2] / 4;
    uint32_t *to = job.to + entry * job.entry_pitch / 4, *mirror = to + job.to_mirror / 4;
    for (uint32_t word = 0, at = 0; word < job.words; ++word, at += 2 * kChannels) {
      const uint32_t sum = a[at] + b[at] + c[at];
      mirror[word * kWordPitch] = kFull - sum;
      to[word * kWordPitch] = sum;
    }
  }
}

template <int kParts>
void sum_planes(const uint8_t** rows, int planes, uint32_t fill, uint32_t* out, int blocks) {
  for (int word = 0; word < 4 * blocks; ++word) {
    uint32_t even = fill, odd = fill;
    for (int i = 0; i < planes * kParts; ++i) {
      const uint32_t entries = wp::load_word(rows[i] + 4 * word);
      even += (entries & 0x00FF00FF) << i / kParts;
      odd += (entries >> 8 & 0x00FF00FF) << i / kParts;
    }
    *out++ = even;
    *out++ = odd;
  }
}

}  // namespace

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
  for (uint32_t entry = 0; entry < shape->entries; ++entry, to += shape->entry_pitch / 4) {
    const uint32_t word = entry / 4 * 2 + entry % 2, shift = entry & 2 ? 16 : 0;
    *to = (low[word] >> shift & 0xFFFF) | high[word] >> shift << 16;
  }
}

void wp_store_mirrored(const uint32_t* low, const uint32_t* high, uint32_t* to,
                       const WpTableShape* shape) {
  wp_store_pair(low, high, to, shape);
  const uint32_t pitch = shape->entry_pitch / 4, half = shape->entries * pitch;
  for (uint32_t i = 0; i < half; i += pitch) to[half + i] = shape->full - to[i];
}

void wp_gather_wide1(const WpGather* job) { gather<1, false>(*job); }
void wp_gather_wide2(const WpGather* job) { gather<2, false>(*job); }
void wp_gather_wide4(const WpGather* job) { gather<4, false>(*job); }
void wp_gather_narrow2(const WpGather* job) { gather<2, true>(*job); }
void wp_gather_narrow4(const WpGather* job) { gather<4, true>(*job); }
void wp_gather_narrow8(const WpGather* job) { gather<8, true>(*job); }

void wp_gather_bytes2(const WpGather* job) { gather_bytes<2>(*job); }
void wp_gather_byte_triples2(const WpGather* job) { gather_bytes<2>(*job); }
void wp_gather_bytes4(const WpGather* job) { gather_bytes<4>(*job); }
void wp_gather_line(const WpGather* job) { gather<1, true>(*job); }

void wp_multiply_patches(const WpMultiply* job) {
  const uint8_t* weights = job->weights;
  for (uint32_t f = 0; f < job->filters; ++f, weights += job->depth) {
    for (int i = 0; i < 4; ++i) {
      wp::PairSum sum = job->start[i];
      for (uint32_t k = 0; k < job->depth; ++k) sum.add(weights[k] * job->patches[4 * k + i]);
      job->sums[4 * f + i] = sum;
    }
  }
}
#endif
