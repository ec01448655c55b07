#include "Arduino.h"

SerialPort Serial;

#ifdef __linux__
#include <poll.h>
#include <time.h>
#include <unistd.h>

int SerialPort::available() {
  pollfd line = {0, POLLIN, 0};
  return poll(&line, 1, 1);
}
int SerialPort::read() {
  uint8_t byte;
  return ::read(0, &byte, 1) == 1 ? byte : -1;
}
void SerialPort::write(uint8_t byte) {
  if (::write(1, &byte, 1) != 1) _exit(1);
}
unsigned long micros() {
  timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}
void delay(unsigned long milliseconds) { usleep(1000 * milliseconds); }

int main() {
  for (setup();;) loop();
}
#else
#include "ports.h"

static char said[128], *end;

void SerialPort::write(uint8_t byte) { *end++ = byte, *end = 0; }
unsigned long micros() { return 0; }
void delay(unsigned long) { tell(kOutput, reinterpret_cast<uintptr_t>(said)); }

extern "C" __attribute__((section(".init"))) void start() {
  end = said;
  for (setup();;) loop();
}
#endif
