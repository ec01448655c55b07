// board.h on the Arduino API alone.
#include <Arduino.h>

#include "board/board.h"

namespace board {

const char kName[] = "Arduino";

uint32_t hertz() {
#if defined(ARDUINO_ARCH_ESP32)
  return getCpuFrequencyMhz() * 1000000;
#elif defined(ARDUINO_ARCH_MBED) || defined(ARDUINO_ARCH_STM32)
  return SystemCoreClock;  // F_CPU may be the chip's limit, and not its clock
#else
  return F_CPU;
#endif
}

bool has_external_clock() { return true; }

// Before each run, which is the time to let the idle task feed a watchdog.
void start_cycle_counter() { delay(1); }

uint32_t cycles() { return micros() * (hertz() / 1000000); }

void write(uint8_t byte) { Serial.write(byte); }
int read() { return Serial.available() > 0 ? Serial.read() : -1; }

void halt(const char* reason) {
  for (;;) {
    print("\nFAULT: "), print(reason), print("\n");
    while (read() < 0) delay(1);
  }
}

// The framework owns the memory map, and does not tell.
uint32_t flash_bytes() { return 0; }
uint32_t ram_bytes() { return 0; }
uint32_t stack_bytes() { return 0; }
void check_stack() {}

}  // namespace board
