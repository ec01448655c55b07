"""The bytes of scratch that the kernels need, and the shapes that decide them.

This follows the C++ in wp/pooled/. It must match to the byte, and a test holds it to that.
"""

import math

from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv, Schedule

CONV_FILTERS = 32  # wp::kConvFilters
LEAST_BYTE_WORDS = 4  # wp::ByteTables::kLeastWords
MAX_BYTE_RUNS = {4: 150, 8: 80}  # by words of sums
_BYTE_ENTRIES, _LEVEL_WORDS = 64, 64


def scratch_bytes(conv: PooledConv, schedule: Schedule) -> int:
    if is_dense(conv, schedule):
        groups, filters = schedule.tile_groups, schedule.tile_filters
        words = _LEVEL_WORDS + 4 + filters + -(-filters // 4) + conv.pool.size * -(-groups // 2)
        return 4 * (words + _unpacked_words(conv, filters * conv.terms * groups))
    if schedule.direct_tables:
        return 4 * _direct_words(conv, schedule, byte_lanes=False)
    pool, filters = conv.pool, conv.window.filters
    row_words = lut_columns(conv, schedule) * max(pool.lut_bits, 8) // 32
    cached_rows = (schedule.lut_in_ram << pool.group_size) + 8 * caches_rows(conv, schedule)
    words = _LEVEL_WORDS + row_words * cached_rows
    if schedule.kernel == "tiled":
        tables = pool.columns * _row_words(conv, schedule, schedule.strip_words)
        return 4 * (words + 8 * row_words + _tile_words(conv, schedule, tables))
    if schedule.kernel == "expanded":
        sizes = (
            -(-filters // 2) * pair_bytes(conv.window),
            4 * filters,
            int8_conv_scratch(conv.window),
        )
        words += sum(-(-size // 4) for size in sizes)
    else:
        words += 2 * conv.rows + -(-filters // 4)
        words += 6 * row_words + pool.columns if schedule.kernel == "precompute" else 0
    return 4 * (words + _unpacked_words(conv, conv.rows))


def is_dense(conv: PooledConv, schedule: Schedule) -> bool:
    """Whether wp::dense_by_cubes runs it."""
    w = conv.window
    is_one_pixel = w.in_height == w.in_width == w.taps == schedule.strip_words == 1
    return schedule.direct_tables and is_one_pixel and conv.pool.is_cubes


def is_one_pass(conv: PooledConv, schedule: Schedule) -> bool:
    """Whether the kernel is done with a pixel's input once it writes any of its output."""
    return schedule.kernel != "tiled" or schedule.tile_filters == conv.window.filters


def has_byte_lanes(conv: PooledConv, schedule: Schedule) -> bool:
    """Whether four pixels share a word. That must make do with the scratch of two."""
    return (
        schedule.direct_tables
        and conv.activation_bits <= 4
        and conv.pool.size <= _BYTE_ENTRIES
        and schedule.strip_words >= LEAST_BYTE_WORDS
        and _direct_words(conv, schedule, True) <= _direct_words(conv, schedule, False)
    )


def _direct_words(conv: PooledConv, schedule: Schedule, byte_lanes: bool) -> int:
    size, pitch = (
        conv.pool.group_size,
        _row_words(conv, schedule, schedule.strip_words >> byte_lanes),
    )
    words = _LEVEL_WORDS + -(-3 * direct_entries(conv) // 4) + 2 * max(size, 8) * pitch + size // 4
    if conv.pool.is_cubes and not byte_lanes:
        words = _LEVEL_WORDS + 4 * phase_words(conv.window, schedule.strip_words)[0]
    if not byte_lanes:
        return words + _tile_words(conv, schedule, conv.pool.columns * pitch)
    zeros = _BYTE_ENTRIES // 4 + (conv.window.height + 1) * schedule.tile_filters
    zeros += schedule.tile_groups * size // 4
    runs = (
        (conv.window.height if schedule.kept_rows else 1) * schedule.tile_groups * conv.window.width
    )
    words += 2 * min(runs, MAX_BYTE_RUNS[LEAST_BYTE_WORDS]) + 1
    return words + zeros + _tile_words(conv, schedule, _BYTE_ENTRIES * pitch)


def _row_words(conv: PooledConv, schedule: Schedule, words: int) -> int:
    return schedule.tile_groups * sum(phase_words(conv.window, words))


def _tile_words(conv: PooledConv, schedule: Schedule, tables: int) -> int:
    """The sums, the tables, of which one row takes `tables`, and the unpacked indices."""
    w, pairs = straightened(conv.window), schedule.tile_filters * schedule.strip_words
    indices, line = (
        schedule.tile_filters * conv.terms * schedule.tile_groups * w.width,
        -(-pairs // 2),
    )
    if schedule.kept_rows:
        return 2 * pairs + w.height * tables + line + _unpacked_words(conv, w.height * indices)
    return 2 * open_rows(w) * pairs + max(tables, line) + _unpacked_words(conv, indices)


def _unpacked_words(conv: PooledConv, indices: int) -> int:
    return (indices + 64) // 4 if conv.pool.index_bits < 8 else 0


def int8_conv_scratch(w: Window, groups: int = 1) -> int:
    depth, filters = max(w.taps * (w.channels // groups), 8), w.filters // groups
    return 17 * (depth + 3) + 4 + 40 * min(filters + filters % 2, CONV_FILTERS)


def pair_bytes(w: Window, groups: int = 1) -> int:
    """As wp::conv_pair_bytes."""
    return -(-padded_depth(w, groups) // 2) * 4


def padded_depth(w: Window, groups: int = 1) -> int:
    return -(-w.taps * (w.channels // groups) // 3) * 3


def straightened(w: Window) -> Window:
    if w.taps == w.stride_y == w.stride_x == 1 and w.pixels <= 0xFFFF:
        return w._replace(in_height=1, out_height=1, in_width=w.pixels, out_width=w.pixels)
    return w


def lut_columns(conv: PooledConv, schedule: Schedule) -> int:
    halved = conv.pool.mirrored and schedule.kernel in ("precompute", "tiled")
    return conv.pool.columns // (1 + halved)


def direct_entries(conv: PooledConv) -> int:
    return conv.pool.size // (1 + conv.pool.mirrored)


def caches_rows(conv: PooledConv, schedule: Schedule) -> bool:
    whole = schedule.lut_in_ram or (conv.pool.parts == 1 and conv.pool.lut_bits != 4)
    return schedule.kernel == "cached" or not whole


def open_rows(w: Window) -> int:
    return min((w.height - 1) * w.dilation_y // w.stride_y + 1, w.out_height)


def phase_words(w: Window, words: int) -> list[int]:
    """The words that each phase of one group's table takes."""
    divisor = math.gcd(w.stride_x, w.dilation_x)
    period, tap_words = w.stride_x // divisor, w.dilation_x // divisor
    return [words + (w.width - 1 - i) // period * tap_words for i in range(min(period, w.width))]
