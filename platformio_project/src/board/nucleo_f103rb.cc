// STM32F103RB on the Nucleo-64: reference manual RM0008, board manual UM1724.
#ifdef WP_NUCLEO_F103RB
#include "board/board.h"
#include "board/chip.h"

namespace board {
namespace {

constexpr uint32_t kRccCr = 0x40021000, kRccCfgr = 0x40021004;
constexpr uint32_t kRccApb2enr = 0x40021018, kRccApb1enr = 0x4002101C;
constexpr uint32_t kFlashAcr = 0x40022000;
constexpr uint32_t kGpioaCrl = 0x40010800, kGpioaOdr = 0x4001080C;

}  // namespace

const char kName[] = "nucleo_f103rb";
const uint32_t kUsart = 0x40004400;  // USART2

Clocks start_clocks() {
  const bool external = start_external_clock(kRccCr);
  // The ST-Link's 8 MHz times 9. The internal 8 MHz enters the PLL halved, so times 16 gives 64.
  constexpr uint32_t kFromHse = 1 << 16, kTimes9 = 7 << 18, kTimes16 = 14 << 18;
  reg(kRccCfgr) = external ? kFromHse | kTimes9 : kTimes16;
  reg(kFlashAcr) = 2 | 1 << 4;            // two wait states above 48 MHz, and the prefetch
  constexpr uint32_t kApb1Half = 4 << 8;  // its limit: 36 MHz
  if (!switch_to_pll(kRccCr, kRccCfgr, kApb1Half)) return {8000000, 8000000, false};
  const uint32_t core = external ? 72000000 : 64000000;
  return {core, core / 2, external};
}

void connect_serial_pins() {
  enable_clock(kRccApb2enr, 2);      // GPIOA
  enable_clock(kRccApb1enr, 17);     // USART2
  set_field(kGpioaOdr, 3, 1, 1);     // makes PA3's pull a pull-up
  set_field(kGpioaCrl, 8, 8, 0x8A);  // PA2 (TX): alternate push-pull. PA3 (RX): pulled input
}

}  // namespace board
#endif
