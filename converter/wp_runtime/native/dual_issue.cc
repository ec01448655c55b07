// The encodings are those of the ARMv7-M Architecture Reference Manual, chapter A5.
#include "dual_issue.h"

#include <algorithm>

#include "timing.h"

namespace {

constexpr int kMispredicted = 7, kUnalignedLoad = 3, kDivision = 7;

// Comparisons name the PC as their result, and moves as an operand.
uint16_t reg(unsigned number) { return number == kPc ? 0 : 1u << number; }

Operation compute(unsigned result, uint16_t operands, uint16_t shifted = 0, uint8_t units = 0) {
  Operation operation;
  operation.writes = reg(result);
  operation.reads[0] = shifted;
  operation.reads[1] = operands;
  operation.units = units | (shifted ? kShifter : 0);
  return operation;
}

// Adds, subtractions and moves can take the first slot's early ALU, and shifts the early shifter.
Operation simple(unsigned result, uint16_t operands, Unit early_unit = kFirstSlot) {
  Operation operation = compute(result, operands);
  operation.may_run_early = true;
  operation.early_unit = early_unit;
  return operation;
}

// Bit fields, and the DSP instructions that do not multiply.
Operation dsp(unsigned result, uint16_t operands, uint16_t shifted = 0, bool saturates = false) {
  Operation operation = compute(result, operands, shifted, kFirstSlot);
  operation.ready += saturates;
  return operation;
}

Operation multiply(uint16_t results, uint16_t factors, uint16_t sums) {
  Operation operation = compute(kPc, factors, 0, kMultiplierOrStore);
  operation.reads[2] = sums;
  operation.writes = results;
  operation.ready = 3;
  return operation;
}

Operation branch(uint16_t operands = 0) { return compute(kPc, operands, 0, kBrancher); }

Operation transfer(bool is_load, bool is_word, unsigned data, uint16_t address,
                   uint16_t advances = 0) {
  Operation operation;
  operation.reads[0] = address;
  operation.advances = advances;
  operation.is_load = is_load;
  operation.writes = is_load ? reg(data) : 0;
  operation.ready = is_word ? 2 : 3;
  operation.units = !is_load ? kMultiplierOrStore : data == kPc ? kBrancher : 0;
  return operation;
}

Operation multiple(bool is_load, unsigned registers, unsigned base, bool advances) {
  Operation operation = transfer(is_load, true, kPc, reg(base), advances ? reg(base) : 0);
  operation.writes = is_load ? registers : 0;
  operation.units = kBothSlots;
  operation.cycles = (__builtin_popcount(registers) + 1) / 2;
  return operation;
}

Operation decode_miscellaneous(unsigned op) {
  const unsigned low = field(op, 2, 0), middle = field(op, 5, 3);
  if (field(op, 10, 9) == 2) {  // PUSH, POP
    return multiple(field(op, 11, 11), field(op, 7, 0) | field(op, 8, 8) << kPc, kSp, true);
  }
  switch (field(op, 11, 8)) {
    case 0x0:
      return simple(kSp, reg(kSp));
    case 0x2:  // extend
      return dsp(low, reg(middle));
    case 0xA:  // reverse
      return dsp(low, 0, reg(middle));
    case 0xF:  // IT, NOP
      return {};
    default:
      return branch(reg(low));
  }
}

Operation decode_registers(unsigned op) {
  const unsigned low = field(op, 2, 0), middle = field(op, 5, 3), code = field(op, 9, 6);
  if (!field(op, 10, 10)) {
    if (code == 13) return multiply(reg(low), reg(low) | reg(middle), 0);
    const bool compares = 0x0D00 >> code & 1, is_unary = 0x8200 >> code & 1;
    return compute(compares ? kPc : low, reg(middle) | (is_unary ? 0 : reg(low)));
  }
  const unsigned first = low | field(op, 7, 7) << 3, second = field(op, 6, 3);
  if (field(op, 9, 8) == 1) return compute(kPc, reg(first) | reg(second));
  if (field(op, 9, 8) == 3 || first == kPc) return branch(reg(second));
  return simple(first, reg(second) | (field(op, 9, 9) ? 0 : reg(first)));
}

Operation decode_narrow(unsigned op) {
  const unsigned low = field(op, 2, 0), middle = field(op, 5, 3), upper = field(op, 10, 8);
  const bool is_load = field(op, 11, 11);
  switch (op >> 12) {
    case 0x0:
    case 0x1:
      if (op >> 11 != 3) return simple(low, reg(middle), kShifter);
      return simple(low, reg(middle) | (field(op, 10, 10) ? 0 : reg(field(op, 8, 6))));
    case 0x2:
      return is_load ? compute(kPc, reg(upper)) : simple(upper, 0);  // CMP, MOV
    case 0x3:
      return simple(upper, reg(upper));
    case 0x4:
      return is_load ? transfer(true, true, upper, 0) : decode_registers(op);
    case 0x5:
      return transfer(field(op, 11, 9) >= 3, !field(op, 10, 9), low,
                      reg(middle) | reg(field(op, 8, 6)));
    case 0x6:
    case 0x7:
    case 0x8:
      return transfer(is_load, op >> 12 == 0x6, low, reg(middle));
    case 0x9:
      return transfer(is_load, true, upper, reg(kSp));
    case 0xA:
      return simple(upper, is_load ? reg(kSp) : 0);
    case 0xB:
      return decode_miscellaneous(op);
    case 0xC:
      return multiple(is_load, field(op, 7, 0), upper, true);
    default:
      return branch();
  }
}

// With a register, which may be shifted, or with a constant of eight bits, which may be too.
Operation decode_arithmetic(unsigned op, unsigned rest) {
  const unsigned code = field(op, 8, 5), result = field(rest, 11, 8);
  const uint16_t first = reg(field(op, 3, 0));
  const uint16_t second = op < 0xF000 ? reg(field(rest, 3, 0)) : 0;
  const bool moves = code == 2 && !first, is_simple = moves || code == 8 || code == 13;
  if (code == 6) return dsp(result, first, second);  // PKH
  if (op >= 0xF000 && (field(op, 10, 10) || field(rest, 14, 14))) {
    return compute(result, first, 0, kShifter);
  }
  if (op < 0xF000 && rest & 0x70F0) {
    return moves ? simple(result, second, kShifter) : compute(result, first, second);
  }
  return is_simple ? simple(result, first | second) : compute(result, first | second);
}

Operation decode_plain_constant(unsigned code, unsigned result, uint16_t operand) {
  if (code == 4 || code == 12) return simple(result, 0);  // MOVW, MOVT
  if (code < 16) return simple(result, operand);
  if (code == 22) return dsp(result, reg(result), operand);  // BFI
  return dsp(result, 0, operand, !(code & 4));               // saturate, extract
}

Operation decode_lanes(unsigned op, unsigned rest) {
  const unsigned result = field(rest, 11, 8), kind = field(op, 7, 7) << 1 | field(rest, 7, 7);
  const uint16_t first = reg(field(op, 3, 0)), second = reg(field(rest, 3, 0));
  if (kind == 0) return simple(result, first | second, kShifter);
  if (kind == 1) return first ? dsp(result, first, second) : dsp(result, second);  // extend
  if (kind == 2) return dsp(result, first | second, 0, field(rest, 5, 4) == 1);
  if (field(op, 5, 4) == 1) return dsp(result, 0, second);  // reverse
  return dsp(result, first | second, 0, field(op, 5, 4) == 0);
}

Operation decode_wide(unsigned op, unsigned rest) {
  const unsigned base = field(op, 3, 0), data = field(rest, 15, 12), result = field(rest, 11, 8);
  const uint16_t operands = reg(base) | reg(field(rest, 3, 0));
  const bool is_load = field(op, 4, 4), advances = field(op, 5, 5);
  if ((op & 0xFE40) == 0xE800) return multiple(is_load, rest, base, advances);
  if ((op & 0xFFF0) == 0xE8D0) return multiple(true, 1 << kPc, base, false);  // TBB, TBH
  if ((op & 0xFE40) == 0xE840) return multiple(is_load, reg(data) | reg(result), base, advances);
  if ((op & 0xF800) == 0xF000 && rest & 0x8000) return branch();
  if ((op & 0xFE00) == 0xEA00 || (op & 0xFA00) == 0xF000) return decode_arithmetic(op, rest);
  if ((op & 0xFA00) == 0xF200) return decode_plain_constant(field(op, 8, 4), result, reg(base));
  if ((op & 0xFE00) == 0xF800) {
    const bool is_word = field(op, 6, 6);
    if (field(op, 7, 7) || base == kPc) return transfer(is_load, is_word, data, reg(base));
    if (!field(rest, 11, 11)) return transfer(is_load, is_word, data, operands);
    return transfer(is_load, is_word, data, reg(base), field(rest, 8, 8) ? reg(base) : 0);
  }
  if ((op & 0xFF00) == 0xFA00) return decode_lanes(op, rest);
  if ((op & 0xFF80) == 0xFB00) return multiply(reg(result), operands, reg(data));
  if ((op & 0xFFD0) == 0xFB90) {
    Operation division = compute(result, operands, 0, kBothSlots);
    division.cycles = kDivision;
    return division;
  }
  const uint16_t pair = reg(data) | reg(result);
  if ((op & 0xFF80) == 0xFB80) return multiply(pair, operands, field(op, 6, 6) ? pair : 0);
  return compute(kPc, 0, 0, kFirstSlot);  // floating point
}

template <typename Visit>
void for_each(uint16_t registers, Visit visit) {
  for (; registers; registers &= registers - 1) visit(__builtin_ctz(registers));
}

}  // namespace

Operation decode_operation(uint16_t first, uint16_t second) {
  return first >= 0xE800 ? decode_wide(first, second) : decode_narrow(first);
}

int DualIssue::issue(const Operation& operation, uint32_t load_address, bool is_unaligned) {
  uint8_t units = operation.units;
  if (operation.is_load) units |= load_address & 4 ? kOddBank : kEvenBank;
  uint64_t start = now_ + (busy_ == kBothSlots || busy_ & units), operands_ready = 0;
  // A loaded word comes by a bypass that multiplies and shifted operations do not have.
  const uint16_t late = units & kMultiplierOrStore || operation.reads[0] ? loaded_ : 0;
  for (int stage = 0; stage < 3; ++stage) {
    for_each(operation.reads[stage], [&](int number) {
      const uint64_t ready = ready_[number] + (stage == 1 && late >> number & 1);
      if (ready > start + stage) start = ready - stage;
      operands_ready = std::max(operands_ready, ready);
    });
  }
  const uint8_t held = start == now_ ? busy_ : 0;
  const bool is_early =
      operation.may_run_early && operands_ready <= start && !(held & operation.early_unit);
  const uint64_t end = start + operation.cycles - 1 + is_unaligned * kUnalignedLoad;
  for_each(operation.advances, [&](int number) { ready_[number] = end + 1; });
  for_each(operation.writes,
           [&](int number) { ready_[number] = end + (is_early ? 1 : operation.ready); });
  loaded_ &= ~(operation.writes | operation.advances);
  if (operation.is_load && operation.ready == 2) loaded_ |= operation.writes;
  busy_ = held || is_unaligned ? kBothSlots : units | kFirstSlot;
  const int passed = end - now_;
  now_ = end;
  return passed;
}

int DualIssue::resolve(Operation& branch, bool is_taken, uint32_t target) {
  const bool was_foreseen =
      is_taken ? branch.confidence >= 2 && branch.target == target : branch.confidence < 2;
  if (is_taken) {
    branch.confidence = std::min(branch.confidence + 1, 3);
    branch.target = target;
  } else if (branch.confidence) {
    --branch.confidence;
  }
  if (is_taken || !was_foreseen) busy_ = kBothSlots;
  const int passed = was_foreseen ? 0 : kMispredicted;
  now_ += passed;
  return passed;
}
