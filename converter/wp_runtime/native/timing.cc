// The encodings are those of the ARMv7-M Architecture Reference Manual, chapter A5.
#include "timing.h"

namespace {

uint16_t mask(unsigned reg) { return 1u << reg; }

Timing taking(int cycles) {
  Timing timing;
  timing.cycles = cycles;
  return timing;
}

Timing compute(unsigned result, int cycles = 1) {
  Timing timing = taking(cycles);
  timing.computes = result == kPc ? 0 : mask(result);  // comparisons name the PC
  return timing;
}

Timing indirect(int cycles) {
  Timing timing = taking(cycles);
  timing.late_target = true;
  return timing;
}

Timing multiple(unsigned registers) { return indirect(1 + __builtin_popcount(registers)); }

// In a pipeline, the data of a store with an immediate offset goes out behind the next instruction.
Timing transfer(const CoreTimings& core, bool is_load, unsigned data, unsigned base, int index = -1,
                bool writeback = false) {
  Timing timing = taking(is_load ? core.load : index >= 0 ? core.indexed_store : core.store);
  timing.overlaps_load = timing.cycles == 2;
  timing.hides_next = is_load && !writeback;
  timing.loads = is_load ? mask(data) : 0;
  if (is_load && data == kPc) {  // it blocks while the pipeline reloads
    timing.cycles = core.load_of_pc;
    timing.overlaps_load = timing.hides_next = false;
    timing.late_target = true;
  }
  timing.addresses_with = mask(base) | (index >= 0 ? mask(index) : 0);
  return timing;
}

Timing decode_miscellaneous(unsigned op) {
  if (field(op, 10, 9) == 2) return multiple(field(op, 8, 0));  // PUSH, POP
  Timing timing;
  switch (field(op, 11, 8)) {
    case 0x0:
      return compute(kSp);
    case 0x2:  // extend
    case 0xA:  // reverse
      return compute(field(op, 2, 0));
    case 0xF:
      if (field(op, 3, 0)) timing.it_length = 4 - __builtin_ctz(op);
  }
  return timing;
}

Timing decode_narrow(const CoreTimings& core, unsigned op) {
  const unsigned low = field(op, 2, 0), middle = field(op, 5, 3), upper = field(op, 10, 8);
  const bool is_load = field(op, 11, 11);
  switch (op >> 12) {
    case 0x0:
    case 0x1:
      return compute(low);
    case 0x2:
    case 0x3:
      return compute(field(op, 12, 11) == 1 ? kPc : upper);
    case 0x4:
      if (is_load) return transfer(core, true, upper, kPc);
      if (field(op, 10, 10)) {  // ADD, CMP, MOV and BX on any register
        if (field(op, 9, 8) == 3) return indirect(1);
        return compute(field(op, 9, 8) == 1 ? kPc : low | field(op, 7, 7) << 3);
      }
      return compute(0x0D00 >> field(op, 9, 6) & 1 ? kPc : low);  // TST, CMP, CMN
    case 0x5:
      return transfer(core, field(op, 11, 9) >= 3, low, middle, field(op, 8, 6));
    case 0x6:
    case 0x7:
    case 0x8:
      return transfer(core, is_load, low, middle);
    case 0x9:
      return transfer(core, is_load, upper, kSp);
    case 0xA:
      return compute(upper);
    case 0xB:
      return decode_miscellaneous(op);
    case 0xC:
      return multiple(field(op, 7, 0));
    default:
      return {};
  }
}

Timing decode_wide(const CoreTimings& core, unsigned op, unsigned rest) {
  const unsigned base = field(op, 3, 0), data = field(rest, 15, 12), result = field(rest, 11, 8);
  if ((op & 0xFE40) == 0xE800) return multiple(rest);
  if ((op & 0xFFF0) == 0xE8D0) return indirect(2);  // TBB, TBH
  if ((op & 0xFE40) == 0xE840) return taking(3);    // LDRD, STRD
  if ((op & 0xF800) == 0xF000 && rest & 0x8000) {   // branches
    return taking((rest & 0xD000) == 0xD000 ? core.call : 1);
  }
  if ((op & 0xFE00) == 0xF800) {
    const bool is_load = field(op, 4, 4);
    if (field(op, 7, 7) || base == kPc) return transfer(core, is_load, data, base);
    if (field(rest, 11, 11)) return transfer(core, is_load, data, base, -1, field(rest, 8, 8));
    return transfer(core, is_load, data, base, field(rest, 3, 0));
  }
  if ((op & 0xFF80) == 0xFB00) return compute(result, data == kPc ? 1 : core.multiply_add);
  if ((op & 0xFF80) == 0xFB80) {
    if (field(op, 4, 4)) return compute(result, core.divide);
    return compute(data, field(op, 6, 6) ? core.long_multiply_add : core.long_multiply);
  }
  return compute(result);
}

Load load(int count, int size, int base, int offset, int index = -1, int shift = 0) {
  return {uint8_t(count),  uint8_t(size), uint8_t(base),
          int16_t(offset), int8_t(index), uint8_t(shift)};
}

Load narrow_load(unsigned op) {
  const int base = field(op, 5, 3), offset = field(op, 10, 6);
  if (op >> 12 == 0x5 && field(op, 11, 9) >= 3) {
    constexpr int kSizes[] = {1, 4, 2, 1, 2};
    return load(1, kSizes[field(op, 11, 9) - 3], base, 0, field(op, 8, 6));
  }
  switch (op >> 11) {
    case 0x09:
      return load(1, 4, kPc, 4 * field(op, 7, 0));
    case 0x0D:
      return load(1, 4, base, 4 * offset);
    case 0x0F:
      return load(1, 1, base, offset);
    case 0x11:
      return load(1, 2, base, 2 * offset);
    case 0x13:
      return load(1, 4, kSp, 4 * field(op, 7, 0));
    case 0x19:
      return load(__builtin_popcount(field(op, 7, 0)), 4, field(op, 10, 8), 0);
    default:
      return {};
  }
}

Load wide_load(unsigned op, unsigned rest) {
  const int base = field(op, 3, 0), index = field(rest, 3, 0);
  const auto offset = [](bool applies, bool adds, int size) {
    return !applies ? 0 : adds ? size : -size;
  };
  if ((op & 0xFE50) == 0xE810) {
    const int count = __builtin_popcount(rest);
    return load(count, 4, base, offset(field(op, 8, 8), false, 4 * count));
  }
  if ((op & 0xFFF0) == 0xE8D0)
    return load(1, 1 + field(rest, 4, 4), base, 0, index, field(rest, 4, 4));
  if ((op & 0xFE50) == 0xE850)
    return load(2, 4, base, offset(field(op, 8, 8), field(op, 7, 7), 4 * field(rest, 7, 0)));
  if ((op & 0xFE10) != 0xF810) return {};
  const int size = 1 << field(op, 6, 5);
  if (field(op, 7, 7) || base == kPc)
    return load(1, size, base, offset(true, field(op, 7, 7), field(rest, 11, 0)));
  if (field(rest, 11, 11))
    return load(1, size, base, offset(field(rest, 10, 10), field(rest, 9, 9), field(rest, 7, 0)));
  return load(1, size, base, 0, index, field(rest, 5, 4));
}

}  // namespace

Timing decode(const CoreTimings& core, uint16_t first, uint16_t second) {
  const bool is_wide = first >= 0xE800;
  Timing timing = is_wide ? decode_wide(core, first, second) : decode_narrow(core, first);
  if (!core.is_pipelined) timing = taking(timing.cycles);
  timing.load = is_wide ? wide_load(first, second) : narrow_load(first);
  // The stack is aligned and in RAM, so only its bank can matter.
  if (timing.load.base == kSp && !core.is_dual_issue) timing.load = {};
  timing.bytes = is_wide ? 4 : 2;
  return timing;
}
