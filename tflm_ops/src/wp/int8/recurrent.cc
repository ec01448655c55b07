// Each step is a pass over each matrix, and then a few over the units. All values are int16 with a
// power of two for a scale, and each operation rounds as TFLM's own int16 op does. wp-convert has
// chosen the scales so that a sum can only saturate where its gate or its tanh has long been flat.
#include "wp/fast.h"

#include "wp/cores/rows.h"
#include "wp/int8.h"

namespace wp {
namespace {

constexpr int kOne = 32767, kHalf = 16384, kSixth = 5461, kUnitBits = 15;

WP_INLINE int padded(int count) { return (count + 3) & ~3; }

// a * b / 2^shift. TFLM rounds twice: the last bit up, and then halves away from zero.
WP_INLINE int32_t times(int32_t a, int32_t b, int shift) {
  const int32_t product = a * b + 1;
  return (product + 2 * (product >> 31) + (1 << (shift - 1))) >> shift;
}

// sigmoid(x / 24 / 2^kShift) - 1 / 2, with kBits + 1 bits after the point.
template <int kShift, int kBits>
WP_INLINE int32_t centred_sigmoid(const uint32_t* table, int32_t x) {
  constexpr int kDropped = kShift + kUnitBits - kBits;
  const int32_t sign = x >> 31, size = core::at_most<8 + kShift, 0>((x ^ sign) - sign);
  const uint32_t entry = table[size >> kShift], rest = size & ((1 << kShift) - 1);
  const int32_t y = core::interpolate<kShift>(1 << (kDropped - 1), entry, rest);
  return (core::at_most<kBits, kDropped>(y) ^ sign) - sign;
}

// What takes a value with so many bits after the point to the table's steps.
WP_INLINE int32_t table_factor(int bits) { return 3 << 12 >> bits; }

// In place. Here and below, `count` includes the padding, and so is a multiple of 4.
void open_gates(const Recurrent& op, Value* values, int count) {
  const Value* end = values + count;
  const int bits = op.sum_bits;
  if (op.has_hard_gates) {
    for (; values != end; ++values) {
      *values = min(max(times(*values, kSixth, bits) + kHalf, 0), kOne);
    }
    return;
  }
  const uint32_t* table = op.sigmoid;
  for (const int32_t factor = table_factor(bits); values != end; values += 2) {
    const int32_t first = values[0] * factor, second = values[1] * factor;
    values[0] = kHalf + centred_sigmoid<9, 14>(table, first);
    values[1] = kHalf + centred_sigmoid<9, 14>(table, second);
  }
}

// Applies the curve to values with `bits` after the point, and returns the bits of the results.
int bend(const Recurrent& op, const Value* from, int bits, Value* values, int count) {
  const Value* end = values + count;
  if (op.curve != Recurrent::kTanh) {
    const int least = op.curve == Recurrent::kRelu ? 0 : -kOne - 1;
    while (values != end) *values++ = max(*from++, least);
    return bits;
  }
  const uint32_t* table = op.sigmoid;
  for (const int32_t factor = table_factor(bits); values != end; values += 2, from += 2) {
    const int32_t first = from[0] * factor, second = from[1] * factor;
    values[0] = centred_sigmoid<8, 15>(table, first);
    values[1] = centred_sigmoid<8, 15>(table, second);
  }
  return kUnitBits;
}

// `values` may be either of the others.
void apply_gates(const Value* gates, const Value* from, int count, int shift, Value* values) {
  for (const Value* end = values + count; values != end;) {
    *values++ = core::saturate16(times(*gates++, *from++, shift));
  }
}

// state = keep * state + admit * fresh, within `least` and `most`.
void blend(const Value* keep, const Value* admit, const Value* fresh, int count, int shift,
           int least, int most, Value* state) {
  for (const Value* end = state + count; state != end; ++state) {
    const int32_t admitted = core::saturate16(times(*admit++, *fresh++, shift));
    *state = min(max(times(*keep++, *state, kUnitBits) + admitted, least), most);
  }
}

// Starts each block of sums with its bias and what the step's input gives. Returns the next input.
const int8_t* take_input(const Recurrent& op, const int8_t* input, int blocks, Value* sums) {
  const int width = padded(op.units), zero = op.input_zero_point, factor = op.input_factor;
  if (const int features = op.features) {
    Value* wide = sums + (blocks + (blocks == 3)) * width;
    for (int i = 0; i < features; ++i) wide[i] = (input[i] - zero) * factor;
    for (int i = features; i % 4; ++i) wide[i] = 0;
    multiply_rows(op.input_rows, wide, padded(features), op.biases, sums, blocks * width);
    return input + features;
  }
  for (const int16_t* bias = op.biases; blocks--; bias += width, sums += width) {
    int i = 0;
    for (const int units = op.units; i < units; ++i) sums[i] = bias[i] + (*input++ - zero) * factor;
    for (; i < width; ++i) sums[i] = 0;
  }
  return input;
}

WP_INLINE int most_state(const Recurrent& op) { return op.cell_limit - (op.cell_limit >> 15); }

void step_simple(const Recurrent& op, int width, Value* h, Value* sums) {
  const int least = -op.cell_limit, most = most_state(op);
  multiply_rows(op.rows, h, width, sums, sums, width);
  const int shift = kUnitBits + bend(op, sums, op.sum_bits, sums, width) - op.state_bits;
  for (int i = 0; i < width; ++i) h[i] = min(max(times(kOne, sums[i], shift), least), most);
}

void step_lstm(const Recurrent& op, int width, Value* h, Value* sums) {
  Value *c = h + width, *admit = sums, *keep = admit + width, *fresh = keep + width;
  Value* show = fresh + width;
  multiply_rows(op.rows, h, width, sums, sums, 4 * width);
  open_gates(op, admit, 2 * width), open_gates(op, show, width);
  int shift = kUnitBits + bend(op, fresh, op.sum_bits, fresh, width) - op.cell_bits;
  blend(keep, admit, fresh, width, shift, -op.cell_limit, most_state(op), c);
  shift = kUnitBits + bend(op, c, op.cell_bits, fresh, width) - op.state_bits;
  apply_gates(show, fresh, width, shift, h);
}

void step_gru(const Recurrent& op, int width, Value* h, Value* sums) {
  Value *keep = sums, *reset = keep + width, *fresh = reset + width, *spare = fresh + width;
  const int32_t* last_rows = multiply_rows(op.rows, h, width, sums, sums, 2 * width);
  open_gates(op, keep, 2 * width);
  if (op.cell == Recurrent::kGruResetBefore) {
    apply_gates(reset, h, width, kUnitBits, spare);
    multiply_rows(last_rows, spare, width, fresh, fresh, width);
  } else {
    multiply_rows(last_rows, h, width, op.biases + 3 * width, spare, width);
    for (int i = 0; i < width; ++i) {
      fresh[i] = core::saturate16(fresh[i] + times(reset[i], spare[i], kUnitBits));
    }
  }
  for (int i = 0; i < width; ++i) spare[i] = kOne - keep[i];
  const int shift = kUnitBits + bend(op, fresh, op.sum_bits, fresh, width) - op.state_bits;
  blend(keep, spare, fresh, width, shift, -op.cell_limit, most_state(op), h);
}

template <void kStep(const Recurrent&, int, Value*, Value*), int kBlocks>
WP_INLINE void run_steps(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch,
                         void* state) {
  const int width = padded(op.units);
  Value *sums = static_cast<Value*>(scratch), *h = static_cast<Value*>(state);
  if (!h) {
    const int count = width * (op.cell == Recurrent::kLstm ? 2 : 1);
    fill(h = sums, 0, 2 * count);
    sums += count;
  }
  for (uint32_t left = op.steps; left--;) {
    input = take_input(op, input, kBlocks, sums);
    kStep(op, width, h, sums);
    if (left && !op.gives_all_steps) continue;
    const Multiplier multiplier = op.multiplier;
    const OutputRange range = op.range;
    for (const Value *from = h, *end = h + op.units; from != end;) {
      *output++ = range.place(multiplier.apply(*from++));
    }
  }
}

}  // namespace

void simple_rnn(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch,
                void* state) {
  run_steps<step_simple, 1>(op, input, output, scratch, state);
}

void lstm(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch, void* state) {
  run_steps<step_lstm, 4>(op, input, output, scratch, state);
}

void gru(const Recurrent& op, const int8_t* input, int8_t* output, void* scratch, void* state) {
  run_steps<step_gru, 3>(op, input, output, scratch, state);
}

}  // namespace wp
