"""What the WP_CONV kernels need and do: bytes of scratch, and how often each of their loops runs.

This follows the C++ in wp/pooled/. The scratch must match to the byte, and a test holds it to that.
"""

import math
from collections import Counter
from functools import lru_cache

from wp_convert.options import PooledConv, Schedule
from wp_convert.window import Window

Events = Counter[str]
_CONV_FILTERS = 32  # wp::kConvFilters
_MAX_RUNS, _MIN_NARROW_RUNS = 24, 6
_MAX_ADDED_WORDS, _DIRECT_BIAS = 24, 768


def scratch_bytes(conv: PooledConv, schedule: Schedule) -> int:
    pool, filters = conv.pool, conv.window.filters
    row_words = _columns(conv, schedule) * max(pool.lut_bits, 8) // 32
    cached_rows = (schedule.lut_in_ram << pool.group_size) + 8 * _caches_rows(conv, schedule)
    words, unpacked = 64 + row_words * cached_rows, conv.rows
    if schedule.kernel == "tiled":
        w = straightened(conv.window)
        pairs = schedule.tile_filters * schedule.strip_words
        pitch = schedule.tile_groups * sum(_phases(w, schedule.strip_words))
        if schedule.direct_tables:
            picks = -(-3 * _direct_entries(conv) // 4)
            words = 64 + picks + 2 * max(pool.group_size, 8) * pitch + pool.group_size // 4
        else:
            words += 8 * row_words
        tables, line = pool.columns * pitch, -(-pairs // 2)
        unpacked = schedule.tile_filters * conv.terms * schedule.tile_groups * w.width
        if schedule.kept_rows:
            words, unpacked = words + 2 * pairs + w.height * tables + line, w.height * unpacked
        else:
            words += 2 * _open_rows(w) * pairs + max(tables, line)
    elif schedule.kernel == "expanded":
        sizes = (filters * _padded_depth(conv.window), 4 * filters, int8_conv_scratch(conv.window))
        words += sum(-(-size // 4) for size in sizes)
    else:
        words += 2 * conv.rows + -(-filters // 4)
        words += 6 * row_words + pool.columns if schedule.kernel == "precompute" else 0
    return 4 * (words + ((unpacked + 64) // 4 if pool.index_bits < 8 else 0))


def count_events(conv: PooledConv, schedule: Schedule) -> Events:
    """For activations that use all their bits; planes of zeros are skipped, and so cost less."""
    events: Events = Counter({f"{schedule.kernel}_layer": 1})
    if conv.activation_bits < 8:
        events["level_table"] = 1
    if schedule.direct_tables:
        events["picked_weight"] = _direct_entries(conv) * conv.pool.group_size
    elif conv.levels[conv.activation_bits - 1][1] and schedule.kernel in ("precompute", "tiled"):
        events["zero_level"] = 1
    if schedule.lut_in_ram:
        _count_assembly(events, conv, schedule, 1 << conv.pool.group_size, stored=True)
    if schedule.kernel == "tiled":
        _count_tiled(events, conv, schedule)
    elif schedule.kernel == "expanded":
        _count_expanded(events, conv, schedule)
    else:
        _count_pixelwise(events, conv, schedule)
    return events


def int8_conv_scratch(w: Window, groups: int = 1) -> int:
    return 17 * _padded_depth(w, groups) + 3 + 40 * min(w.filters // groups, _CONV_FILTERS)


def int8_conv_events(w: Window, groups: int = 1) -> dict[str, int]:
    blocks = -(-w.pixels // 8)
    pairs = 4 * blocks * groups
    starts = (x * w.stride_x - w.pad_left for x in range(w.out_width))
    edges = sum(not 0 <= x <= w.in_width - w.width for x in starts)
    split = min(pairs, edges * w.out_height) if w.dilation_x == 1 and groups == 1 else pairs
    return {
        "window": pairs,
        "window_run": (pairs + split * (w.width - 1)) * w.height,
        "packed_value": pairs * w.taps * w.channels // groups,
        "multiply": blocks * groups * -(-w.filters // groups // _CONV_FILTERS),
        "paired_output": w.pixels * w.filters,
        "multiplied_filter": blocks * w.filters,
        "multiplied_weight": blocks * w.filters * _padded_depth(w, groups),
    }


def _padded_depth(w: Window, groups: int = 1) -> int:
    return -(-w.taps * (w.channels // groups) // 3) * 3


def straightened(w: Window) -> Window:
    if w.taps == w.stride_y == w.stride_x == 1 and w.pixels <= 0xFFFF:
        return w._replace(in_height=1, out_height=1, in_width=w.pixels, out_width=w.pixels)
    return w


def _columns(conv: PooledConv, schedule: Schedule) -> int:
    halved = conv.pool.mirrored and schedule.kernel in ("precompute", "tiled")
    return conv.pool.columns // (1 + halved)


def _direct_entries(conv: PooledConv) -> int:
    return conv.pool.size // (1 + conv.pool.mirrored)


def _caches_rows(conv: PooledConv, schedule: Schedule) -> bool:
    whole = schedule.lut_in_ram or (conv.pool.parts == 1 and conv.pool.lut_bits != 4)
    return schedule.kernel == "cached" or not whole


def _lanes(conv: PooledConv, schedule: Schedule) -> int:
    return 1 if conv.pool.lut_bits == 16 and not schedule.direct_tables else 2


def _tiles(conv: PooledConv, schedule: Schedule) -> list[tuple[int, int]]:
    """How many tiles, of how many groups."""
    whole, rest = divmod(conv.groups, schedule.tile_groups)
    return [(whole, schedule.tile_groups), (int(rest > 0), rest)]


def _open_rows(w: Window) -> int:
    return min((w.height - 1) * w.dilation_y // w.stride_y + 1, w.out_height)


def _phases(w: Window, words: int) -> list[int]:
    """The words that each phase of one group's table takes."""
    divisor = math.gcd(w.stride_x, w.dilation_x)
    period, tap_words = w.stride_x // divisor, w.dilation_x // divisor
    return [words + (w.width - 1 - i) // period * tap_words for i in range(min(period, w.width))]


@lru_cache(4096)
def _inside(w: Window) -> tuple[int, int, int]:
    """Input rows in use, pairs of output row and tap row, and taps: all without the padding."""
    return len(set(w.row_taps())), len(w.row_taps()), w.taps_inside()


@lru_cache(4096)
def _heights(w: Window) -> Counter[int]:
    """Output rows, by how many input rows they read. For a window with no dilation."""
    tops = (y * w.stride_y - w.pad_top for y in range(w.out_height))
    return Counter(min(top + w.height, w.in_height) - max(top, 0) for top in tops)


@lru_cache(4096)
def _strips(w: Window, strip_words: int, lanes: int) -> dict[int, tuple[int, int]]:
    """By a strip's words: how many such strips there are, and the real pixels that they compute."""
    found: dict[int, tuple[int, int]] = {}
    x = 0
    while x < w.out_width:
        words = strip_words
        while words > 1 and lanes * words // 2 >= w.out_width - x:
            words //= 2
        real = sum(
            0 <= (x + position) * w.stride_x + phase * w.dilation_x - w.pad_left < w.in_width
            for phase, count in enumerate(_phases(w, words))
            for position in range(count + (lanes - 1) * words)
        )
        count, pixels = found.get(words, (0, 0))
        found[words] = count + 1, pixels + real
        x += lanes * words
    return found


def _count_assembly(
    events: Events, conv: PooledConv, schedule: Schedule, rows: int, stored: bool
) -> None:
    pool = conv.pool
    words = rows * _columns(conv, schedule) * max(pool.lut_bits, 8) // 32
    events["row"] += rows
    if not stored:
        events["row_word_ram"] += words
    elif pool.lut_bits == 4:
        events["row_word_nibbles"] += words
        events["row_word_nibble_part"] += words * (pool.parts - 1)
    elif pool.parts == 1:
        events["row_word_copied"] += words
    else:
        events["row_part"] += rows * (pool.parts - 1)
        events["row_word_added"] += words * (pool.parts - 1)


def _count_splits(events: Events, conv: PooledConv, schedule: Schedule, splits: int) -> str:
    """Count the splits and the finding of their rows. Return where the rows then are."""
    pool, bits = conv.pool, conv.activation_bits
    events[f"split{pool.group_size}"] += splits
    events["level"] += splits * pool.group_size * (bits < 8)
    if conv.window.channels % pool.group_size:
        events["padded_channel"] += splits // conv.groups * pool.group_size
    in_halves = (pool.parts, pool.part_bits, pool.lut_bits) == (2, 4, 8) and not schedule.lut_in_ram
    if in_halves and schedule.kernel in ("precompute", "tiled"):
        events["halves"] += splits
        return "halves"
    if _caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, splits * bits, stored=not schedule.lut_in_ram)
        return "ram"
    return "ram" if schedule.lut_in_ram else "flash"


def _count_dot_products(events: Events, conv: PooledConv, schedule: Schedule, count: int) -> None:
    place, columns = _count_splits(events, conv, schedule, count), _columns(conv, schedule)
    wide, bits = conv.pool.lut_bits == 16, conv.activation_bits
    events["dots"] += count
    events["wide_block" if wide else "block"] += count * columns // 16
    events[f"{'wide_' * wide}plane_block_{place}"] += count * bits * columns // 16
    if conv.levels[bits - 1][1]:
        events["signed_block"] += count * columns // 16 * (1 + wide)


def _count_unpacking(events: Events, conv: PooledConv, reads: int, indices: int) -> None:
    if conv.pool.index_bits < 8:
        events["unpack"] += reads
        events[f"unpack{conv.pool.index_bits}"] += indices
    else:
        events["flash_index"] += indices


def _count_plane_tables(
    events: Events, conv: PooledConv, schedule: Schedule, words: int, pixels: int
) -> None:
    pool = conv.pool
    _count_dot_products(events, conv, schedule, conv.groups * pixels)
    events["store"] += conv.groups * words
    kind = "single" if pool.lut_bits == 16 else "mirrored" if pool.mirrored else "pair"
    events[f"store_{kind}"] += conv.groups * words * pool.columns


def _count_direct_tables(
    events: Events, conv: PooledConv, tiles: list[tuple[int, int]], builds: int, words: int
) -> None:
    """`builds` times for each tile, of `words` words a group."""
    size, channels, entries = conv.pool.group_size, conv.window.channels, _direct_entries(conv)
    whole = channels // size if conv.activation_bits == 8 and size >= 8 else 0
    singles = channels - whole * size
    events["direct_build"] += builds * sum(count for count, _ in tiles)
    events["base_word"] += builds * words * whole
    events["base_channel"] += builds * words * whole * size
    events["odd_base_word"] += builds * words * (conv.groups - whole)
    events["mapped_channel" if conv.activation_bits < 8 else "odd_channel"] += (
        builds * words * singles
    )
    events["blank_channel"] += builds * words * (conv.groups * max(size, 8) - channels)
    calls = sum(count * -(-groups * words // _MAX_ADDED_WORDS) for count, groups in tiles)
    events["added_row"] += builds * calls * entries
    events["added_word"] += builds * conv.groups * words * entries


def _count_gathers(
    events: Events, conv: PooledConv, schedule: Schedule, words: int, strips: int
) -> None:
    """For `strips` strips of `words` words, and all filters."""
    w, pool = straightened(conv.window), conv.pool
    bias = _DIRECT_BIAS if schedule.direct_tables else pool.bias * (2**conv.activation_bits - 1)
    headroom = 0xFFFF // (2 * bias) if _lanes(conv, schedule) == 2 else _MAX_RUNS
    narrow = words > 1 and headroom >= min(schedule.tile_groups * w.width, _MIN_NARROW_RUNS)
    most = min(headroom, _MAX_RUNS) if narrow else _MAX_RUNS
    loop = f"narrow{words}" if narrow else f"wide{min(words, 4)}"
    sweeps = strips * (2 if not narrow and words == 8 else 1)
    passes, row_taps = -(-w.filters // schedule.tile_filters), _inside(w)[1]
    tiles, all_runs = _tiles(conv, schedule), row_taps * conv.groups * w.width
    tile_count = sum(count for count, _ in tiles)
    if schedule.kept_rows:
        sizes = [(count, height * conv.groups) for height, count in _heights(w).items()]
        events["flash_index"] += strips * all_runs * conv.rows * (pool.index_bits == 8)
    else:
        sizes = [(row_taps * count, groups) for count, groups in tiles]
        events["tile_row"] += passes * strips * w.in_height * tile_count * _open_rows(w)
        reads = passes * strips * row_taps * tile_count
        _count_unpacking(events, conv, reads, strips * all_runs * conv.rows)
    calls = sweeps * sum(count * -(-groups * w.width // most) for count, groups in sizes)
    events["gather"] += passes * calls
    if schedule.kept_rows or calls > strips * row_taps * tile_count:
        events["listed_run"] += passes * sweeps * all_runs
        events["listed_tap"] += passes * calls * min(w.width, most)
    events[f"{loop}_{'filter' if conv.terms == 1 else 'term'}"] += calls * conv.rows
    events[f"{loop}_run"] += sweeps * all_runs * conv.rows


def _count_tiled(events: Events, conv: PooledConv, schedule: Schedule) -> None:
    w, direct, lanes = straightened(conv.window), schedule.direct_tables, _lanes(conv, schedule)
    rows, passes = _inside(w)[0], -(-w.filters // schedule.tile_filters)
    if schedule.kept_rows and conv.pool.index_bits < 8:
        _count_unpacking(events, conv, passes, conv.indices.size)
    for words, (strips, pixels) in _strips(w, schedule.strip_words, lanes).items():
        phases, builds = _phases(w, words), passes * rows * strips
        events["direct_phase" if direct else "phase"] += builds * conv.groups * len(phases)
        if direct:
            _count_direct_tables(events, conv, _tiles(conv, schedule), builds, sum(phases))
        else:
            _count_plane_tables(
                events, conv, schedule, builds * sum(phases), passes * rows * pixels
            )
        _count_gathers(events, conv, schedule, words, strips)
        events["finished_row"] += passes * strips * w.out_height
        events["pairs_filter"] += strips * w.out_height * w.filters
        events["pair"] += strips * w.out_height * w.filters * words
        events["cleared_pair"] += strips * w.out_height * w.filters * words * (lanes == 1)
    events["paired_output"] += w.pixels * w.filters
    events["copy"] += w.pixels * passes * (passes > 1)
    events["copied_byte"] += w.pixels * w.filters


def _count_expanded(events: Events, conv: PooledConv, schedule: Schedule) -> None:
    w, bits = conv.window, conv.activation_bits
    depth = w.taps * w.channels
    events.update(int8_conv_events(w), expanded_filter=w.filters, expanded_row=depth)
    events["expanded_weight" if conv.terms == 1 else "expanded_sum"] = depth * w.filters
    events["expanded_term"] = depth * conv.rows * (conv.terms > 1)
    events["summed_weight"] = depth * w.filters * bool(conv.levels[bits - 1][1])
    events["mapped_value"] = events["packed_value"] * (bits < 8)
    _count_unpacking(events, conv, w.taps * conv.groups, conv.indices.size)
    if _caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, depth, stored=True)


def _count_pixelwise(events: Events, conv: PooledConv, schedule: Schedule) -> None:
    w, bits = conv.window, conv.activation_bits
    visits, real = (w.pixels + 1) * w.taps * conv.groups, _inside(w)[2] * conv.groups
    events["pixel"] += w.pixels
    events["pixel_filter"] += w.pixels * w.filters
    events["combined_term"] += w.pixels * conv.rows * (conv.terms > 1)
    events["tap"] += (w.pixels + 1) * w.taps
    events["visit"] += visits
    if conv.pool.index_bits < 8:
        _count_unpacking(events, conv, visits, visits * (conv.rows + 16))
    if schedule.kernel == "precompute":
        _count_dot_products(events, conv, schedule, real)
        events["spread"] += real
        events["spread_mirrored" if conv.pool.mirrored else "spread_entry"] += (
            real * conv.pool.columns
        )
        events["precomputed_lookup"] += real * conv.rows
        events["odd_lookup"] += real * (conv.rows % 4)
        return
    place = _count_splits(events, conv, schedule, real)
    zero_planes = conv.levels[bits - 1][1].bit_length()
    planes = real * bits + (visits - real) * zero_planes
    if _caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, planes - real * bits, not schedule.lut_in_ram)
    calls = visits if zero_planes else real
    events["lookups"] += calls
    events["lookups_plane"] += planes
    if conv.pool.lut_bits == 16:
        events[f"wide_lookup_{place}"] += planes * conv.rows
    else:
        events["lookup_filter"] += calls * conv.rows
        events["lookup"] += planes * conv.rows
        if place == "flash":  # the F207 caches 8 lines of flash, and a row takes several
            missed = max(1 - 7 / (bits * conv.pool.columns / 16), 0)
            events["lookup_flash"] += planes * conv.rows
            events["lookup_missed"] += round(planes * conv.rows * missed)
