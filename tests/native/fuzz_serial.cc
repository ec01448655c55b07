// The firmware's framing and the monitor behind it, on a board and a model that only hold bytes.
#include <stdlib.h>
#include <string.h>

#include <deque>

// The real header reads the cycle counter at its address.
#define cycles unused_cycles
#include "board/board.h"
#undef cycles
namespace board {
uint32_t now;
uint32_t cycles() { return now += 1000000; }
}  // namespace board

#include "monitor/frame.h"
#include "monitor/monitor.cc"

namespace {

std::deque<uint8_t> line;
monitor::FrameReader replies;
int reply_count;
int8_t input_bytes[model::kInputs[0].size], output_bytes[model::kOutputs[0].size];

void send(const void* payload, size_t size) {
  monitor::FrameWriter([](uint8_t byte) { line.push_back(byte); }).add(payload, size);
}

void drain() {
  while (!line.empty()) monitor::serve();
}

}  // namespace

namespace board {
const char kName[] = "";
uint32_t hertz() { return 8000000; }
bool has_external_clock() { return true; }
void write(uint8_t byte) { reply_count += replies.accept(byte) > 0; }
int read() {
  if (line.empty()) return -1;
  const int byte = line.front();
  line.pop_front();
  return byte;
}
void print(const char*) {}
void print(uint32_t, uint32_t) {}
void halt(const char*) { abort(); }
uint32_t flash_bytes() { return 0; }
uint32_t ram_bytes() { return 0; }
uint32_t stack_bytes() { return 0; }
void check_stack() {}
void start_cycle_counter() {}
}  // namespace board

namespace model {
int8_t* input(int index) { return index ? nullptr : input_bytes; }
const int8_t* output(int index) { return index ? nullptr : output_bytes; }
bool invoke() { return true; }
void limit_activation_bits(int) {}
}  // namespace model

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  // The bytes as noise, and then as a request with a sound checksum, before and after a run.
  line.assign(data, data + size);
  send(data, size);
  drain();
  const uint32_t run[] = {'R', monitor::crc32(input_bytes, sizeof input_bytes)};
  reply_count = 0;
  send(run, sizeof run);
  drain();
  if (reply_count != 1) abort();  // whatever came before, the next request must be answered
  send(data, size);
  drain();
  return 0;
}
