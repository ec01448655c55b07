// The protocol is in docs/internals/format.md; wp_runtime/link.py is its other end.
#include "monitor/monitor.h"

#include <string.h>

#include "board/board.h"
#include "model/model.h"
#include "model/profile.h"
#include "monitor/frame.h"

namespace monitor {
namespace {

constexpr uint32_t kProtocolVersion = 1;
constexpr uint32_t kInputCount = sizeof model::kInputs / sizeof *model::kInputs;
constexpr uint32_t kOutputCount = sizeof model::kOutputs / sizeof *model::kOutputs;

template <uint32_t kCount>
constexpr bool any_edge(const model::Tensor (&tensors)[kCount], uint32_t first = 0) {
  return first < kCount && (tensors[first].edge_count || any_edge(tensors, first + 1));
}

// Other models are spared the flash that floats take.
constexpr bool kHasEdges = any_edge(model::kInputs) || any_edge(model::kOutputs);

enum Status : uint8_t { kOk, kBadRequest, kSampleLost };

struct Request {
  uint8_t command, sequence;
  uint8_t which;  // a tensor; for a run, the limit on activation bits
  uint8_t count;
  uint32_t value;  // an offset; for a run, the checksum of the inputs
};

FrameReader reader;
bool has_result;  // of the inputs last written
uint32_t run_cycles;
uint8_t last_key;

void run() {
  board::start_cycle_counter();
  const uint32_t start = board::cycles();
  if (!model::invoke()) board::halt("the model failed to run");
  run_cycles = board::cycles() - start;
  board::check_stack();
}

void reply(const Request& request, Status status, const void* data = nullptr, uint32_t size = 0) {
  // The top bit tells a reply from the echo of its request.
  const uint8_t head[] = {static_cast<uint8_t>(request.command | 0x80), request.sequence, status};
  FrameWriter frame(board::write);
  frame.add(head, sizeof head);
  frame.add(data, size);
}

bool fits(uint32_t offset, uint32_t count, uint32_t size) {
  return offset <= size && count <= size - offset;
}

void reply_with_part(const Request& request, const void* data, uint32_t size) {
  if (!fits(request.value, request.count, size)) return reply(request, kBadRequest);
  if (!has_result) return reply(request, kSampleLost);
  reply(request, kOk, static_cast<const uint8_t*>(data) + request.value, request.count);
}

// Asking twice runs once, so the host may repeat a request whose reply is late or lost.
void handle_run(const Request& request) {
  if (!has_result) {
    uint32_t crc = 0;
    for (uint32_t i = 0; i < kInputCount; ++i)
      crc = crc32(model::input(i), model::kInputs[i].size, crc);
    if (crc != request.value) return reply(request, kSampleLost);
    model::limit_activation_bits(request.which);
    run();
    model::limit_activation_bits(8);
    has_result = true;
  }
  reply(request, kOk, &run_cycles, sizeof run_cycles);
}

// For a tensor with an edge, which a host that knows nothing of it could not quantize.
Status write_reals(const Request& request, const uint8_t* data, uint32_t count) {
  if (request.which >= kInputCount) return kBadRequest;
  const model::Tensor& tensor = model::kInputs[request.which];
  if (!fits(request.value, count, tensor.size)) return kBadRequest;
  for (uint32_t i = 0, at = request.value; i < count; ++i, ++at) {
    float real;
    memcpy(&real, data + i * sizeof real, sizeof real);
    model::input(request.which)[at] = tensor.quantize(real, at);
  }
  has_result = false;
  return kOk;
}

// Not inlined, or its array would lie on the stack while the model runs.
__attribute__((noinline)) void reply_with_reals(const Request& request) {
  float reals[60];
  if (request.which >= kOutputCount || request.count > sizeof reals / sizeof *reals ||
      !fits(request.value, request.count, model::kOutputs[request.which].size))
    return reply(request, kBadRequest);
  if (!has_result) return reply(request, kSampleLost);
  for (uint32_t i = 0, at = request.value; i < request.count; ++i, ++at)
    reals[i] = model::kOutputs[request.which].dequantize(model::output(request.which)[at], at);
  reply(request, kOk, reals, request.count * sizeof *reals);
}

void handle(const uint8_t* payload, uint32_t size) {
  Request request;
  if (size < sizeof request) return;
  memcpy(&request, payload, sizeof request);
  size -= sizeof request;
  switch (request.command) {
    case 'I': {
      const uint32_t facts[] = {kProtocolVersion,     model::kChecksum,   board::hertz(),
                                board::flash_bytes(), board::ram_bytes(), board::stack_bytes()};
      return reply(request, kOk, facts, sizeof facts);
    }
    case 'W':
      if (request.which >= kInputCount ||
          !fits(request.value, size, model::kInputs[request.which].size))
        break;
      memcpy(model::input(request.which) + request.value, payload + sizeof request, size);
      has_result = false;
      return reply(request, kOk);
    case 'w':
      if (!kHasEdges) break;
      return reply(request, write_reals(request, payload + sizeof request, size / sizeof(float)));
    case 'o':
      if (!kHasEdges) break;
      return reply_with_reals(request);
    case 'R':
      return handle_run(request);
    case 'O':
      if (request.which >= kOutputCount) break;
      return reply_with_part(request, model::output(request.which),
                             model::kOutputs[request.which].size);
    case 'C':
      return reply_with_part(request, model::layer_cycles, sizeof model::layer_cycles);
  }
  reply(request, kBadRequest);
}

bool is_enter(int byte) { return byte == '\r' || byte == '\n'; }

// The USART holds one byte, so frames are lost unless the line has our whole attention. It keeps
// that for a quiet second, in which a host repeats what we missed. Returns the last byte.
int converse() {
  board::start_cycle_counter();
  const uint32_t second = board::hertz();
  int last = kFrameEnd;
  reader.accept(last);
  // The polls are counted too, for where the cycle counter stands still.
  for (uint32_t since = board::cycles(), polls = 0;
       board::cycles() - since < second && polls < second / 4; ++polls) {
    const int byte = board::read();
    if (byte < 0) continue;
    last = byte;
    if (reader.is_between_frames() && is_enter(byte)) break;  // no request starts so
    if (const uint32_t size = reader.accept(byte)) handle(reader.payload(), size);
    since = board::cycles(), polls = 0;
  }
  return last;
}

uint32_t self_test() {
  for (uint32_t which = 0; which < kInputCount; ++which) {
    int8_t* input = model::input(which);
    for (uint32_t i = 0; i < model::kInputs[which].size; ++i) input[i] = i * 2654435761u >> 24;
  }
  has_result = false;
  run();
  uint32_t crc = 0;
  for (uint32_t i = 0; i < kOutputCount; ++i)
    crc = crc32(model::output(i), model::kOutputs[i].size, crc);
  return crc;
}

}  // namespace

void greet() {
  using board::print;
  print("\nweight-pools on "), print(board::kName), print(" at "), print(board::hertz() / 1000000);
  print(board::has_external_clock() ? " MHz" : " MHz (internal clock)");
  print(", model "), print(model::kChecksum, 16), print("\nself-test: ");
  const uint32_t crc = self_test();
  if (model::kHasSelfTestChecksum) {
    print(crc == model::kSelfTestChecksum ? "passed" : "FAILED, the output is not the host's");
  } else {
    print("output checksum "), print(crc, 16);
  }
  print(", "), print(run_cycles), print(" cycles, ");
  print(run_cycles / (board::hertz() / 1000)), print(" ms\n");
}

void serve() {
  int byte = board::read();
  if (byte == kFrameEnd) last_key = 0, byte = converse();
  if (byte < 0) return;
  const bool ends_cr_lf = byte == '\n' && last_key == '\r';
  last_key = byte;
  if (is_enter(byte) && !ends_cr_lf) greet();
}

}  // namespace monitor
