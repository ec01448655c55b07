// The memory that the network runs in, for those who call the library's own functions.
#pragma once

#include <stdint.h>

namespace model {

extern uint8_t arena[];

}  // namespace model
