#include "@{kernels}/settings.h"
#ifdef WP_COMPACT
#include "@{kernels}/fast.h"
#endif

#include "net.h"

#include <string.h>

// {% if is_audio %}
#include "@{kernels}/audio.h"
// {% endif %}
#include "@{kernels}/conv.h"
#include "@{kernels}/inputs.h"
#include "@{kernels}/int8.h"
#include "@{kernels}/loops.h"

// A file of yours may define NET_WEIGHTS_SECTION, if your build cannot pass -D.
#ifdef __has_include
#if __has_include("net_weights_section.h")
#include "net_weights_section.h"
#endif
#endif

// Some chips' linker scripts copy all constants to RAM, but for those in a section of their own.
#ifdef NET_WEIGHTS_SECTION
#define WP_WEIGHTS __attribute__((section(NET_WEIGHTS_SECTION)))
#else
#define WP_WEIGHTS
#endif

namespace {

// {% include "parts/model.jinja" %}

int8_t* aligned(void* arena) {
  return static_cast<int8_t*>(arena) + -reinterpret_cast<uintptr_t>(arena) % 8;
}

// {% if takes_raw and is_stream %}
// The end of the state.
struct RawState {
  int32_t held;  // samples
  // {% if is_audio %}
  int16_t samples[NET_RAW_FRAME];
  // {% endif %}
  int8_t frame[NET_FRAME_SIZE];
};

RawState& raw_state(void* state) {
  return *reinterpret_cast<RawState*>(aligned(state) + kRawStateOffset);
}
// {% endif %}

const float* edge_at(const net_tensor* tensor, uint32_t position) {
  if (tensor->edge_run > 1) position /= tensor->edge_run;
  return tensor->edges + 2 * (position % tensor->edge_count);
}

struct SelfTest {
  const int8_t* arena;
  const Check* next;
  int verdict;
};

uint32_t hash_of(const int8_t* bytes, uint32_t size) {
  uint32_t hash = 2166136261u;  // FNV-1a
  for (uint32_t i = 0; i < size; ++i) hash = (hash ^ static_cast<uint8_t>(bytes[i])) * 16777619u;
  return hash;
}

void check_layer(void* context, int /* layer */) {
  SelfTest& test = *static_cast<SelfTest*>(context);
  const Check& check = *test.next++;
  const bool is_right = hash_of(test.arena + check.offset, check.size) == check.hash;
  if (!is_right && !test.verdict) test.verdict = check.layer + 1;
}
// {% if is_audio %}

// The window's table serves as a frame of noise.
bool is_front_end_right(int8_t* features, void* scratch) {
  wp::audio_features(kFrontEnds[0], reinterpret_cast<const int16_t*>(kWindow), features,
                     static_cast<int32_t*>(scratch));
  return hash_of(features, kFrontEnds[0].features) == kFrontEndHash;
}
// {% endif %}

}  // namespace

// {% include "parts/tensors.jinja" %}

// {% if not is_stream %}
int8_t* net_input(void* arena, int index) {
  return index >= 0 && index < NET_INPUT_COUNT ? aligned(arena) + kInputOffsets[index] : nullptr;
}

const int8_t* net_output(void* arena, int index) {
  return index >= 0 && index < NET_OUTPUT_COUNT ? aligned(arena) + kOutputOffsets[index] : nullptr;
}

void net_invoke(void* arena) { net_invoke_observed(arena, nullptr, nullptr); }

void net_invoke_observed(void* arena, net_observer observer, void* context) {
  run(aligned(arena), 8, nullptr, observer, context);
}

void net_invoke_limited(void* arena, int activation_bits, net_observer observer, void* context) {
  run(aligned(arena), activation_bits, activation_bits <= 4 ? kFewBitsKernel : nullptr, observer,
      context, &kFewBitsLoops);
}
// {% else %}
namespace {

// The start of the state. Neither grows without end.
struct Counters {
  uint32_t missing;  // frames until a window is whole
  uint32_t filled;   // frames of this hop; where lines are taken, whether the network has run
};

// Hops also run while the first window fills, since they compute the rows that it will reuse.
bool push_frame(int8_t* state, int8_t* arena, const int8_t* frame, net_observer observer,
                void* context) {
  Counters& counters = *reinterpret_cast<Counters*>(state);
  int8_t* input = arena + kInputOffsets[0];
  int8_t* frames = NET_HOP > 1 ? state + sizeof counters : input;
  wp::copy_bytes(frames + counters.filled * NET_FRAME_SIZE, frame, NET_FRAME_SIZE);
  if (counters.missing) --counters.missing;
  if (++counters.filled < NET_HOP) return false;
  counters.filled = 0;
  if (NET_HOP > 1) wp::copy_bytes(input, frames, (kTakesLines ? 0 : NET_HOP) * NET_FRAME_SIZE);
  run(arena, 8, nullptr, observer, context, &kLoops, state);
  return !counters.missing;
}

// The first layers run as far as the lines allow. All of their memory is in the state.
bool push_line(int8_t* state, int8_t* arena, const int8_t* line, net_observer observer,
               void* context) {
  Counters& counters = *reinterpret_cast<Counters*>(state);
  wp::Feed& feed = *reinterpret_cast<wp::Feed*>(state + sizeof counters);
  int8_t* memory = state + kOwnStateBytes;
  if (counters.missing <= NET_WINDOW && !counters.filled) {
    feed.frame = line, feed.frame_bytes = NET_FRAME_SIZE;
    run(memory, 8, nullptr, observer, context, &kLoops, state);
    counters.filled = !feed.is_waiting;
  }
  if (--counters.missing) return false;
  counters = {NET_HOP, 0}, feed.turn = 0;
  for (int i = 0; i < NET_OUTPUT_COUNT; ++i) {
    wp::copy_bytes(arena + kAnswerOffsets[i], memory + kOutputOffsets[i], kChecks[i].size);
  }
  return true;
}

}  // namespace

void net_reset(void* state) {
  wp::fill(aligned(state), 0, kOwnStateBytes);
  // The first hop is short by so much that one ends just as the window is whole.
  const uint32_t filled = kTakesLines ? 0 : (NET_HOP - NET_WINDOW % NET_HOP) % NET_HOP;
  *reinterpret_cast<Counters*>(aligned(state)) = {NET_WINDOW, filled};
  // {% if takes_raw %}
  raw_state(state).held = 0;
  // {% endif %}
}

int net_push(void* state, void* arena, const int8_t* frame) {
  return net_push_observed(state, arena, frame, nullptr, nullptr);
}

int net_push_observed(void* state, void* arena, const int8_t* frame, net_observer observer,
                      void* context) {
  const auto push = kTakesLines ? push_line : push_frame;
  return push(aligned(state), aligned(arena), frame, observer, context);
}

const int8_t* net_output(void* arena, int index) {
  return index >= 0 && index < NET_OUTPUT_COUNT ? aligned(arena) + kAnswerOffsets[index] : nullptr;
}

int net_stream_self_test(void* state, void* arena) {
  // Where lines are taken, the arena is free until the last. Otherwise the input's place is.
  int8_t* frame = aligned(arena) + (kTakesLines ? 0 : kInputOffsets[0]);
  net_reset(state);
  // {% if is_audio %}
  if (!is_front_end_right(raw_state(state).frame, aligned(arena))) return NET_BAD_FRONT_END;
  // {% endif %}
  for (uint32_t at = 0; at < NET_INPUT_SIZE; at += NET_FRAME_SIZE) {
    for (uint32_t i = 0; i < NET_FRAME_SIZE; ++i) frame[i] = (at + i) * 2654435761u >> 24;
    net_push(state, arena, frame);
  }
  net_reset(state);
  SelfTest test = {aligned(arena), kChecks, 0};
  for (int i = 0; i < NET_OUTPUT_COUNT; ++i) check_layer(&test, 0);
  return kHasChecks ? test.verdict : NET_UNCHECKED;
}
// {% endif %}

// Ties go as in wp-run, so that both give the same bytes: up after an edge, and otherwise to even.
int8_t net_quantize(const net_tensor* tensor, uint32_t position, float value) {
  if (tensor->edge_count) {
    const float* edge = edge_at(tensor, position);
    const float code = (value - edge[1]) / edge[0] / tensor->scale + tensor->zero_point + 128.5f;
    return code < 0 ? -128 : code < 255 ? static_cast<int>(code) - 128 : 127;
  }
  const float steps = value / tensor->scale;
  uint32_t bits;
  memcpy(&bits, &steps, sizeof bits);
  // In whole numbers from here on, as a core with no FPU pays dearly for each float operation.
  const int shift = wp::min(wp::max(150 - static_cast<int>(bits >> 23 & 0xFF), 1), 31);
  const uint32_t mantissa = (bits & 0x7FFFFF) | 0x800000;
  const int size = (mantissa + (1u << (shift - 1)) - 1 + (mantissa >> shift & 1)) >> shift;
  return wp::core::saturate((bits >> 31 ? -size : size) + tensor->zero_point);
}

float net_dequantize(const net_tensor* tensor, uint32_t position, int8_t code) {
  const float value = tensor->scale * (code - tensor->zero_point);
  if (!tensor->edge_count) return value;
  const float* edge = edge_at(tensor, position);
  return value * edge[0] + edge[1];
}

uint32_t net_count_clipped(const net_tensor* tensor, const float* values, uint32_t count) {
  uint32_t clipped = 0;
  for (uint32_t i = 0; i < count; ++i) {
    const float* edge = tensor->edge_count ? edge_at(tensor, i) : nullptr;
    const float value = edge ? (values[i] - edge[1]) / edge[0] : values[i];
    const float code = value / tensor->scale + tensor->zero_point;
    clipped += code < -129 || code > 128;
  }
  return clipped;
}

// {% if has_score %}
float net_anomaly_score(void* arena) { return anomaly_score(net_output(arena, kScoreOutput)); }

// {% endif %}
int net_top_class(void* arena) {
  // {% if has_score %}
  if (kClassOutput == kScoreOutput) return net_anomaly_score(arena) > NET_THRESHOLD;
  // {% endif %}
  if (!NET_CLASS_COUNT) return NET_NO_CLASS;
  const net_tensor* tensor = net_outputs + kClassOutput;
  const int8_t* codes = net_output(arena, kClassOutput);
  const int first = codes[0];
  if (tensor->size == 1) return first >= kYes[0] && first <= kYes[1];
  uint32_t best = 0;
  for (uint32_t i = 1; i < tensor->size; ++i) {
    if (kClassesHaveEdges
            ? net_dequantize(tensor, i, codes[i]) > net_dequantize(tensor, best, codes[best])
            : codes[i] > codes[best]) {
      best = i;
    }
  }
  return best;
}

const char* net_class_name(int number) {
  if (number < 0 || number >= NET_CLASS_COUNT) return "";
  const char* name = kClassNames;
  while (number) number -= !*name++;
  return name;
}

// {% if not is_stream %}
static int answer(void* arena, float* output) {
  net_invoke(arena);
  for (int index = 0; output && index < NET_OUTPUT_COUNT; ++index) {
    // {% if has_score %}
    if (index == kScoreOutput) {
      *output++ = net_anomaly_score(arena);
      continue;
    }
    // {% endif %}
    const int8_t* codes = net_output(arena, index);
    for (uint32_t i = 0; i < net_outputs[index].size; ++i) {
      *output++ = net_dequantize(net_outputs + index, i, codes[i]);
    }
  }
  return net_top_class(arena);
}
// {% if not is_audio %}

// Returns false at a value that is not finite.
static bool quantize_input(const net_tensor* tensor, const float* values, int8_t* codes) {
  auto exactly = [=](uint32_t i) {
    // By its bits, which -ffast-math cannot wish away.
    if ((wp::bits_of(values[i]) >> 23 & 0xFF) == 0xFF) return false;
    codes[i] = net_quantize(tensor, i, values[i]);
    return true;
  };
  // Values that share a scale take no float arithmetic, unless they are too few to repay its
  // set-up.
  constexpr uint32_t kFewValues = 4;
  const uint32_t size = tensor->size, period = wp::max(tensor->edge_count * tensor->edge_run, 1);
  const bool are_few = size < kFewValues * period;
  for (uint32_t first = 0; first < (are_few ? size : period); ++first) {
    if (are_few) {
      if (!exactly(first)) return false;
      continue;
    }
    const float* edge = tensor->edge_count ? edge_at(tensor, first) : nullptr;
    const wp::FloatScale scale(edge ? edge[1] : 0, edge ? edge[0] * tensor->scale : tensor->scale,
                               tensor->zero_point);
    if (!wp::quantize_floats(scale, values, first, period, size, codes, exactly)) return false;
  }
  return true;
}

int net_predict(void* arena, const float* input, float* output) {
  for (int index = 0; index < NET_INPUT_COUNT; input += net_inputs[index++].size) {
    if (!quantize_input(net_inputs + index, input, net_input(arena, index))) return NET_BAD_INPUT;
  }
  return answer(arena, output);
}
// {% endif %}

int net_self_test(void* arena) {
  // {% if is_audio %}
  int8_t* scratch = aligned(arena) + (NET_INPUT_SIZE + 3) / 4 * 4;
  if (!is_front_end_right(aligned(arena), scratch)) return NET_BAD_FRONT_END;
  // {% endif %}
  for (int index = 0; index < NET_INPUT_COUNT; ++index) {
    int8_t* codes = net_input(arena, index);
    for (uint32_t i = 0; i < net_inputs[index].size; ++i) codes[i] = i * 2654435761u >> 24;
  }
  SelfTest test = {aligned(arena), kChecks, 0};
  net_invoke_observed(arena, check_layer, &test);
  return kHasChecks ? test.verdict : NET_UNCHECKED;
}
// {% endif %}
// {% include "src/signals.cc" %}
