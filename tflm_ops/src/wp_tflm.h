// WP_CONV for TensorFlow Lite Micro:
//
//   resolver.AddCustom("WP_CONV", wp::Register_WP_CONV());
//
// The adapter is all in this header, so that it is compiled with the include path and the defines
// of whichever TFLM the application uses.
#pragma once

#include <type_traits>
#include <utility>

#include "tensorflow/lite/micro/micro_op_resolver.h"
#include "wp/conv.h"

namespace wp {

// TFLM has renamed this type twice, so take it from the resolver.
using Registration = std::remove_const<
    std::remove_pointer<decltype(std::declval<tflite::MicroOpResolver&>().FindOp(""))>::type>::type;

// Lower this between inferences to trade accuracy for speed, in every WP_CONV.
inline int& activation_bit_limit() {
  static int limit = 8;
  return limit;
}

namespace tflm {

struct OpData {
  const uint8_t* options;
  size_t size;
  int scratch_index;
};

inline TfLiteEvalTensor* tensor(TfLiteContext* context, const TfLiteIntArray* list, int position) {
  if (position >= list->size || list->data[position] < 0) return nullptr;
  return context->GetEvalTensor(context, list->data[position]);
}

inline const uint8_t* bytes_of(const TfLiteEvalTensor* tensor) {
  return tensor ? static_cast<const uint8_t*>(tensor->data.data) : nullptr;
}

inline bool is_image(const TfLiteEvalTensor* tensor, int height, int width, int channels) {
  if (!tensor || tensor->type != kTfLiteInt8 || tensor->dims->size != 4) return false;
  const int* dims = tensor->dims->data;
  return dims[0] == 1 && dims[1] == height && dims[2] == width && dims[3] == channels;
}

inline const char* check_node(TfLiteContext* context, const TfLiteNode* node, const OpData& data) {
  const TfLiteEvalTensor* lut = tensor(context, node->inputs, 1);
  const size_t lut_size = lut && lut->dims->size == 1 ? lut->dims->data[0] : 0;
  if (const char* fault = check_conv(data.options, data.size, bytes_of(lut), lut_size))
    return fault;
  const Window w = view_conv(data.options, nullptr).window;
  if (!is_image(tensor(context, node->inputs, 0), w.in_height, w.in_width, w.channels) ||
      !is_image(tensor(context, node->outputs, 0), w.out_height, w.out_width, w.filters)) {
    return "the tensors are not int8 of the shapes that the options give";
  }
  return nullptr;
}

inline void* Init(TfLiteContext* context, const char* options, size_t size) {
  auto* data = static_cast<OpData*>(context->AllocatePersistentBuffer(context, sizeof(OpData)));
  if (data) *data = {reinterpret_cast<const uint8_t*>(options), size, 0};
  return data;
}

inline TfLiteStatus Prepare(TfLiteContext* context, TfLiteNode* node) {
  auto* data = static_cast<OpData*>(node->user_data);
  if (const char* fault = data ? check_node(context, node, *data) : "the arena is too small") {
    context->ReportError(context, "WP_CONV: %s", fault);
    return kTfLiteError;
  }
  const uint8_t* lut = bytes_of(tensor(context, node->inputs, 1));
  const size_t scratch = conv_scratch_bytes(view_conv(data->options, lut));
  return context->RequestScratchBufferInArena(context, scratch, &data->scratch_index);
}

inline TfLiteStatus Eval(TfLiteContext* context, TfLiteNode* node) {
  const auto* data = static_cast<const OpData*>(node->user_data);
  const Conv conv =
      view_conv(data->options, bytes_of(tensor(context, node->inputs, 1)), activation_bit_limit());
  const auto* input = static_cast<const int8_t*>(tensor(context, node->inputs, 0)->data.data);
  auto* output = static_cast<int8_t*>(tensor(context, node->outputs, 0)->data.data);
  run_conv(conv, input, plain_output(output, conv.window.filters),
           context->GetScratchBuffer(context, data->scratch_index));
  return kTfLiteOk;
}

}  // namespace tflm

inline Registration* Register_WP_CONV() {
  static Registration registration;
  registration.init = tflm::Init;
  registration.prepare = tflm::Prepare;
  registration.invoke = tflm::Eval;
  return &registration;
}

}  // namespace wp
