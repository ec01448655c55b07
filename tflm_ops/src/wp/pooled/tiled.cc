// The `tiled` kernel. The paper's kernels split and look up a pixel again for every tap that
// touches it. This one goes through the input instead: it builds each pixel's dot products once,
// and then one index serves a whole strip of up to 16 output pixels, two to a word.
//
// An input row's tables are added to every output row that it feeds, and then dropped. Indices are
// stored as [tap row][tile of groups][filter][term][group][tap column].
//
// With kKeptRows the tables stay until the window has passed, and an output row is gathered at
// once. That takes more RAM, but goes to the sums less often, which counts where channels are few
// and terms many. Indices are then [filter][term][tap row][group][tap column].
#include "wp/fast.h"

#include "wp/loops.h"
#include "wp/pooled/byte_tables.h"
#include "wp/pooled/cube_tables.h"
#include "wp/pooled/direct_tables.h"
#include "wp/pooled/indices.h"
#include "wp/pooled/kernels.h"
#include "wp/pooled/row_tables.h"

namespace wp {
namespace {

// A 1x1 convolution does not care where rows end, and one long row fills its strips better.
Window straightened(const Window& given) {
  Window w;
  copy_bytes(&w, &given, sizeof w);  // an assignment would link memcpy
  const int pixels = w.in_height * w.in_width;
  if (w.height == 1 && w.width == 1 && w.stride_y == 1 && w.stride_x == 1 && pixels <= UINT16_MAX &&
      w.out_height == w.in_height && w.out_width == w.in_width) {
    w.in_width = w.out_width = pixels;
    w.in_height = w.out_height = 1;
  }
  return w;
}

template <typename Tables>
class Tiled {
  static constexpr bool kHasByteLanes = Tables::kLeastWords > 1;

 public:
  Tiled(const Conv& conv, Scratch& scratch)
      : conv_(conv),
        w_(straightened(conv.window)),
        tables_(conv, w_, scratch),
        zeros_(conv, kHasByteLanes, scratch) {
    open_rows_ = min((w_.height - 1) * w_.dilation_y / w_.stride_y + 1, w_.out_height);
    if (keeps_rows()) open_rows_ = 1;
    const int row_pairs = conv.tile_filters * conv.strip_words;
    sums_ = reinterpret_cast<PairSum*>(scratch.words(2 * open_rows_ * row_pairs));
    // A finished row is requantized into the tables' memory, if that is free by then.
    const int table_words = tables_.memory_words();
    line_at_ = keeps_rows() ? table_words : 0;
    memory_ = scratch.words(max(table_words, line_at_ + divide_up(2 * row_pairs, 4)));
    tile_runs_ = tables_.rows() * conv.tile_groups * w_.width;
    columns_ = kHasByteLanes ? scratch.pointers(min(tile_runs_, WP_MAX_BYTE2_RUNS)) : few_columns_;
    const int indices = conv.tile_filters * conv.terms.count * tile_runs_;
    unpacked_ = scratch.words(conv.index_bits < 8 ? index_buffer_words(indices) : 0);
  }

  void run(const int8_t* input, const Output& output) {
    tables_.prepare();
    const int lanes = tables_.has_lanes() ? 2 : 1;
    for (first_filter_ = 0; first_filter_ < w_.filters; first_filter_ += filters_) {
      filters_ = min(conv_.tile_filters, w_.filters - first_filter_);
      kept_indices_ = keeps_rows() ? tile_indices(0, tile_runs_) : nullptr;
      if (kHasByteLanes) sum_zeros();
      for (int x = 0; x < w_.out_width; x += lanes * words_) {
        words_ = conv_.strip_words;
        while (words_ > Tables::kLeastWords && lanes * words_ / 2 >= w_.out_width - x) words_ /= 2;
        run_strip(input, output, x, min(lanes * words_, w_.out_width - x));
      }
    }
  }

 private:
  void run_strip(const int8_t* input, const Output& output, int first_x, int pixels) {
    tables_.start_strip(memory_, first_x, words_);
    choose_gather();
    if (core::kFinishesGathers && can_finish_) return finish_strip(input, output, first_x, pixels);
    if (!are_sums_clear_) fill(sums_, 0, sums_bytes());
    are_sums_clear_ = true;
    int y = 0;
    for (int out_y = 0; out_y < w_.out_height; ++out_y) {
      for (const int last = min(w_.row(out_y, w_.height - 1), w_.in_height - 1); y <= last; ++y) {
        const int8_t* row = input + y * w_.in_width * w_.channels;
        if (!keeps_rows()) {
          add_row(row, y, out_y);
        } else if (y >= w_.row(out_y, 0)) {
          tables_.build(row, y, 0, conv_.tile_groups);
        }
      }
      if (keeps_rows()) add_window(out_y);
      const int first = out_y * w_.out_width + first_x;
      int8_t* to = pixels == 2 * words_ ? output.place(first, filters_, line()) : line();
      finish_row(out_y, pixels, to);
      output.write({to, first, pixels, first_filter_, filters_});
    }
  }

  // A strip whose gather takes a whole window, and requantizes it. The sums' memory is then free.
  __attribute__((noinline)) void finish_strip(const int8_t* input, const Output& output,
                                              int first_x, int pixels) {
    const FilterScales& scales = conv_.scales;
    const int row_runs = conv_.tile_groups * w_.width;
    const uint32_t row_surplus = row_runs * conv_.terms.total() * tables_.bias();
    WpFinish finish;  // here, so that other cores spend no stack on it
    job_.finish = &finish;
    finish.offsets = scales.bias + first_filter_;
    finish.factors = scales.mantissa + first_filter_;
    finish.dips = scales.range.zero_point == -128 ? nullptr : scales.exponent + first_filter_;
    finish.zero_point = scales.range.zero_point * 0x10000;
    finish.filters = filters_, finish.step = tables_.step();
    job_.term_pitch = tile_runs_;
    // Without kept rows the line would lie over the tables.
    int8_t* spare = reinterpret_cast<int8_t*>(sums_);
    int8_t* own_line = keeps_rows() ? line() : spare + sums_bytes() / 4 * 3;
    const uint8_t* indices = near_indices(spare, keeps_rows() ? sums_bytes() : own_line - spare);
    are_sums_clear_ = false;
    top_run_ = 0;
    list_columns(0, 0, 2 * tile_runs_ - row_runs);  // a window may start at any row of the ring
    for (int out_y = 0, y = 0; out_y < w_.out_height; ++out_y) {
      const int top = w_.row(out_y, 0), first = max(top, 0),
                end = min(top + w_.height, w_.in_height);
      for (y = max(y, first); y < end; ++y) {
        tables_.build(input + y * w_.in_width * w_.channels, y, 0, conv_.tile_groups);
      }
      const int pixel = out_y * w_.out_width + first_x;
      int8_t* to = pixels == 2 * words_ ? output.place(pixel, filters_, own_line) : own_line;
      finish.to = to, finish.surplus = (end - first) * row_surplus;
      job_.indices = indices + (first - top) * row_runs;
      job_.columns = columns_ + first % w_.height * row_runs;
      job_.runs = (end - first) * row_runs;
      gather_(&job_);
      if (!scales.range.is_full()) clamp_to(scales.range, to, pixels * filters_);
      output.write({to, pixel, pixels, first_filter_, filters_});
    }
    job_.finish = nullptr;
  }

  // The indices of the filters in hand. Flash is slow, so they are copied if `spare` has room.
  const uint8_t* near_indices(int8_t* spare, int room) {
    if (!kept_indices_) kept_indices_ = tile_indices(0, tile_runs_);
    const int count = filters_ * conv_.terms.count * tile_runs_;
    const uint8_t* copy = reinterpret_cast<const uint8_t*>(spare);
    if (conv_.index_bits < 8 || count > room) return kept_indices_;
    if (are_sums_clear_ || copied_filter_ != first_filter_) copy_bytes(spare, kept_indices_, count);
    copied_filter_ = first_filter_;
    return copy;
  }

  void sum_zeros() {
    zeros_.start(first_filter_, filters_);
    // Where no row is padding, as in most bands, the rows of taps need no sums of their own.
    if (keeps_rows() && !w_.pad_top && w_.has_row(w_.row(w_.out_height - 1, w_.height - 1))) {
      return zeros_.add(0, tables_.zero_entries(), kept_indices_, tile_runs_, tile_runs_);
    }
    const int all_groups = conv_.groups();
    for (int tap_y = 0; tap_y < w_.height; ++tap_y) {
      for (int group = 0; group < all_groups; group += conv_.tile_groups) {
        const int runs = min(conv_.tile_groups, all_groups - group) * w_.width;
        const uint8_t* indices =
            keeps_rows() ? kept_indices_ + tap_y * runs : row_indices(tap_y, group, runs);
        zeros_.add(tap_y, tables_.zero_entries(), indices, keeps_rows() ? tile_runs_ : runs, runs);
      }
    }
  }

  void choose_gather() {
    job_.finish = nullptr;
    can_finish_ = false;
    if (kHasByteLanes) {
      gather_ = words_ == 8      ? wp_gather_bytes4
                : is_in_threes() ? wp_gather_byte_triples2
                                 : wp_gather_bytes2;
      gather_words_ = words_, max_runs_ = words_ == 8 ? WP_MAX_BYTE4_RUNS : WP_MAX_BYTE2_RUNS;
    } else {
      choose_pair_gather();
    }
    job_.sums_pitch = sizeof(PairSum) * words_;
    job_.filters = filters_;
    job_.columns = columns_;
    job_.entry_pitch = 4 * tables_.entry_pitch();
    job_.coefficients = conv_.terms.coefficients;
    listed_ = -1;
  }

  void choose_pair_gather() {
    const int headroom = tables_.has_lanes() ? 0xFFFF / max(2 * tables_.bias(), 1) : WP_MAX_RUNS;
    const GatherChoice choice = wp::choose_gather(conv_, w_, tables_, words_, tile_runs_, headroom);
    gather_ = choice.loop, gather_words_ = choice.words, max_runs_ = choice.runs;
    const bool is_whole = tile_runs_ == w_.height * conv_.groups() * w_.width;
    can_finish_ = choice.can_finish && is_whole && conv_.scales.are_short;
  }

  // Adds input row y to the open output rows, from `first_open` on, that it feeds.
  void add_row(const int8_t* row, int y, int first_open) {
    const int end_open = min(first_open + open_rows_, w_.out_height), all_groups = conv_.groups();
    for (int group = 0; group < all_groups; group += conv_.tile_groups) {
      const int groups = min(conv_.tile_groups, all_groups - group), runs = groups * w_.width;
      bool built = false;  // a stride may skip the row altogether
      for (int out_y = first_open; out_y < end_open; ++out_y) {
        const int depth = y - w_.row(out_y, 0), tap_y = depth / w_.dilation_y;
        if (depth < 0 || depth % w_.dilation_y) continue;
        if (!built) tables_.build(row, y, group, groups);
        built = true;
        gather(row_indices(tap_y, group, runs), runs, runs, row_sums(out_y));
      }
    }
  }

  // Adds all the kept rows that output row `out_y` reads.
  void add_window(int out_y) {
    const int top = w_.row(out_y, 0), first = max(top, 0), end = min(top + w_.height, w_.in_height);
    const int row_runs = conv_.tile_groups * w_.width;
    top_run_ = first % w_.height * row_runs;
    listed_ = -1;
    gather(kept_indices_ + (first - top) * row_runs, tile_runs_, (end - first) * row_runs, sums_);
  }

  // Those of the filters in hand, where filter 0 starts at `first` and a term has `term_pitch`.
  const uint8_t* tile_indices(int first, int term_pitch) const {
    const int each = term_pitch * conv_.terms.count;
    return read_indices(conv_, first + first_filter_ * each, filters_ * each, unpacked_);
  }

  const uint8_t* row_indices(int tap_y, int group, int runs) const {
    return tile_indices((tap_y * conv_.groups() + group) * w_.width * conv_.rows(), runs);
  }

  void gather(const uint8_t* indices, int term_pitch, int runs, PairSum* sums) {
    job_.term_pitch = term_pitch;
    job_.index_pitch = term_pitch * conv_.terms.count;
    for (int word = 0; word < words_; word += gather_words_) {
      for (int first = 0; first < runs; first += max_runs_) {
        list_runs(first, word);
        job_.indices = indices + first;
        job_.runs = min(max_runs_, runs - first);
        job_.sums = sums + word;
        gather_(&job_);
      }
    }
  }

  // Where each run starts. Most layers need just one list, and keep it for the whole strip.
  void list_runs(int first_run, int word) {
    if (listed_ == first_run * 8 + word) return;
    listed_ = first_run * 8 + word;
    list_columns(first_run, word, min(max_runs_, tile_runs_ - first_run));
  }

  // Not inlined, which saves its callers 80 bytes of stack.
  __attribute__((noinline)) void list_columns(int first_run, int word, int count) {
    const int pitch = tables_.word_pitch();
    const int step = tables_.group_pitch() * pitch,
              ring = tables_.rows() * conv_.tile_groups * step;
    for (int i = 0; i < min(count, w_.width); ++i) {
      const int run = (top_run_ + first_run + i) % tile_runs_;
      columns_[i] =
          memory_ + run / w_.width * step + (tables_.tap_word(run % w_.width) + word) * pitch;
    }
    const uint32_t* last_group = memory_ + ring - step;
    const uint32_t **to = columns_ + min(count, w_.width), **end = columns_ + count;
    for (const uint32_t* const* from = columns_; to != end;) {
      const uint32_t* before = *from++;
      *to++ = before + (before < last_group ? step : step - ring);
    }
  }

  void finish_row(int out_y, int pixels, int8_t* to) {
    PairSum* sums = row_sums(out_y);
    if (kHasByteLanes) {
      const int step = tables_.step();
      return requantize_pairs(sums, words_, pixels, 0, filters_, 0, step,
                              zeros_.scales(w_, out_y, step), to);
    }
    if (!tables_.has_lanes()) {
      for (int i = 0; i < filters_ * words_; ++i) sums[i].high = 0;
    }
    uint32_t runs = 0;  // rows of padding were skipped, and brought no bias
    for (int tap_y = 0; tap_y < w_.height; ++tap_y) runs += w_.has_row(w_.row(out_y, tap_y));
    runs *= conv_.groups() * w_.width * conv_.terms.total();
    requantize_pairs(sums, words_, pixels, first_filter_, filters_, runs * tables_.bias(),
                     tables_.step(), conv_.scales, to);
  }

  PairSum* row_sums(int out_y) const { return sums_ + out_y % open_rows_ * filters_ * words_; }
  int sums_bytes() const {
    return sizeof(PairSum) * open_rows_ * conv_.tile_filters * conv_.strip_words;
  }
  int8_t* line() const { return reinterpret_cast<int8_t*>(memory_ + line_at_); }
  bool is_in_threes() const { return w_.width == 3 && w_.stride_x == w_.dilation_x; }
  bool keeps_rows() const { return conv_.flags & kKeptRows; }

  const Conv& conv_;
  const Window w_;
  Tables tables_;
  ZeroSums zeros_;
  int open_rows_;  // output rows that one input row can feed
  PairSum* sums_;  // [open row][filter][word]
  uint32_t* memory_;
  uint32_t* unpacked_;
  int line_at_;    // in `memory_`
  int tile_runs_;  // that the tables hold

  // The tile in hand.
  int first_filter_, filters_, words_;
  void (*gather_)(const WpGather*);
  int listed_;
  const uint8_t* kept_indices_ = nullptr;
  int top_run_ = 0;  // where the window starts in the ring of kept rows
  uint8_t gather_words_, max_runs_;
  bool are_sums_clear_ = false, can_finish_;
  int copied_filter_ = -1;  // the first of those whose indices lie in the sums
  WpGather job_;
  const uint32_t** columns_;  // the longer lists of four lanes would strain the stack
  const uint32_t* few_columns_[kHasByteLanes ? 1 : WP_MAX_RUNS];
};

size_t direct_bytes(const Conv& conv) {
  return conv.picks == kCubePicks ? measure_kernel<Tiled<CubeTables>>(conv)
                                  : measure_kernel<Tiled<DirectTables>>(conv);
}

}  // namespace

size_t tiled_scratch_bytes(const Conv& conv) {
  if (!(conv.flags & kDirectTables)) return measure_kernel<Tiled<RowTables>>(conv);
  return is_dense(conv) ? dense_scratch_bytes(conv) : direct_bytes(conv);
}

void tiled_by_cubes(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Tiled<CubeTables>>(conv, input, output, scratch);
}

void tiled_by_picks(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Tiled<DirectTables>>(conv, input, output, scratch);
}

void conv_tiled_direct(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  const Loops& loops = *conv.scales.loops;
  const auto tiled = conv.picks == kCubePicks ? loops.by_cubes : loops.by_picks;
  (is_dense(conv) ? loops.dense : tiled)(conv, input, output, scratch);
}

void conv_tiled_bytes(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  const bool fits =
      ByteTables::suit(conv) && measure_kernel<Tiled<ByteTables>>(conv) <= direct_bytes(conv);
  (fits ? run_kernel<Tiled<ByteTables>> : conv_tiled_direct)(conv, input, output, scratch);
}

void conv_tiled_planes(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  run_kernel<Tiled<RowTables>>(conv, input, output, scratch);
}

void conv_tiled(const Conv& conv, const int8_t* input, const Output& output, void* scratch) {
  (conv.flags & kDirectTables ? conv_tiled_bytes : conv_tiled_planes)(conv, input, output, scratch);
}

}  // namespace wp
