// The class Patches of wp/int8/patches.h, on each core that has one.
#pragma once

#include "wp/core.h"

#if defined(WP_HELIUM)
#include "wp/cores/helium_patches.h"
#elif defined(WP_DSP)
#define WP_HAS_OWN_CONV 1  // in dsp_conv.cc
#else
#include "wp/cores/portable_patches.h"
#endif
