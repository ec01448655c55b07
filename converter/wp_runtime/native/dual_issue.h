// The Cortex-M7's pipeline, which issues two instructions a cycle, in order. Arm publishes no
// timings for it. The rules are those of Arm's scheduling model in LLVM (ARMScheduleM7.td), and of
// jnk0le's measurements of an STM32H743.
#pragma once

#include <cstdint>

// Two instructions that need the same unit cannot issue together.
enum Unit : uint8_t {
  kShifter = 1,  // the one of stage 0
  kMultiplierOrStore = 2,
  kBrancher = 4,
  kEvenBank = 8,  // of a load, by its address
  kOddBank = 16,
  kFirstSlot = 32,   // every instruction that has issued holds this one
  kBothSlots = 255,  // nothing issues beside it
};

// Stage 0 makes addresses and shifts operands, 1 has the usual ALUs, 2 accumulates, and 3 stores.
struct Operation {
  uint16_t reads[3] = {};  // masks of registers, by the stage that needs them
  uint16_t writes = 0;
  uint16_t advances = 0;  // an address that it writes back
  uint8_t ready = 2;      // the stage that could use what it writes
  uint8_t units = 0;
  uint8_t cycles = 1;
  bool is_load = false;
  bool may_run_early = false;  // in stage 0, if its operands and `early_unit` are there
  uint8_t early_unit = 0;

  // What the branch predictor knows of it.
  uint8_t confidence = 1;  // it is taken at 2 and 3
  uint32_t target = 0;
};

Operation decode_operation(uint16_t first, uint16_t second);

class DualIssue {
 public:
  // Both return the cycles that have passed.
  int issue(const Operation& operation, uint32_t load_address, bool is_unaligned);
  int resolve(Operation& branch, bool is_taken, uint32_t target);

 private:
  uint64_t now_ = 0;
  uint64_t ready_[16] = {};
  uint16_t loaded_ = 0;  // registers whose last writer loaded a word
  uint8_t busy_ = kBothSlots;
};
