// Two networks in one C program and one arena, which starts at an odd address.
#include "digits.h"
#include "samples.h"
#include "second.h"

static uint8_t
    memory[1 + (DIGITS_ARENA_BYTES > SECOND_ARENA_BYTES ? DIGITS_ARENA_BYTES : SECOND_ARENA_BYTES)];
static struct {
  float verdicts[2], classes[2], digits[DIGITS_OUTPUT_SIZE], second[SECOND_OUTPUT_SIZE];
} results;

static void run(void) {
  void* arena = (void*)((uintptr_t)memory | 1);
  results.verdicts[0] = (float)digits_self_test(arena);
  results.verdicts[1] = (float)second_self_test(arena);
  results.classes[0] = (float)digits_predict(arena, digits_sample, results.digits);
  results.classes[1] = (float)second_predict(arena, second_sample, results.second);
}

#ifdef __linux__
#include <stdio.h>

int main(void) {
  run();
  return fwrite(&results, sizeof results, 1, stdout) != 1;
}
#else
#include "ports.h"

void start(void);
__attribute__((section(".init"))) void start(void) {
  run();
  for (;;) tell(kOutput, (uintptr_t)&results);
}
#endif
