// Written by wp-convert, which replaces it on every run.
#pragma once

namespace model {

constexpr Tensor kInputs[] = {
    {"input_layer", 64, 3.921568859e-03f, -128, nullptr, 0, 1},  // 8 x 8 x 1
};
constexpr Tensor kOutputs[] = {
    {"scores", 10, 3.906250000e-03f, -128, nullptr, 0, 1},  // 10
};
constexpr int kLayerCount = 5;
constexpr uint32_t kChecksum = 0x0f89196a;  // of the .tflite file
constexpr bool kHasSelfTestChecksum = true;
constexpr uint32_t kSelfTestChecksum = 0xef348a56;

}  // namespace model
