#include "board/board.h"

namespace board {

// Weak, for a board.cc that was edited while it still had these.
__attribute__((weak)) void print(const char* text) {
  for (; *text; ++text) {
    if (*text == '\n') write('\r');
    write(*text);
  }
}

__attribute__((weak)) void print(uint32_t number, uint32_t base) {
  char digits[33] = {};
  char* first = digits + 32;
  do {
    *--first = "0123456789abcdef"[number % base];
  } while (number /= base);
  print(first);
}

}  // namespace board
