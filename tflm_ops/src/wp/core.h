// Which core this is built for. Only this file and those in cores/ ask. Each core has a header
// there with its own instructions, as wp::core. -DWP_PORTABLE selects plain C++ on any core.
#pragma once

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The kernels need a little-endian processor."
#elif defined(__SIZEOF_INT__) && __SIZEOF_INT__ < 4
#error "The kernels need a processor of 32 bits or more."
#endif

#define WP_INLINED __attribute__((always_inline))
#define WP_INLINE inline WP_INLINED
#define WP_PRAGMA(words) _Pragma(#words)
#if defined(__clang__)
#define WP_UNROLL(count) WP_PRAGMA(unroll count)
#elif __GNUC__ >= 8
#define WP_UNROLL(count) WP_PRAGMA(GCC unroll count)
#else
#define WP_UNROLL(count)
#endif

#if defined(WP_PORTABLE) || !defined(__arm__) || !defined(__ELF__)
#elif defined(__ARM_FEATURE_BTI_DEFAULT)
// The assembly jumps into the middle of its unrolled loops, where there is no landing pad.
#elif defined(__PIC__) || defined(__FDPIC__) || defined(__ARM_RWPI) || defined(__ARM_ROPI)
// It also uses r9, which such code may reserve for its base, and holds absolute addresses.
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

// For a function with a product of 64 bits, which takes Thumb-1 a call and much code around it.
#if defined(WP_COMPACT) && defined(WP_THUMB1)
#define WP_LONG_PRODUCT __attribute__((noinline))
#else
#define WP_LONG_PRODUCT
#endif

#ifndef __ASSEMBLER__
#if defined(WP_HELIUM)
#include "wp/cores/helium.h"
#define WP_CORE helium
#elif defined(WP_DSP)
#include "wp/cores/dsp.h"
#define WP_CORE dsp
#elif defined(WP_THUMB2)
#include "wp/cores/thumb2.h"
#define WP_CORE thumb2
#elif defined(WP_THUMB1)
#include "wp/cores/thumb1.h"
#define WP_CORE thumb1
#else
#include "wp/cores/portable.h"
#define WP_CORE portable
#endif

namespace wp {
namespace core = WP_CORE;
}

// The symbol of an inner loop: that of a core's own version where the core has it, or `otherwise`.
#if defined(WP_THUMB1) && !defined(WP_DEFINES_PORTABLE_LOOPS)
#define WP_THUMB1_OR(name, otherwise) name##_thumb1
#else
#define WP_THUMB1_OR(name, otherwise) otherwise
#endif
#if defined(WP_THUMB2) && !defined(WP_DEFINES_PORTABLE_LOOPS)
#define WP_THUMB2_OR(name, otherwise) name##_thumb2
#else
#define WP_THUMB2_OR(name, otherwise) otherwise
#endif
#if defined(WP_DSP) && !defined(WP_DEFINES_PORTABLE_LOOPS)
#define WP_DSP_OR(name, otherwise) name##_dsp
#else
#define WP_DSP_OR(name, otherwise) otherwise
#endif
#if defined(WP_HELIUM) && !defined(WP_DEFINES_PORTABLE_LOOPS)
#define WP_HELIUM_OR(name, otherwise) name##_helium
#define WP_SCALAR_DSP_OR(name, otherwise) otherwise
#else
#define WP_HELIUM_OR(name, otherwise) otherwise
#define WP_SCALAR_DSP_OR WP_DSP_OR
#endif

// The same for a loop that is in C++ too, and in assembly for Thumb-2 or for both Thumbs.
#define WP_IN_THUMB2(name) WP_THUMB2_OR(name, name)
#define WP_IN_THUMB(name) WP_THUMB2_OR(name, WP_THUMB1_OR(name, name))
#endif
