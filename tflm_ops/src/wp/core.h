// Which core this is built for. Each has a header in cores/ that puts its own inner loops in the
// place of the portable ones. -DWP_PORTABLE keeps those on any core.
#pragma once

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels need a little-endian processor."
#elif defined(__SIZEOF_INT__) && __SIZEOF_INT__ < 4
#error "The kernels need a processor of 32 bits or more."
#endif

#define WP_PRAGMA(words) _Pragma(#words)
#if defined(__clang__)
#define WP_UNROLL(count) WP_PRAGMA(unroll count)
#elif __GNUC__ >= 8
#define WP_UNROLL(count) WP_PRAGMA(GCC unroll count)
#else
#define WP_UNROLL(count)
#endif

#if defined(WP_PORTABLE) || !defined(__arm__) || !defined(__ELF__)
#elif defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 77  // 'M'
#if __ARM_ARCH_ISA_THUMB < 2
#define WP_THUMB1 1
#else
#define WP_THUMB2 1
#if defined(__ARM_FEATURE_DSP) && (defined(__ARM_FEATURE_UNALIGNED) || defined(__ASSEMBLER__))
#define WP_DSP 1
#if defined(__ARM_FEATURE_MVE) && !defined(__ASSEMBLER__)
#define WP_HELIUM 1
#endif
#endif
#endif
#elif defined(__ASSEMBLER__) && !defined(__ARM_ARCH_PROFILE)
// Some builds, such as Arduino's for the SAMD21, do not tell the assembler of the core. It then
// takes the loops of all cores, and the linker keeps those that the C++ names.
#define WP_ANY_THUMB 1
#define WP_THUMB1 1
#define WP_THUMB2 1
#define WP_DSP 1
#endif

// For a loop over a small array. Thumb-1 has too few registers to hold one, and so gains least.
#if defined(WP_COMPACT) && defined(WP_THUMB1)
#define WP_UNROLL_INTO_REGISTERS(count)
#else
#define WP_UNROLL_INTO_REGISTERS WP_UNROLL
#endif

// Clang claims the feature for the Cortex-M23 too, but Thumb-1 has no such instruction.
#if defined(__ARM_FEATURE_SAT) && (defined(__thumb2__) || !defined(__thumb__))
#define WP_HAS_SSAT 1
#endif

#if defined(__ASSEMBLER__) || defined(WP_DEFINES_PORTABLE_LOOPS)
#elif defined(WP_HELIUM)
#include "wp/cores/helium.h"
#elif defined(WP_DSP)
#include "wp/cores/dsp.h"
#elif defined(WP_THUMB2)
#include "wp/cores/thumb2.h"
#elif defined(WP_THUMB1)
#include "wp/cores/thumb1.h"
#endif
