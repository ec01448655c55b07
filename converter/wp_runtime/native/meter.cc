// Counts modelled cycles while Unicorn runs an image. See docs/internals/cycle-model.md.
#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <vector>

#include "dual_issue.h"
#include "flash.h"
#include "timing.h"

namespace {

constexpr uint32_t kFlash = 0x08000000;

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
  Meter(const uint8_t* image, uint32_t size, const CoreTimings& core, const FlashShape* flash,
        const Registers& registers)
      : core_(core),
        registers_(registers),
        code_(size / 2 + 1),
        timings_(size / 2),
        operations_(core.is_dual_issue ? size / 2 : 0),
        flash_(flash ? new Flash(*flash) : nullptr) {
    std::memcpy(code_.data(), image, size);
  }

  uint64_t cycles() const { return cycles_; }
  const Flash* flash() const { return flash_.get(); }

  void count() { ++cycles_; }

  void execute(uint32_t address) {
    // Unicorn does not report what an IT block skips, but the core issues each.
    for (; in_it_block_ && next_ < address && address - next_ <= 16; --in_it_block_) {
      const int bytes = at(next_).bytes;
      if (flash_) cycles_ += flash_->fetch(next_, bytes, false, cycles_);
      cycles_ += core_.is_dual_issue ? dual_issue_.issue({}, 0, false) : 1;
      next_ += bytes;
    }
    const Timing& timing = at(address);
    const bool was_jumped_to = address != next_;
    if (core_.is_dual_issue) {
      issue_dual(timing, address, was_jumped_to);
    } else {
      issue_single(timing, address, was_jumped_to);
    }
    in_it_block_ = was_jumped_to ? 0 : std::max(in_it_block_ - 1, 0);
    if (timing.it_length) in_it_block_ = timing.it_length;
    next_ = address + timing.bytes;
  }

 private:
  void issue_single(const Timing& timing, uint32_t address, bool was_jumped_to) {
    if (was_jumped_to) {
      const bool straddles = core_.is_pipelined && timing.bytes == 4 && address % 4;
      cycles_ += 1 + previous_->late_target + straddles;  // the pipeline refills
    }
    if (flash_) cycles_ += flash_->fetch(address, timing.bytes, was_jumped_to, cycles_);
    cycles_ += timing.cycles;
    if (timing.addresses_with & previous_->computes) ++cycles_;
    if (timing.overlaps_load && previous_->hides_next &&
        !(timing.addresses_with & previous_->loads)) {
      --cycles_;
    }
    if (timing.it_length) cycles_ -= core_.folds_it && !was_jumped_to && previous_->bytes == 2;
    if (timing.load.count && (core_.is_pipelined || flash_)) {
      const uint32_t source = read(timing.load, address), size = timing.load.size;
      // A word at an odd address takes a byte, a halfword and a byte.
      if (source & (size - 1)) cycles_ += size == 4 && source % 2 ? 2 : 1;
    }
    previous_ = &timing;
  }

  void issue_dual(const Timing& timing, uint32_t address, bool was_jumped_to) {
    if (previous_operation_ && previous_operation_->units & kBrancher) {
      cycles_ += dual_issue_.resolve(*previous_operation_, was_jumped_to, address);
    }
    if (flash_) cycles_ += flash_->fetch(address, timing.bytes, was_jumped_to, cycles_);
    const uint32_t source = timing.load.count ? read(timing.load, address) : 0;
    previous_operation_ = &operations_[(address - kFlash) / 2];
    cycles_ += dual_issue_.issue(*previous_operation_, source, source & (timing.load.size - 1));
  }

  // Waits for any flash that it reads, and returns the first address. Unicorn's own hook for reads
  // is slow, and corrupts the state of an IT block around a load.
  uint32_t read(const Load& load, uint32_t pc) {
    uint32_t address = load.base == kPc ? pc + 4 : registers_[load.base];
    if (load.base == kPc && load.index < 0) address &= ~3u;
    address += load.offset + (load.index < 0 ? 0 : registers_[load.index] << load.shift);
    if (flash_ && address - kFlash < 2 * timings_.size()) {
      for (int i = 0; i < load.count; ++i) cycles_ += flash_->load(address + 4 * i);
    }
    return address;
  }

  const Timing& at(uint32_t address) {
    const uint32_t index = (address - kFlash) / 2;
    if (!timings_[index].bytes) {
      timings_[index] = decode(core_, code_[index], code_[index + 1]);
      if (core_.is_dual_issue)
        operations_[index] = decode_operation(code_[index], code_[index + 1]);
    }
    return timings_[index];
  }

  const CoreTimings core_;
  const Registers registers_;
  std::vector<uint16_t> code_;
  std::vector<Timing> timings_;
  std::vector<Operation> operations_;
  const std::unique_ptr<Flash> flash_;
  DualIssue dual_issue_;
  const Timing nothing_{};
  const Timing* previous_ = &nothing_;
  Operation* previous_operation_ = nullptr;
  uint64_t cycles_ = 0;
  uint32_t next_ = 0;
  int in_it_block_ = 0;
};

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

// `flash` is null for a core whose memory never waits.
void* meter_new(const uint8_t* image, uint32_t size, const CoreTimings* core,
                const FlashShape* flash, decltype(Registers::read) read_register, void* engine,
                const int* numbers) {
  Registers registers = {read_register, engine, {}};
  std::copy_n(numbers, 15, registers.numbers);
  return new Meter(image, size, *core, flash, registers);
}
void meter_delete(void* meter) { delete static_cast<Meter*>(meter); }

// The cycles so far, and the bytes of code and of data that have missed the caches.
void meter_read(const Meter* meter, uint64_t* counts) {
  counts[0] = meter->cycles();
  counts[1] = meter->flash() ? meter->flash()->missed_code_bytes : 0;
  counts[2] = meter->flash() ? meter->flash()->missed_data_bytes : 0;
}

// For Unicorn's UC_HOOK_CODE: the first for a core with no timings, and the second for Thumb.
void meter_count(void*, uint64_t, uint32_t, void* meter) { static_cast<Meter*>(meter)->count(); }
void meter_on_code(void*, uint64_t address, uint32_t, void* meter) {
  static_cast<Meter*>(meter)->execute(address);
}
}
#pragma GCC visibility pop
