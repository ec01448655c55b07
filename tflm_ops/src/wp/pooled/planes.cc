#include "wp/fast.h"

#include "wp/pooled/planes.h"

namespace wp {

Splitter::Splitter(const Conv& conv, Scratch& scratch)
    : table_(scratch.bytes(256)),
      group_size_(conv.group_size),
      zero_point_(conv.input_zero_point),
      step_(conv.steps[conv.activation_bits - 1]),
      zero_(conv.zeros[conv.activation_bits - 1]),
      top_((1 << conv.activation_bits) - 1),
      is_identity_(top_ == 255 && step_ == 1 && zero_ == zero_point_ + 128) {}

void Splitter::prepare() {
  if (is_identity_) return;
  // A level is a run of `step` values, so there is no need to divide.
  int next = 128 + zero_point_ - step_ / 2 + (1 - zero_) * step_;  // where level 1 starts
  for (int value = 0, level = 0; value < 256; ++level, next += step_) {
    for (const int end = level == top_ ? 256 : min(next, 256); value < end; ++value) {
      table_[value] = level;
    }
  }
}

void Splitter::split_any(const int8_t* input, int available, Planes& planes) const {
  int8_t padded[16];
  if (available < group_size_ || group_size_ == 4) {
    memset(padded, zero_point_, sizeof padded);
    for (int i = 0; i < min(available, group_size_); ++i) padded[i] = input[i];
    input = padded;
  }
  planes.first = split_eight(input);
  planes.second = group_size_ == 16 ? split_eight(input + 8) : EightPlanes{0, 0};
  if (group_size_ == 4)
    planes.first = {planes.first.low & 0x0F0F0F0F, planes.first.high & 0x0F0F0F0F};
  planes.count = max(planes.first.count(), planes.second.count());
}

}  // namespace wp
