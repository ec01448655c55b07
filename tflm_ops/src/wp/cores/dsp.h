// The Cortex-M4, M7 and M33 have the loops of Thumb-2, but for those that multiply: dsp.S.
#pragma once

#include "wp/cores/thumb2.h"

#define wp_gather_triples4 wp_gather_triples4_dsp
#define wp_gather_triples8 wp_gather_triples8_dsp
#define wp_gather_strided4 wp_gather_strided4_dsp
#define wp_gather_strided8 wp_gather_strided8_dsp
#define wp_pack_pairs wp_pack_pairs_dsp
#define wp_filter_pairs wp_filter_pairs_dsp
#define wp_filter_rectified_pairs wp_filter_rectified_pairs_dsp
#define wp_filter_fours wp_filter_fours_dsp
