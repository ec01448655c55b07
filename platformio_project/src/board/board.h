// The little that the application needs of a board. The clock and the serial line are up by main().
#pragma once

#include <stdint.h>

namespace board {

extern const char kName[];

uint32_t hertz();
bool has_external_clock();

// A count of core cycles, which wraps: DWT's, or on Arduino whole microseconds' worth.
void start_cycle_counter();  // again, since a debugger may stop it as it leaves
#if __has_include("board/arduino.h")
uint32_t cycles();
#else
inline uint32_t cycles() { return *reinterpret_cast<volatile uint32_t*>(0xE0001004); }
#endif

// The ST-Link's virtual COM port, or Arduino's Serial: 115200 baud, 8N1.
void write(uint8_t byte);
int read();  // -1 if nothing has come
void print(const char* text);
void print(uint32_t number, uint32_t base = 10);

// Reports "FAULT: reason" over the serial line, and again for each byte that arrives.
[[noreturn]] void halt(const char* reason);

uint32_t flash_bytes();
uint32_t ram_bytes();    // with all of the stack
uint32_t stack_bytes();  // the most that it has held

// An overflow faults by itself on these chips. This also catches one that came close.
void check_stack();

}  // namespace board
