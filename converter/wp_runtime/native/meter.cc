// Counts modelled cycles while Unicorn runs an image. docs/benchmarks.md states the model.
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "timing.h"

namespace {

constexpr uint32_t kFlash = 0x08000000;

// The F207's accelerator keeps the lines last used.
template <int kLines>
class LineCache {
 public:
  bool touch(uint32_t address) {
    const uint32_t line = address / 16;
    if (lines_[0] == line) return true;
    uint32_t* found = std::find(lines_, lines_ + kLines - 1, line);
    const bool hit = *found == line;
    std::copy_backward(lines_, found, found + 1);
    lines_[0] = line;
    return hit;
  }

 private:
  uint32_t lines_[kLines] = {};
};

// Unicorn's uc_reg_read, and its numbers for r0 to r14.
struct Registers {
  int (*read)(void* engine, int number, void* value);
  void* engine;
  int numbers[15];

  uint32_t operator[](int index) const {
    uint32_t value;
    read(engine, numbers[index], &value);
    return value;
  }
};

class Meter {
 public:
  Meter(const uint8_t* flash, uint32_t size, int wait_states, bool has_caches,
        const CoreTimings& core, const Registers& registers)
      : core_(core),
        registers_(registers),
        code_(size / 2 + 1),
        timings_(size / 2),
        wait_states_(wait_states),
        has_caches_(has_caches) {
    std::memcpy(code_.data(), flash, size);
  }

  uint64_t cycles() const { return cycles_; }

  void count() { ++cycles_; }

  void execute(uint32_t address) {
    // Unicorn does not report what an IT block skips, but the core spends a cycle on each.
    for (; in_it_block_ && next_ < address && address - next_ <= 16; --in_it_block_) {
      next_ += at(next_).bytes;
      ++cycles_;
    }
    const Timing& timing = at(address);
    if (address == next_) {
      if (wait_states_) fetch_ahead(address - 1, address + timing.bytes - 1);
      in_it_block_ -= in_it_block_ > 0;
    } else {
      const bool straddles = core_.is_pipelined && timing.bytes == 4 && address % 4;
      cycles_ += 1 + previous_->late_target + straddles;  // the pipeline refills
      if (!has_caches_ || !code_cache_.touch(address)) cycles_ += wait_states_;
      last_fetch_ = cycles_;
      in_it_block_ = 0;
    }
    cycles_ += timing.cycles;
    if (timing.addresses_with & previous_->computes) ++cycles_;
    if (timing.overlaps_load && previous_->hides_next &&
        !(timing.addresses_with & previous_->loads)) {
      --cycles_;
    }
    if (timing.it_length) {
      in_it_block_ = timing.it_length;
      cycles_ -= core_.folds_it && address == next_ && previous_->bytes == 2;
    }
    if (timing.load.count) charge_load(timing.load, address);
    previous_ = &timing;
    next_ = address + timing.bytes;
  }

 private:
  // Unicorn's own hook for reads is slow, and corrupts the state of an IT block around a load.
  void charge_load(const Load& load, uint32_t pc) {
    uint32_t address = load.base == kPc ? pc + 4 : registers_[load.base];
    if (load.base == kPc && load.index < 0) address &= ~3u;
    address += load.offset + (load.index < 0 ? 0 : registers_[load.index] << load.shift);
    for (int i = 0; i < load.count; ++i) read(address + 4 * i, load.size);
  }

  void read(uint32_t address, int size) {
    if (size == 4 && address % 2) {
      cycles_ += 2;  // a byte, a halfword and a byte
    } else if (address & (size - 1)) {
      cycles_ += 1;
    }
    const bool in_flash = address - kFlash < 2 * timings_.size();
    if (in_flash && (!has_caches_ || !data_cache_.touch(address))) cycles_ += wait_states_;
  }

  const Timing& at(uint32_t address) {
    const uint32_t index = (address - kFlash) / 2;
    if (!timings_[index].bytes) timings_[index] = decode(core_, code_[index], code_[index + 1]);
    return timings_[index];
  }

  // Straight-line code. The F207's prefetch keeps up. The F103 gets 8 bytes in each flash access.
  void fetch_ahead(uint32_t had, uint32_t needs) {
    if (has_caches_) {
      if (had / 16 != needs / 16) code_cache_.touch(needs);
    } else if (had / 8 != needs / 8) {
      last_fetch_ = cycles_ = std::max(cycles_, last_fetch_ + 1 + wait_states_);
    }
  }

  const CoreTimings core_;
  const Registers registers_;
  std::vector<uint16_t> code_;
  std::vector<Timing> timings_;
  const int wait_states_;
  const bool has_caches_;
  LineCache<64> code_cache_;
  LineCache<8> data_cache_;
  const Timing nothing_{};
  const Timing* previous_ = &nothing_;
  uint64_t cycles_ = 0, last_fetch_ = 0;
  uint32_t next_ = 0;
  int in_it_block_ = 0;
};

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

void* meter_new(const uint8_t* flash, uint32_t size, int wait_states, bool has_caches,
                const CoreTimings* core, decltype(Registers::read) read_register, void* engine,
                const int* numbers) {
  Registers registers = {read_register, engine, {}};
  std::copy_n(numbers, 15, registers.numbers);
  return new Meter(flash, size, wait_states, has_caches, *core, registers);
}
void meter_delete(void* meter) { delete static_cast<Meter*>(meter); }
uint64_t meter_cycles(void* meter) { return static_cast<Meter*>(meter)->cycles(); }

// For Unicorn's UC_HOOK_CODE: the first for a core with no timings, and the second for Thumb.
void meter_count(void*, uint64_t, uint32_t, void* meter) { static_cast<Meter*>(meter)->count(); }
void meter_on_code(void*, uint64_t address, uint32_t, void* meter) {
  static_cast<Meter*>(meter)->execute(address);
}
}
#pragma GCC visibility pop
