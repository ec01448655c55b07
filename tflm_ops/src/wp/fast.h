// Every source includes this first, so that it is built for speed even where the application is
// built for size or for debugging. It is no header's business, since it holds to the end of the
// file. A library that was written for size defines WP_COMPACT.
#pragma once

#include "wp/settings.h"

#if defined(__GNUC__) && !defined(__clang__)
#ifdef WP_COMPACT
#pragma GCC optimize("Os", "inline")
#elif __GNUC__ < 8  // it has no pragma to unroll a loop, but at this level it does so by itself
#pragma GCC optimize("O3")
#elif defined(__OPTIMIZE__) && __SIZEOF_POINTER__ == 4  // no macro tells -Og from -O2
#pragma GCC optimize("O2")
#elif __SIZEOF_POINTER__ == 4  // at -O0 the kernels would outgrow the stack that is promised
#pragma GCC optimize("O2", "inline")
#endif

// Under -mno-unaligned-access a loop must not become a call of memcpy, which ignores that flag.
#if defined(__thumb2__) && !defined(__ARM_FEATURE_UNALIGNED)
#pragma GCC optimize("no-tree-loop-distribute-patterns")
#endif
#endif
