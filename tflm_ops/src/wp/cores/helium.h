// The Cortex-M55 and M85 have the loops of the M4, but for those in helium_*, which take vectors.
#pragma once

#include "wp/cores/dsp.h"

#undef wp_gather_narrow4
#undef wp_gather_narrow8
#undef wp_gather_triples4
#undef wp_gather_triples8
#undef wp_gather_strided4
#undef wp_gather_strided8
#define wp_gather_narrow4 wp_gather_narrow4_helium
#define wp_gather_narrow8 wp_gather_narrow8_helium
#define wp_gather_triples4 wp_gather_narrow4_helium
#define wp_gather_triples8 wp_gather_narrow8_helium
#define wp_gather_strided4 wp_gather_narrow4_helium
#define wp_gather_strided8 wp_gather_narrow8_helium
