// Registers WP_CONV with the interpreter of TFLM's Python wheel.
#include "wp_tflm.h"

namespace {

constexpr int32_t kCustomOperator = 32;

// The wheel's resolver. Its AddCustom is inline and not exported, so the plugin does that work.
struct Resolver {
  static constexpr unsigned kCapacity = 200;
  void* vtable;
  wp::Registration registrations[kCapacity];
  unsigned count;
};

}  // namespace

#define WP_EXPORT extern "C" __attribute__((visibility("default")))

WP_EXPORT bool wp_register(Resolver* resolver) {
  if (resolver->count >= Resolver::kCapacity) return false;
  wp::Registration& added = resolver->registrations[resolver->count++];
  added = *wp::Register_WP_CONV();
  added.builtin_code = kCustomOperator;
  added.custom_name = "WP_CONV";
  return true;
}

WP_EXPORT void wp_set_bit_limit(int bits) { wp::activation_bit_limit() = bits; }

WP_EXPORT size_t wp_scratch_bytes(const uint8_t* options) {
  return wp::conv_scratch_bytes(wp::view_conv(options, nullptr));
}
