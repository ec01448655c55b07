// From reset to main(), and from a fault to a message.
#include "board/board.h"
#include "board/chip.h"

// From sections.ld.
extern "C" uint32_t stack_bottom[], stack_top[], data_load[], data_start[], data_end[], bss_end[];
extern "C" uint32_t flash_start[], flash_end[];
extern "C" void (*init_start[])(), (*init_end[])();
extern "C" int application() asm("main");  // C++ forbids calling main by its name

namespace board {
namespace {

constexpr uint32_t kPaint = 0xDEADBEEF;
constexpr char kOverflow[] = "stack overflow; raise STACK_BYTES in platformio.ini";

uint32_t address(const void* pointer) { return reinterpret_cast<uintptr_t>(pointer); }

[[noreturn]] void report(const char* reason, uint32_t pc) {
  constexpr uint32_t kCfsr = 0xE000ED28;
  for (;;) {
    print("\nFAULT: ");
    print(reason);
    if (pc) {
      print(" at 0x"), print(pc, 16), print(", CFSR 0x"), print(reg(kCfsr), 16);
    }
    print("\n");
    while (read() < 0) {
    }
  }
}

}  // namespace

void halt(const char* reason) { report(reason, 0); }

uint32_t flash_bytes() { return address(flash_end) - address(flash_start); }
uint32_t ram_bytes() { return address(bss_end) - address(stack_bottom); }

uint32_t stack_bytes() {
  const uint32_t* word = stack_bottom;
  while (*word == kPaint) ++word;
  return address(stack_top) - address(word);
}

void check_stack() {
  if (stack_bottom[0] != kPaint) halt(kOverflow);
}

extern "C" __attribute__((used)) void report_fault(uint32_t pc) {
  report(pc ? "hard fault" : kOverflow, pc);
}

// The stack may be what failed, so this reads the faulting address and starts a fresh one.
extern "C" __attribute__((naked)) void fault_handler() {
  asm("ldr r1, =stack_bottom\n"
      "movs r0, #0\n"
      "cmp sp, r1\n"
      "it hs\n"
      "ldrhs r0, [sp, #24]\n"
      "ldr r1, =stack_top\n"
      "mov sp, r1\n"
      "b report_fault\n"
      ".ltorg");
}

extern "C" void reset_handler() {
  uint32_t* stack;
  asm volatile("mov %0, sp" : "=r"(stack));
  for (volatile uint32_t* word = stack_bottom; word < stack; ++word) *word = kPaint;
  const uint32_t* initial = data_load;
  for (uint32_t word = address(data_start); word < address(bss_end); word += 4) {
    reg(word) = word < address(data_end) ? *initial++ : 0;
  }
  asm volatile("" ::: "memory");
  start_board();
  for (auto* init = init_start; address(init) < address(init_end); ++init) (*init)();
  application();
  halt("main returned");
}

// The core's exceptions. No interrupt is used; add the chip's vectors here if you enable one.
struct Vectors {
  uint32_t* stack;
  void (*handlers[15])();
};
extern "C" __attribute__((section(".vectors"), used))
const Vectors vectors = {stack_top,
                         {reset_handler, fault_handler, fault_handler, fault_handler, fault_handler,
                          fault_handler, nullptr, nullptr, nullptr, nullptr, fault_handler,
                          fault_handler, nullptr, fault_handler, fault_handler}};

}  // namespace board
