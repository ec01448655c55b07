// A neural network behind a plain C interface. It has no variables of its own and uses no heap.
//
// {% if not is_stream %}
//   static uint8_t arena[NET_ARENA_BYTES];
//   float scores[NET_OUTPUT_SIZE];
// {% if not is_audio %}
//   int best = net_predict(arena, sample, scores);
// {% else %}
//   int best = net_predict_raw(arena, samples, scores);
// {% endif %}
// {% else %}
//   static uint8_t state[NET_STATE_BYTES], arena[NET_ARENA_BYTES];
//   net_reset(state);
//   while (read(frame)) {
// {% if not takes_raw %}
//     if (net_push(state, arena, frame)) use(net_top_class(arena));
// {% else %}
//     if (net_push_raw(state, arena, frame)) use(net_top_class(arena));
// {% endif %}
//   }
// {% endif %}
//
// The arena may lie at any address, and is free for other uses between calls. Calls with arenas of
// their own may run at the same time. Each takes up to NET_STACK_BYTES of stack.
#pragma once

#include <stdint.h>

// {% include "parts/constants.jinja" %}

#define NET_NO_CLASS (-1)   // the model gives numbers, or a grid of classes
#define NET_BAD_INPUT (-2)  // a value is NaN or infinite, so nothing was run
#define NET_UNCHECKED (-3)  // the computer that wrote this could not work out the right answers
// {% if is_audio %}
#define NET_BAD_FRONT_END (-4)  // in a self-test, the front end's features came out wrong
// {% endif %}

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
} net_tensor;

extern const net_tensor net_inputs[NET_INPUT_COUNT];
extern const net_tensor net_outputs[NET_OUTPUT_COUNT];

// {% if not is_stream %}
// {% if not is_audio %}
// Runs one sample, in the units that the model was trained on, and returns the top class. `input`
// holds all inputs end to end, and `output`, which may be null, gets all outputs likewise.
int net_predict(void* arena, const float* input, float* output);
// {% endif %}
// {% if takes_raw %}

// Runs NET_RAW_SIZE int16 samples, and returns the top class. They are PCM for a model that starts
// with AudioFeatures, and otherwise a sensor's counts, as --raw-scale described them. They must lie
// outside the arena. `output` may be null, or gets all outputs end to end.
int net_predict_raw(void* arena, const int16_t* samples, float* output);

// Its first step, which fills the input for net_invoke.
void net_input_raw(void* arena, const int16_t* samples);
// {% endif %}

// The same steps one by one, with no floats. Inputs and outputs share memory with the layers
// between them, so fill every input anew before each run, and read the outputs before that.
// An index that is out of range gives a null pointer, here and for an output.
int8_t* net_input(void* arena, int index);
void net_invoke(void* arena);
// {% else %}
// Starts a stream, or starts it again after a gap. Its state may lie at any address.
void net_reset(void* state);

// Takes the NET_FRAME_SIZE values of the next frame, as net_quantize gives them. Returns 1 if there
// is a new answer, and otherwise 0. Read an answer before the next call, and before you use the
// arena for anything else.
int net_push(void* state, void* arena, const int8_t* frame);
// {% if takes_raw %}

// The same for the next NET_RAW_SIZE int16 samples. They are PCM for a model that starts with
// AudioFeatures, and otherwise a sensor's counts, as --raw-scale described them. They must lie
// outside the arena.
int net_push_raw(void* state, void* arena, const int16_t* samples);

// Its first step. Returns the frame for net_push, or null while the first is not yet whole.
const int8_t* net_frame_raw(void* state, void* arena, const int16_t* samples);
// {% endif %}
// {% endif %}

// {% if pixel_codes is not none %}
// {% include "parts/image.h" %}

// {% elif image and graph.inputs[0].shape | length == 4 %}
// There is no net_input_image. For that, give wp-convert the --pixel-range of the training. The
// model must have one input and no state, and any hop must be the picture's height.

// {% endif %}
const int8_t* net_output(void* arena, int index);
int net_top_class(void* arena);
// {% if has_score %}

// Of the last answer. It sums up the misses, which are what net_output holds. Where floats are
// written to `output`, this one stands for them. Class 1 is a score above NET_THRESHOLD.
float net_anomaly_score(void* arena);
// {% endif %}

// "" for a number that is no class. A class that has no name is called by its number.
const char* net_class_name(int number);

// Between the model's units and int8, for the value at `position` in a tensor or in a frame.
int8_t net_quantize(const net_tensor* tensor, uint32_t position, float value);
float net_dequantize(const net_tensor* tensor, uint32_t position, int8_t code);

// How many of the first `count` values of an input, or of a frame, lie beyond the range that it was
// calibrated on. The network sees each of those as the nearest end of that range.
uint32_t net_count_clipped(const net_tensor* tensor, const float* values, uint32_t count);
// {% if takes_raw and not is_audio %}

// The same for NET_RAW_SIZE counts.
uint32_t net_count_clipped_raw(const int16_t* samples);
// {% endif %}

// Is told of each op of the .tflite that has just run, counted from 0. Fused ops are left out.
// Ops that take turns on bands of rows end together, and it is then told of each.
typedef void (*net_observer)(void* context, int layer);

// {% if not is_stream %}
// Runs a fixed input, and checks what every layer makes of it against TensorFlow Lite Micro.
// Returns 0 if all agree, and otherwise the first op of the .tflite that does not, counted from 1.
int net_self_test(void* arena);

// As net_invoke. The observer may be null.
void net_invoke_observed(void* arena, net_observer observer, void* context);

// Also gives pooled layers at most so many activation bits, 1 to 8. That costs accuracy, and saves
// time only from 4 down. Calling it links up to 10 KB more code.
void net_invoke_limited(void* arena, int activation_bits, net_observer observer, void* context);
// {% else %}
// Pushes a fixed window, and checks its answer against TensorFlow Lite Micro's. Returns 0 if they
// agree, and otherwise the op that makes the wrong output, counted from 1. It leaves the state
// reset.
int net_stream_self_test(void* state, void* arena);

// As net_push. The observer may be null.
int net_push_observed(void* state, void* arena, const int8_t* frame, net_observer observer,
                      void* context);
// {% endif %}
// {% if scored_output is not none %}

#define NET_MAX_SMOOTHING 32

// Turns the scores of one answer after another into events. Its fields are private.
typedef struct {
  uint8_t percent, smoothing, oldest;
  struct {
    uint16_t sum, hold;
    uint8_t scores[NET_MAX_SMOOTHING];
  } classes[NET_SCORE_COUNT];
} net_detector;

// The threshold is 1 to 99 percent. It applies to the mean of the last `smoothing` answers.
void net_detector_reset(net_detector* detector, int percent, int smoothing);

// Call it once after each answer. Returns a class whose mean score has just reached the threshold,
// or else NET_NO_CLASS. That class counts again only once the window has moved past what it held,
// and the mean has fallen under half the threshold.
int net_detect(net_detector* detector, void* arena);
// {% endif %}

#ifdef __cplusplus
}
#endif
