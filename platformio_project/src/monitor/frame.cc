#include "monitor/frame.h"

#include <string.h>

namespace monitor {
namespace {

constexpr uint8_t kEnd = kFrameEnd, kEscape = 0xDB, kEscapedEnd = 0xDC, kEscapedEscape = 0xDD;

}  // namespace

uint32_t crc32(const void* data, uint32_t size, uint32_t crc) {
  crc = ~crc;
  for (uint32_t i = 0; i < size; ++i) {
    crc ^= static_cast<const uint8_t*>(data)[i];
    for (int bit = 0; bit < 8; ++bit) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
  }
  return ~crc;
}

uint32_t FrameReader::accept(uint8_t byte) {
  const bool escaped = escaped_;
  escaped_ = byte == kEscape;
  if (byte == kEnd) {
    const uint32_t size = size_;
    size_ = 0;
    if (size <= 4 || size > sizeof buffer_) return 0;
    uint32_t crc;
    memcpy(&crc, buffer_ + size - 4, 4);
    return crc == crc32(buffer_, size - 4) ? size - 4 : 0;
  }
  if (escaped_ || size_ > sizeof buffer_) return 0;
  if (size_ < sizeof buffer_)
    buffer_[size_] = !escaped ? byte : byte == kEscapedEnd ? kEnd : kEscape;
  ++size_;  // one past the buffer marks a frame that is too long
  return 0;
}

FrameWriter::FrameWriter(void (*put)(uint8_t)) : put_(put) {
  put_(kEnd);  // cuts off any noise or text that came before
}

FrameWriter::~FrameWriter() {
  const uint32_t crc = crc_;
  add(&crc, 4);
  put_(kEnd);
}

void FrameWriter::add(const void* data, uint32_t size) {
  crc_ = crc32(data, size, crc_);
  for (uint32_t i = 0; i < size; ++i) {
    const uint8_t byte = static_cast<const uint8_t*>(data)[i];
    if (byte == kEnd || byte == kEscape) put_(kEscape);
    put_(byte == kEnd ? kEscapedEnd : byte == kEscape ? kEscapedEscape : byte);
  }
}

}  // namespace monitor
