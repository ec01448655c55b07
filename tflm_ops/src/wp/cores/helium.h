// The Cortex-M55 and M85 have the loops of the M4, but for those in helium_*, which take vectors.
#pragma once

#include "wp/cores/dsp.h"

namespace wp {
namespace helium {

using namespace dsp;

constexpr bool kHasByteLanes = false;  // a vector has eight lanes already
constexpr bool kFinishesGathers = false;

}  // namespace helium
}  // namespace wp
