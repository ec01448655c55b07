// model.h on TensorFlow Lite Micro. library.cc is the other runtime.
#ifdef WP_USE_TFLM
#if !__has_include("tensorflow/lite/micro/micro_interpreter.h")
#error \
    "No TFLM library: set the environment variable WP_TFLM_LIB to one, as you would write it in lib_deps."
#else
#include <stdarg.h>
#include <stdio.h>

#include <type_traits>

#include "model/generated/tflm_model.h"
#include "model/model.h"
#include "model/profile.h"
#include "tensorflow/lite/micro/debug_log.h"
#include "tensorflow/lite/micro/micro_interpreter.h"

namespace model {
namespace {

class Profiler : public tflite::MicroProfilerInterface {
 public:
  uint32_t BeginEvent(const char*) override {
    if (depth++) return kLayerCount;  // the ops inside a loop count as that loop
    start_laps();
    return next_layer++;
  }
  void EndEvent(uint32_t layer) override {
    --depth;
    if (layer < kLayerCount) lap(layer);
  }

  uint32_t next_layer = 0, depth = 0;
};

alignas(16) uint8_t arena[kArenaBytes];
Resolver resolver;
Profiler profiler;
tflite::MicroInterpreter* interpreter;

}  // namespace

bool begin() {
  register_ops(resolver);
  static tflite::MicroInterpreter instance(tflite::GetModel(kFlatbuffer), resolver, arena,
                                           sizeof arena, nullptr, &profiler);
  interpreter = &instance;
  return instance.AllocateTensors() == kTfLiteOk;
}

int8_t* input(int index) { return interpreter->input(index)->data.int8; }
const int8_t* output(int index) { return interpreter->output(index)->data.int8; }
void limit_activation_bits(int bits) { wp::activation_bit_limit() = bits; }

bool invoke() {
  profiler.next_layer = profiler.depth = 0;
  return interpreter->Invoke() == kTfLiteOk;
}

}  // namespace model

// TFLM's messages go to the serial line. Older TFLMs pass DebugLog finished text and newer ones a
// format, so it is defined here under another name.
extern "C" int format_for_tflm(char*, size_t, const char*, va_list) asm("DebugVsnprintf");
extern "C" void log_for_tflm(const char*, va_list) asm("DebugLog");

int format_for_tflm(char* text, size_t size, const char* format, va_list arguments) {
  return vsnprintf(text, size, format, arguments);
}

void log_for_tflm(const char* format, va_list arguments) {
  if (std::is_same<decltype(DebugLog), void(const char*)>::value) return board::print(format);
  char text[160];
  vsnprintf(text, sizeof text, format, arguments);
  board::print(text);
}
#endif
#endif
