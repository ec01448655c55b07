// As much of Arduino as the generated code uses. On the host Serial is the standard input and
// output. On a bare core it prints into memory, which is handed to the emulator at the first delay.
#pragma once

#include <stdint.h>

#define F_CPU 48000000L

struct SerialPort {
  void begin(long) {}
  int available();
  int read();
  void write(uint8_t byte);

  void print(const char* text) {
    while (*text) write(*text++);
  }
  void print(unsigned long) { print("N"); }
  void print(float) { print("X"); }
  void println(const char* text) { print(text), print("\n"); }
};
extern SerialPort Serial;

unsigned long micros();
void delay(unsigned long milliseconds);
void setup();
void loop();
