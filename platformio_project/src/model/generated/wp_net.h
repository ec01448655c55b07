// Written by wp-convert, which replaces it on every run.
// A neural network behind a plain C interface. It has no variables of its own and uses no heap.
//
//   static uint8_t arena[WP_NET_ARENA_BYTES];
//   float scores[WP_NET_OUTPUT_SIZE];
//   int best = wp_net_predict(arena, sample, scores);
//
// The arena may lie at any address, and is free for other uses between calls. Calls with arenas of
// their own may run at the same time. Each takes up to WP_NET_STACK_BYTES of stack.
#pragma once

#include <stdint.h>

#define WP_NET_ARENA_BYTES 4168
#define WP_NET_INPUT_COUNT 1
#define WP_NET_INPUT_SIZE 64  // of all together
#define WP_NET_INPUT0_SIZE 64
#define WP_NET_INPUT0_SHAPE {8, 8, 1}
#define WP_NET_INPUT0_SCALE 3.921568859e-03f
#define WP_NET_INPUT0_ZERO_POINT (-128)
#define WP_NET_OUTPUT_COUNT 1
#define WP_NET_OUTPUT_SIZE 10  // of all together
#define WP_NET_OUTPUT0_SIZE 10
#define WP_NET_OUTPUT0_SHAPE {10}
#define WP_NET_OUTPUT0_SCALE 3.906250000e-03f
#define WP_NET_OUTPUT0_ZERO_POINT (-128)
#define WP_NET_CLASS_COUNT 10
#define WP_NET_SCORE_COUNT 10
#define WP_NET_LAYER_COUNT 5  // ops of the .tflite
#define WP_NET_CHECKSUM 0x0f89196au  // its CRC-32

#if defined(__OPTIMIZE__) || !defined(__clang__)
#define WP_NET_STACK_BYTES 1536
#else  // unlike GCC, Clang cannot be made to optimize the kernels at -O0
#define WP_NET_STACK_BYTES 2048
#endif

#define WP_NET_NO_CLASS (-1)   // the model gives numbers, or a grid of classes
#define WP_NET_BAD_INPUT (-2)  // a value is NaN or infinite, so nothing was run
#define WP_NET_UNCHECKED (-3)  // the computer that wrote this could not work out the right answers

#ifdef __cplusplus
extern "C" {
#endif

// real = scale * (int8 - zero_point). Where int8 could not hold the model's units, value i is then
// that times edges[2 * k], plus edges[2 * k + 1], with k = i / edge_run % edge_count.
typedef struct {
  const char* name;
  uint32_t size;
  uint32_t rank;
  const uint32_t* shape;  // images are [row][column][channel]
  float scale;
  int zero_point;
  uint32_t edge_count;
  const float* edges;
  uint32_t edge_run;
} wp_net_tensor;

extern const wp_net_tensor wp_net_inputs[WP_NET_INPUT_COUNT];
extern const wp_net_tensor wp_net_outputs[WP_NET_OUTPUT_COUNT];

// Runs one sample, in the units that the model was trained on, and returns the top class. `input`
// holds all inputs end to end, and `output`, which may be null, gets all outputs likewise.
int wp_net_predict(void* arena, const float* input, float* output);

// The same steps one by one, with no floats. Inputs and outputs share memory with the layers
// between them, so fill every input anew before each run, and read the outputs before that.
// An index that is out of range gives a null pointer, here and for an output.
int8_t* wp_net_input(void* arena, int index);
void wp_net_invoke(void* arena);

// There is no wp_net_input_image. For that, give wp-convert the --pixel-range of the training. The
// model must have one input and no state, and any hop must be the picture's height.

const int8_t* wp_net_output(void* arena, int index);
int wp_net_top_class(void* arena);

// "" for a number that is no class. A class that has no name is called by its number.
const char* wp_net_class_name(int number);

// Between the model's units and int8, for the value at `position` in a tensor or in a frame.
int8_t wp_net_quantize(const wp_net_tensor* tensor, uint32_t position, float value);
float wp_net_dequantize(const wp_net_tensor* tensor, uint32_t position, int8_t code);

// How many of the first `count` values of an input, or of a frame, lie beyond the range that it was
// calibrated on. The network sees each of those as the nearest end of that range.
uint32_t wp_net_count_clipped(const wp_net_tensor* tensor, const float* values, uint32_t count);

// Is told of each op of the .tflite that has just run, counted from 0. Fused ops are left out.
// Ops that take turns on bands of rows end together, and it is then told of each.
typedef void (*wp_net_observer)(void* context, int layer);

// Runs a fixed input, and checks what every layer makes of it against TensorFlow Lite Micro.
// Returns 0 if all agree, and otherwise the first op of the .tflite that does not, counted from 1.
int wp_net_self_test(void* arena);

// As wp_net_invoke. The observer may be null.
void wp_net_invoke_observed(void* arena, wp_net_observer observer, void* context);

// Also gives pooled layers at most so many activation bits, 1 to 8. That costs accuracy, and saves
// time only from 4 down. Calling it links up to 10 KB more code.
void wp_net_invoke_limited(void* arena, int activation_bits, wp_net_observer observer, void* context);

#define WP_NET_MAX_SMOOTHING 32

// Turns the scores of one answer after another into events. Its fields are private.
typedef struct {
  uint8_t percent, smoothing, oldest;
  struct {
    uint16_t sum, hold;
    uint8_t scores[WP_NET_MAX_SMOOTHING];
  } classes[WP_NET_SCORE_COUNT];
} wp_net_detector;

// The threshold is 1 to 99 percent. It applies to the mean of the last `smoothing` answers.
void wp_net_detector_reset(wp_net_detector* detector, int percent, int smoothing);

// Call it once after each answer. Returns a class whose mean score has just reached the threshold,
// or else WP_NET_NO_CLASS. That class counts again only once the window has moved past what it held,
// and the mean has fallen under half the threshold.
int wp_net_detect(wp_net_detector* detector, void* arena);

#ifdef __cplusplus
}
#endif
