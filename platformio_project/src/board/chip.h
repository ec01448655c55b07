// What each chip's file provides, and the registers that STM32 families share.
#pragma once

#include <stdint.h>

namespace board {

struct Clocks {
  uint32_t core_hertz, serial_hertz;
  bool is_external;
};

extern const uint32_t kUsart;
Clocks start_clocks();
void connect_serial_pins();
void start_board();

inline volatile uint32_t& reg(uint32_t address) {
  return *reinterpret_cast<volatile uint32_t*>(address);
}

inline void set_field(uint32_t address, int first_bit, int bits, uint32_t value) {
  reg(address) = (reg(address) & ~(((1u << bits) - 1) << first_bit)) | value << first_bit;
}

// Reading back gives the peripheral the two cycles that it needs before its first use.
inline void enable_clock(uint32_t address, int bit) {
  set_field(address, bit, 1, 1);
  static_cast<void>(+reg(address));
}

// Each gives up after some tens of milliseconds. `control` is RCC_CR, and `config` RCC_CFGR.
bool start_external_clock(uint32_t control);
bool switch_to_pll(uint32_t control, uint32_t config, uint32_t bus_dividers);

}  // namespace board
