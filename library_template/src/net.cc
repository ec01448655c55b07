#include "wp/settings.h"
#ifdef WP_COMPACT
#include "wp/fast.h"
#endif

#include "net.h"

#include <string.h>

#include "wp/conv.h"
#include "wp/int8.h"
#include "wp/loops.h"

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

// What an op writes in the self-test.
struct Check {
  uint32_t layer, offset, size, hash;
};

// @NETWORK@

int8_t* aligned(void* arena) {
  return static_cast<int8_t*>(arena) + -reinterpret_cast<uintptr_t>(arena) % 8;
}

// By its bits, which -ffast-math cannot wish away.
bool is_finite(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return (bits >> 23 & 0xFF) != 0xFF;
}

const float* edge_at(const net_tensor* tensor, uint32_t position) {
  if (tensor->edge_run > 1) position /= tensor->edge_run;
  return tensor->edges + 2 * (position % tensor->edge_count);
}

struct SelfTest {
  const int8_t* arena;
  const Check* next;
  int verdict;
};

void check_layer(void* context, int /* layer */) {
  SelfTest& test = *static_cast<SelfTest*>(context);
  const Check& check = *test.next++;
  uint32_t hash = 2166136261u;  // FNV-1a
  for (uint32_t i = 0; i < check.size; ++i) {
    hash = (hash ^ static_cast<uint8_t>(test.arena[check.offset + i])) * 16777619u;
  }
  if (hash != check.hash && !test.verdict) test.verdict = check.layer + 1;
}

}  // namespace

// @TENSORS@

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
  return wp::saturate((bits >> 31 ? -size : size) + tensor->zero_point);
}

float net_dequantize(const net_tensor* tensor, uint32_t position, int8_t code) {
  const float value = tensor->scale * (code - tensor->zero_point);
  if (!tensor->edge_count) return value;
  const float* edge = edge_at(tensor, position);
  return value * edge[0] + edge[1];
}

int net_top_class(void* arena) {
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

int net_predict(void* arena, const float* input, float* output) {
  for (int index = 0; index < NET_INPUT_COUNT; ++index) {
    int8_t* codes = net_input(arena, index);
    for (uint32_t i = 0; i < net_inputs[index].size; ++i, ++input) {
      if (!is_finite(*input)) return NET_BAD_INPUT;
      codes[i] = net_quantize(net_inputs + index, i, *input);
    }
  }
  net_invoke(arena);
  for (int index = 0; output && index < NET_OUTPUT_COUNT; ++index) {
    const int8_t* codes = net_output(arena, index);
    for (uint32_t i = 0; i < net_outputs[index].size; ++i) {
      *output++ = net_dequantize(net_outputs + index, i, codes[i]);
    }
  }
  return net_top_class(arena);
}

int net_self_test(void* arena) {
  for (int index = 0; index < NET_INPUT_COUNT; ++index) {
    int8_t* codes = net_input(arena, index);
    for (uint32_t i = 0; i < net_inputs[index].size; ++i) codes[i] = i * 2654435761u >> 24;
  }
  SelfTest test = {aligned(arena), kChecks, 0};
  net_invoke_observed(arena, check_layer, &test);
  return kHasChecks ? test.verdict : NET_UNCHECKED;
}
