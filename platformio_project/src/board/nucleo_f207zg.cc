// STM32F207ZG on the Nucleo-144: reference manual RM0033, board manual UM1974.
#ifdef WP_NUCLEO_F207ZG
#include "board/board.h"
#include "board/chip.h"

namespace board {
namespace {

constexpr uint32_t kRccCr = 0x40023800, kRccPllcfgr = 0x40023804, kRccCfgr = 0x40023808;
constexpr uint32_t kRccAhb1enr = 0x40023830, kRccApb1enr = 0x40023840;
constexpr uint32_t kFlashAcr = 0x40023C00;
constexpr uint32_t kGpiodModer = 0x40020C00, kGpiodPupdr = 0x40020C0C, kGpiodAfrh = 0x40020C24;

}  // namespace

const char kName[] = "nucleo_f207zg";
const uint32_t kUsart = 0x40004800;  // USART3

Clocks start_clocks() {
  const bool external = start_external_clock(kRccCr);
  // 1 MHz into the PLL, from the ST-Link's 8 MHz or the internal 16. Times 240, and halved.
  constexpr uint32_t kReserved = 0xF0BC8000, kPlln = 240 << 6, kPllq = 5 << 24, kFromHse = 1 << 22;
  reg(kRccPllcfgr) =
      (reg(kRccPllcfgr) & kReserved) | kPlln | kPllq | (external ? kFromHse | 8 : 16);
  // Three wait states at 120 MHz and 3.3 V, behind the prefetch and both caches.
  reg(kFlashAcr) = 3 | 1 << 8 | 1 << 9 | 1 << 10;
  constexpr uint32_t kApb1Quarter = 5 << 10, kApb2Half = 4 << 13;  // their limits: 30 and 60 MHz
  if (!switch_to_pll(kRccCr, kRccCfgr, kApb1Quarter | kApb2Half))
    return {16000000, 16000000, false};
  return {120000000, 30000000, external};
}

void connect_serial_pins() {
  enable_clock(kRccAhb1enr, 3);         // GPIOD
  enable_clock(kRccApb1enr, 18);        // USART3
  set_field(kGpiodAfrh, 0, 8, 0x77);    // PD8 (TX) and PD9 (RX): function 7
  set_field(kGpiodPupdr, 18, 2, 0b01);  // PD9 idles high
  set_field(kGpiodModer, 16, 4, 0b1010);
}

}  // namespace board
#endif
