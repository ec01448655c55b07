// The class Patches of wp/int8/patches.h, on each core.
#pragma once

#include "wp/core.h"

#if defined(WP_HELIUM)
#include "wp/cores/helium_patches.h"
#elif defined(WP_DSP)
#include "wp/cores/dsp_patches.h"
#else
#include "wp/cores/portable_patches.h"
#endif
