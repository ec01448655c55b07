#include "board/board.h"

#include "board/chip.h"

namespace board {
namespace {

constexpr uint32_t kBaud = 115200;
constexpr uint32_t kSr = 0, kDr = 4, kBrr = 8, kCr1 = 12;  // of a USART
constexpr uint32_t kDemcr = 0xE000EDFC, kDwtCtrl = 0xE0001000;

Clocks clocks;

bool wait_for(uint32_t address, uint32_t mask, uint32_t value) {
  for (int tries = 50000; tries > 0; --tries) {
    if ((reg(address) & mask) == value) return true;
  }
  return false;
}

}  // namespace

bool start_external_clock(uint32_t control) {
  constexpr uint32_t kOn = 1 << 16, kReady = 1 << 17, kBypass = 1 << 18;
  reg(control) = reg(control) | kBypass;  // a Nucleo gets a clock signal, and has no crystal
  reg(control) = reg(control) | kOn;
  if (wait_for(control, kReady, kReady)) return true;
  reg(control) = reg(control) & ~kOn;
  return false;
}

bool switch_to_pll(uint32_t control, uint32_t config, uint32_t bus_dividers) {
  constexpr uint32_t kOn = 1 << 24, kReady = 1 << 25, kPll = 2;
  reg(control) = reg(control) | kOn;
  if (!wait_for(control, kReady, kReady)) return false;
  const uint32_t before = reg(config);
  reg(config) = before | bus_dividers;
  reg(config) = before | bus_dividers | kPll;
  if (wait_for(config, 3 << 2, kPll << 2)) return true;
  reg(config) = before;
  return false;
}

void start_board() {
  clocks = start_clocks();
  connect_serial_pins();
  reg(kUsart + kBrr) = (clocks.serial_hertz + kBaud / 2) / kBaud;
  reg(kUsart + kCr1) = 1 << 13 | 1 << 3 | 1 << 2;  // enable, transmit, receive
  start_cycle_counter();
}

void start_cycle_counter() {
  set_field(kDemcr, 24, 1, 1);   // TRCENA
  set_field(kDwtCtrl, 0, 1, 1);  // CYCCNTENA
}

uint32_t hertz() { return clocks.core_hertz; }
bool has_external_clock() { return clocks.is_external; }

void write(uint8_t byte) {
  while (!(reg(kUsart + kSr) & 1 << 7)) {
  }
  reg(kUsart + kDr) = byte;
}

int read() {
  // Reading the status and then the data also clears an overrun.
  constexpr uint32_t kReceived = 1 << 5, kOverrun = 1 << 3;
  return reg(kUsart + kSr) & (kReceived | kOverrun) ? reg(kUsart + kDr) & 0xFF : -1;
}

}  // namespace board
