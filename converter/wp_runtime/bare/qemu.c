// Starts an image on QEMU's mps3-an547, and takes its ports to wp_runtime/qemu.py by semihosting.
#include "ports.h"

#define REGISTER(address) (*(volatile uint32_t*)(address))
#define TICKS REGISTER(0x58100008)  // the system counter

enum { kOpen = 1, kWrite = 5, kRead = 6, kExit = 0x18 };
enum { kResume, kPut, kGet };

static uint32_t from_host, to_host, idle_ticks;
static uint64_t stack[64];

static uint32_t semihost(uint32_t call, const uint32_t* arguments) {
  register uint32_t result __asm__("r0") = call;
  register const uint32_t* block __asm__("r1") = arguments;
  __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(block) : "memory");
  return result;
}

static void transfer(uint32_t call, uint32_t at, uint32_t count) {
  while (count) {
    const uint32_t left =
        semihost(call, (uint32_t[]){call == kRead ? from_host : to_host, at, count});
    if (left >= count) semihost(kExit, 0);  // the host has gone
    at += count - left, count = left;
  }
}

// The program's clock stands still while the host is served.
static void told(enum Port port, uintptr_t value) {
  const uint32_t now = TICKS - idle_ticks;
  static uint32_t message[3];
  message[0] = port, message[1] = value, message[2] = now;
  transfer(kWrite, (uint32_t)message, sizeof message);
  for (;;) {
    transfer(kRead, (uint32_t)message, sizeof message);
    if (message[0] == kResume) break;
    transfer(message[0] == kPut ? kRead : kWrite, message[1], message[2]);
  }
  idle_ticks = TICKS - now;
}

static void fault(void) {
  const uint32_t* frame;
  __asm__ volatile("mrs %0, psp" : "=r"(frame));
  for (;;) told(kStop, frame[6]);
}

void start(void) {
  REGISTER(0xE000ED88) = 15 << 20;  // the vector unit
  REGISTER(0xE000ED14) |= 1 << 19;  // low-overhead loops
  REGISTER(0x58100000) = 1;         // the counter
  from_host = semihost(kOpen, (uint32_t[]){(uint32_t)":tt", 1, 3});
  to_host = semihost(kOpen, (uint32_t[]){(uint32_t)":tt", 5, 3});
  told(kLap, 0);
  __asm__ volatile("msr psp, %0\n msr control, %1\n isb\n bx %2" ::"r"(STACK), "r"(2),
                   "r"(IMAGE | 1));
}

// The ninth is reserved, and is where ports.h looks.
__attribute__((section(".init")))
const void* const vectors[] = {stack + 64, start, fault, fault, fault, fault, fault, fault, told};
