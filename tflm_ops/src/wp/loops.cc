#include "wp/fast.h"

#include "wp/loops.h"

namespace wp {

#define WP_ONE(linkage, Type, field, loop) loop,
#define WP_SEVERAL(linkage, Type, field, ...) {__VA_ARGS__},
const Loops kAllLoops = {WP_LOOPS(WP_ONE, WP_SEVERAL)};

}  // namespace wp
