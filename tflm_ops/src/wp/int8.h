// The plain int8 ops of the standalone runtime. They give the bytes of TFLM's reference kernels.
// Their parameters come from wp-convert, which has checked them and laid the weights out.
#pragma once

#include <stdint.h>

#include "wp/memory.h"
#include "wp/output.h"
#include "wp/requantize.h"
#include "wp/window.h"

namespace wp {

// Weights are stored plus 128, and the input's zero point is folded into the bias, so that products
// are unsigned and two fit one multiply.
struct Int8Conv {
  Window window;
  uint16_t groups;
  int8_t input_zero_point;
  const uint8_t* weights;  // [group][filter / 2][tap][channel][filter % 2], then 28 bytes
  FilterScales scales;
  const uint8_t* levels;  // if not null, levels[input + 128] stands for input + 128,
  int step;               // and dot products are multiplied by this
  int spare_bytes;  // of scratch, beyond conv_bytes. The DSP loops then take more pixels at once
};
constexpr int kConvFilters = 32;
// Two filters of `depth` weights are padded to a multiple of 3 weights, and then to whole words.
constexpr int conv_pair_bytes(int depth) { return ((depth + 2) / 3 * 6 + 3) & ~3; }
// The scratch for such filters.
constexpr int conv_bytes(int depth, int filters) {
  return 17 * (depth < 8 ? 11 : depth + 3) + 4 +
         40 * (filters < kConvFilters ? filters + filters % 2 : kConvFilters);
}
void conv(const Int8Conv& op, const int8_t* input, const Output& output, void* scratch);

struct Dense {
  uint32_t rows, depth, units;
  const uint32_t* weights;  // [unit / 4][depth][unit % 4], stored like Int8Conv's
  FilterScales scales;
};
void dense(const Dense& op, const int8_t* input, int8_t* output);

// For one row and few units, where fours would be mostly empty. Its weights are [unit][depth] int8.
void dense_by_unit(const Dense& op, const int8_t* input, int8_t* output);

// For cores with the DSP instructions, one row, and a depth that is a multiple of 4. Here the
// weights are signed, and a halfword is 256 times an odd unit's plus the even unit's before it. An
// odd unit's sum must fit 24 bits. They lie as [unit / 4][depth / 4][depth % 2][unit / 2 % 2][depth
// / 2 % 2].
void dense_paired(const Dense& op, const int8_t* input, int8_t* output);

struct Depthwise {
  Window window;
  int8_t input_zero_point;
  const int8_t* weights;  // [tap][filter]
  FilterScales scales;
};
// Scratch: 4 bytes a filter, and 8 a tap.
void depthwise(const Depthwise& op, const int8_t* input, int8_t* output, void* scratch);

// For short factors, four channels or more, 2 to 256 taps, and weights above -128. The pitches
// say how far apart rows and columns are, so the window may be that of the transposed image.
struct PairedDepthwise {
  Window window;
  uint32_t input_pitches[2], output_pitches[2];
  uint16_t tile_rows, tile_columns;
  int8_t input_zero_point;  // which is also folded into the bias
  const int8_t* weights;    // [filter][tap], each filter padded to 1 more than a multiple of 8
  FilterScales scales;
};
// Scratch: 16 bytes for each input pixel of a tile, 8 for each output, 4 for each weight, and 8.
void depthwise_paired(const PairedDepthwise& op, const int8_t* input, int8_t* output,
                      void* scratch);

// The same for 3x3 taps, with no stride and no dilation, and a filter for each channel. It is
// faster with the DSP instructions, and elsewhere it is depthwise_paired.
void depthwise_3x3(const PairedDepthwise& op, const int8_t* input, int8_t* output, void* scratch);

// A rectangle of output pixels, as runs along its longer side.
struct PixelBlock {
  uint32_t input, output;                    // the offsets of its first tap and its first pixel
  uint32_t input_steps[2], output_steps[2];  // along a run, and to the next
  uint16_t length, runs, first_tap;
  uint8_t tap_rows, tap_columns;
  // The inner loop goes through the channels, which must then be in fours, or along a run. The last
  // is the same for windows of 3x3 that have no padding.
  enum Order : uint8_t { kByChannel, kByPixel, kWholeWindows } order;
};

// For strides, and for maps so small that much of each window is padding. It needs short factors,
// a ReLU on both sides, a filter for each of four channels or more, and 1 to 9 taps inside.
struct SmallDepthwise {
  Window window;
  const int8_t* weights;  // [four][tap][channel]; the last four channels may overlap those before
  const uint32_t* lines;  // [four][channel][factor, offset]
  const PixelBlock* blocks;
  uint32_t block_count;
};
void depthwise_small(const SmallDepthwise& op, const int8_t* input, int8_t* output);

void max_pool(const Window& window, const int8_t* input, int8_t* output);
void average_pool(const Window& window, const int8_t* input, int8_t* output);

// Outputs that pool what a convolution writes, so that its feature map never exists whole. An
// average needs two bytes an output until finish_average_pool, and a window of at most 256.
Output max_pooled_output(const Window& window, int8_t* data);
Output average_pooled_output(const Window& window, int8_t* data);
void finish_average_pool(const Window& window, int8_t* data);

// Over the middle axis of [outer][count][inner].
struct Reduction {
  uint32_t outer, count, inner;
  int8_t input_zero_point;
  Multiplier multiplier;
  OutputRange range;
};
void reduce_mean(const Reduction& op, const int8_t* input, int8_t* output);
void reduce_max(const Reduction& op, const int8_t* input, int8_t* output);

// Three axes of the output, and each input's strides along them: 0 where it is broadcast.
struct Broadcast {
  uint32_t sizes[3], strides_a[3], strides_b[3];
};

// `a` is the input with the coarser scale. Either input may be subtracted.
struct Add {
  Broadcast axes;
  int8_t zero_point_a, zero_point_b, sign_a, sign_b;
  Multiplier multiplier_b, multiplier;
  OutputRange range;
};
// Scratch: 1024 bytes. Here and below, the output may be an input of the same size.
void add(const Add& op, const int8_t* a, const int8_t* b, int8_t* output, void* scratch);

// An add or a subtraction of equal shapes, whose every result is that of one plane: wp-convert
// chooses the output's scale so, and checks all pairs of inputs. The factors are within ±2^23.
constexpr int kLinearAddShift = 20;
struct LinearAdd {
  int32_t factor_a, factor_b, offset;
};
void add_linear(const LinearAdd& op, int count, const int8_t* a, const int8_t* b, int8_t* output);

// Takes what a convolution writes as `a`, so that its feature map never exists.
struct AddedOutput : Output {
  const LinearAdd* op;
  const int8_t* b;
};
AddedOutput added_output(const LinearAdd& op, const int8_t* b, int8_t* data, int channels);

struct Multiply {
  Broadcast axes;
  int8_t zero_point_a, zero_point_b;
  Multiplier multiplier;
  OutputRange range;
};
void multiply(const Multiply& op, const int8_t* a, const int8_t* b, int8_t* output);

// `b` holds the slopes.
struct Prelu {
  Broadcast axes;
  int8_t zero_point_a, zero_point_b;
  Multiplier positive, negative;
  OutputRange range;
};
void prelu(const Prelu& op, const int8_t* a, const int8_t* b, int8_t* output);

// Divides each row by its length. The output's scale is 1/128, and its zero point 0.
void unit_length(int zero_point, int rows, int depth, const int8_t* input, int8_t* output);

// Layer, RMS or group normalization of [pixels][sets][depth]. Each set has its own mean and
// variance.
struct Normalization {
  const int32_t* terms;  // [channel][gain, offset], for results in 2^-shift steps
  uint32_t pixels, sets, depth, epsilon;
  uint16_t variance_factor;
  uint8_t variance_shift, shift;
  int8_t input_zero_point;
  bool is_centred, is_grouped;  // the sets are groups of channels, and not pixels
};
void normalize(const Normalization& op, const int8_t* input, int8_t* output);

// softmax(queries . keys) . values for each head. All four tensors are [token][head][depth].
struct Attention {
  const int32_t* exps;    // as for softmax
  int32_t score_factor;   // in 2^-32; no score passes int16
  Multiplier multiplier;  // from 64ths of a value's step
  uint32_t queries, keys, depth, value_depth, heads;
  int8_t query_zero_point, value_zero_point, output_zero_point;
};
// Scratch: (K4 + 4) D8 + (V4 + 4) K8 + 4 V4 bytes, for K keys, a depth of D and a value_depth of V,
// each rounded up to a multiple of that digit.
void attend(const Attention& op, const int8_t* queries, const int8_t* keys, const int8_t* values,
            int8_t* output, void* scratch);

// sqrt(a^2 + b^2) in the inputs' own steps, rounded, with a zero point of -128.
void magnitude(int zero_point, int count, const int8_t* a, const int8_t* b, int8_t* output);

// Any function of one int8 value: table[value + 128].
void map(const int8_t* table, int count, const int8_t* input, int8_t* output);

// exps[d] is the exponential, in Q0.31, of a logit d codes below the largest.
void softmax(const int32_t* exps, int rows, int depth, const int8_t* input, int8_t* output);

// The same with no table. `to_logit` takes codes to Q5.26, and one over `deepest` below counts as
// 0.
void computed_softmax(Multiplier to_logit, int deepest, int rows, int depth, const int8_t* input,
                      int8_t* output);

// With the table. `to_logit` takes codes to Q5.26. The output's scale is 1/16, its zero point 127.
void log_softmax(const int32_t* exps, Multiplier to_logit, int rows, int depth, const int8_t* input,
                 int8_t* output);

// Channel i of each output pixel is channel picks[i] of the input's, which has `channels`.
void pick_channels(const int32_t* picks, int count, int pixels, const int8_t* input, int channels,
                   int8_t* output);

// Fills the output with runs of bytes from a grid in the input: crops, permutations, and with
// strides of 0 nearest upsampling.
struct Strided {
  uint32_t sizes[4], strides[4], run;
};
void copy_strided(const Strided& op, const int8_t* input, int8_t* output);

// For each row and each column of the output: the offsets of two of the input's, and the share of
// the second in 1024ths.
struct Bilinear {
  uint32_t height, width, channels;
  const int32_t *rows, *columns;
};
void resize_bilinear(const Bilinear& op, const int8_t* input, int8_t* output);

// Puts a convolution's pixels, `width` to a row, apart: one phase of a transposed convolution.
struct Spread {
  uint32_t width, row_pitch, pixel_pitch;
};
struct SpreadOutput : Output {
  const Spread* op;
};
SpreadOutput spread_output(const Spread& op, int8_t* data);

// How far the frames of an input that is never whole have come. It starts as zeros.
struct Feed {
  const int8_t* frame;  // null once it has been taken
  uint32_t frame_bytes, filled;
  uint32_t turn;  // of the chain that takes them
  bool is_waiting;
};
// Fills `count` bytes with frames, over as many calls as that takes. `feed` is a Feed.
void take_frames(void* feed, int8_t* to, int count);

// A delay line: gives the `kept` values before its input, and then the `count` of that. `state` has
// 4 + `kept` bytes. While they are all 0, the values before are `zero_point`.
void delay(void* state, int kept, int8_t zero_point, const int8_t* input, int count,
           int8_t* output);

// An LSTM, a GRU or a simple RNN, in int16. It has a block of rows for each gate, and one for the
// new state. Below, W is `units` rounded up to a multiple of 4.
struct Recurrent {
  enum Cell : uint8_t { kSimple, kLstm, kGru, kGruResetBefore };
  enum Curve : uint8_t { kTanh, kRelu, kLinear };

  // Four rows at a time: [column / 4][row] words of the columns 0, 2, 1 and 3, and then each row's
  // factor in 2^-32.
  const int32_t *rows, *input_rows;
  const int16_t* biases;    // [block][W]; a kGru has one more block, which its reset gate scales
  const uint32_t* sigmoid;  // [i]: sigmoid(i / 24) - 1 / 2 in 2^-16, under the rise to the next
  uint32_t steps;
  uint16_t units;
  uint16_t features;  // of the input; 0 if a layer before has made that [step][block][unit]
  Cell cell;
  Curve curve;
  bool has_hard_gates, gives_all_steps;
  uint8_t sum_bits, state_bits, cell_bits;  // after the point
  int8_t input_zero_point;
  int16_t input_factor;
  uint16_t cell_limit;  // 32,768 leaves the state all of int16
  Multiplier multiplier;
  OutputRange range;
};
// Scratch: 2 W bytes a block, as much again for a GRU, and 8 for every four features. The state is
// 2 W bytes, or an LSTM's twice that. If it is null, it starts from zeros in that much more
// scratch.
void simple_rnn(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch,
                void* state);
void lstm(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch, void* state);
void gru(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch, void* state);

// Copies `rows` packed rows to every `pitch` bytes: concatenation, and padding after a fill.
void copy_rows(const int8_t* input, int rows, int row_bytes, int8_t* output, int pitch);

}  // namespace wp
