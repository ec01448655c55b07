// The Cortex-M0, M0+ and M23 have these loops in Thumb-1, in thumb1.S, and the rest in C++.
#pragma once

#define wp_add_rows8 wp_add_rows8_thumb1
#define wp_add_rows16 wp_add_rows16_thumb1
#define wp_gather_narrow2 wp_gather_narrow2_thumb1
#define wp_gather_narrow4 wp_gather_narrow4_thumb1
#define wp_gather_narrow8 wp_gather_narrow8_thumb1
#define wp_gather_triples4 wp_gather_narrow4_thumb1
#define wp_gather_triples8 wp_gather_narrow8_thumb1
#define wp_gather_strided4 wp_gather_narrow4_thumb1
#define wp_gather_strided8 wp_gather_narrow8_thumb1
#define wp_gather_few2 wp_gather_narrow2_thumb1
#define wp_multiply_patches wp_multiply_patches_thumb1
#define wp_filter_pairs wp_filter_pairs_thumb1
#define wp_filter_rectified_pairs wp_filter_rectified_pairs_thumb1
