#include "wp/fast.h"

#include "wp/loops.h"

namespace wp {

const Loops kAllLoops = {
    {rectified_pairs1, rectified_pairs2, rectified_pairs4, rectified_pairs8},
    {signed_pairs1, signed_pairs2, signed_pairs4, signed_pairs8},
    any_pairs,
    rectified_pixel,
    signed_pixel,
    any_pixel,
    whole_bases8,
    whole_bases16,
    any_bases,
    mapped_bases,
    find_all_picks,
    {unpack_indices4, unpack_indices5, unpack_indices6, unpack_indices7},
    {wp_add_rows8, wp_add_rows16},
    {wp_gather_wide1, wp_gather_wide2, wp_gather_wide4},
    {wp_gather_narrow2, wp_gather_narrow4, wp_gather_narrow8},
    wp_gather_few2,
    wp_gather_line,
    {wp_gather_triples4, wp_gather_triples8},
    {wp_gather_strided4, wp_gather_strided8},
    {cube_words, cube_words4, cube_words6, cube_words8, cube_words9, cube_words10, cube_words17},
    tiled_by_cubes,
    tiled_by_picks};

}  // namespace wp
