// As much of TFLM's binary interface as the adapter touches. TFLM's wheel ships no headers, and
// this stands in for them, so that the adapter of the firmware also runs on the host. The layouts
// are those of the wheel that wp_runtime/host.py pins.
#pragma once

#include <stddef.h>
#include <stdint.h>

enum TfLiteStatus { kTfLiteOk = 0, kTfLiteError = 1 };
enum TfLiteType { kTfLiteInt8 = 9 };

struct TfLiteIntArray {
  int size;
  int data[];
};

struct TfLiteEvalTensor {
  union {
    void* data;
  } data;
  TfLiteIntArray* dims;
  int type;
};

struct TfLiteNode {
  TfLiteIntArray* inputs;
  TfLiteIntArray* outputs;
  TfLiteIntArray* intermediates;
  void* user_data;
};

struct TfLiteContext {
  void* unused_0[5];
  void (*ReportError)(TfLiteContext*, const char* format, ...);
  void* unused_6[8];
  void* (*AllocatePersistentBuffer)(TfLiteContext*, size_t bytes);
  void* unused_15;
  TfLiteStatus (*RequestScratchBufferInArena)(TfLiteContext*, size_t bytes, int* index);
  void* (*GetScratchBuffer)(TfLiteContext*, int index);
  void* unused_18[3];
  TfLiteEvalTensor* (*GetEvalTensor)(const TfLiteContext*, int index);
};

// Define this as TfLiteRegistration to compile the adapter as an older TFLM would.
#ifndef WP_REGISTRATION_NAME
#define WP_REGISTRATION_NAME TFLMRegistration
#endif

struct WP_REGISTRATION_NAME {
  void* (*init)(TfLiteContext*, const char* options, size_t size);
  void (*free)(TfLiteContext*, void*);
  TfLiteStatus (*prepare)(TfLiteContext*, TfLiteNode*);
  TfLiteStatus (*invoke)(TfLiteContext*, TfLiteNode*);
  void (*reset)(TfLiteContext*, void*);
  int32_t builtin_code;
  const char* custom_name;
};

namespace tflite {

class MicroOpResolver {
 public:
  const WP_REGISTRATION_NAME* FindOp(const char* name) const;
};

}  // namespace tflite
