// Frames on the serial line: a payload and its CRC-32, escaped as in SLIP (RFC 1055).
// wp_runtime/link.py is the other end.
#pragma once

#include <stdint.h>

namespace monitor {

constexpr uint8_t kFrameEnd = 0xC0;  // it also starts one

// zlib's CRC-32. To go on with a checksum, pass it as `crc`.
uint32_t crc32(const void* data, uint32_t size, uint32_t crc = 0);

class FrameReader {
 public:
  static constexpr uint32_t kMaxPayload = 248;

  // Returns the size of the payload when `byte` ends a sound frame, and otherwise 0.
  uint32_t accept(uint8_t byte);

  const uint8_t* payload() const { return buffer_; }
  bool is_between_frames() const { return size_ == 0 && !escaped_; }

 private:
  uint8_t buffer_[kMaxPayload + 4];
  uint32_t size_;
  bool escaped_;
};

class FrameWriter {
 public:
  explicit FrameWriter(void (*put)(uint8_t));
  ~FrameWriter();  // ends the frame

  void add(const void* data, uint32_t size);

 private:
  void (*put_)(uint8_t);
  uint32_t crc_ = 0;
};

}  // namespace monitor
