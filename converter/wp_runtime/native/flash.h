// A board's flash with its caches: how long a fetch or a load waits for it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

// The fields of wp_convert.targets.descriptions.Flash, in its order.
struct FlashShape {
  int wait_states, read_bytes, prefetches;
  int code_cache_bytes, data_cache_bytes, is_cache_shared, line_bytes, ways;
};

// Each set keeps the lines last used. A line is filled one read of the flash at a time.
class Cache {
 public:
  Cache(int bytes, const FlashShape& shape)
      : read_bytes_(shape.read_bytes),
        line_bytes_(std::max(shape.line_bytes, shape.read_bytes)),
        lines_(bytes / line_bytes_),
        ways_(std::min<uint32_t>(shape.ways, lines_.size())) {}

  // Returns whether it held `address` already.
  bool touch(uint32_t address) {
    if (lines_.empty()) return false;
    const uint32_t number = address / line_bytes_;
    Line* const set = &lines_[number % (lines_.size() / ways_) * ways_];
    Line* const found =
        std::find_if(set, set + ways_ - 1, [&](Line line) { return line.number == number; });
    const uint32_t filled = found->number == number ? found->filled : 0;
    const uint32_t part = 1u << address % line_bytes_ / read_bytes_;
    std::copy_backward(set, found, found + 1);
    *set = {number, filled | part};
    return filled & part;
  }

 private:
  struct Line {
    uint32_t number, filled;
  };
  const uint32_t read_bytes_, line_bytes_;
  std::vector<Line> lines_;
  const uint32_t ways_;
};

class Flash {
 public:
  explicit Flash(const FlashShape& shape)
      : shape_(shape), code_(shape.code_cache_bytes, shape), data_(shape.data_cache_bytes, shape) {}

  // These return the cycles of waiting.
  int fetch(uint32_t address, int bytes, bool was_jumped_to, uint64_t now) {
    int waited = was_jumped_to ? read_code(address, false, now) : 0;
    const uint32_t had = was_jumped_to ? address : address - 1, needs = address + bytes - 1;
    if ((had ^ needs) >= uint32_t(shape_.read_bytes))
      waited += read_code(needs, true, now + waited);
    return waited;
  }

  int load(uint32_t address) {
    if ((shape_.is_cache_shared ? code_ : data_).touch(address)) return 0;
    missed_data_bytes += shape_.read_bytes;
    return shape_.wait_states;
  }

  uint64_t missed_code_bytes = 0, missed_data_bytes = 0;

 private:
  // A prefetch starts when the core takes the read before, so straight-line code waits for the
  // rest.
  int read_code(uint32_t address, bool follows, uint64_t now) {
    int waited = 0;
    if (!code_.touch(address)) {
      missed_code_bytes += shape_.read_bytes;
      waited = shape_.wait_states;
      if (follows && shape_.prefetches) waited = std::max(now, last_read_ + 1 + waited) - now;
    }
    last_read_ = now + waited;
    return waited;
  }

  const FlashShape shape_;
  Cache code_, data_;
  uint64_t last_read_ = 0;
};
