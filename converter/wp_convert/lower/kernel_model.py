"""How often each loop of the WP_CONV kernels runs. This follows the C++ in wp/pooled/."""

from collections import Counter
from functools import lru_cache

from wp_convert.lower.int8_model import Factors, int8_conv_events, requantizing_events
from wp_convert.lower.kernel_scratch import (
    LEAST_BYTE_WORDS,
    MAX_BYTE_RUNS,
    caches_rows,
    direct_entries,
    has_byte_lanes,
    is_dense,
    lut_columns,
    phase_words,
    straightened,
)
from wp_convert.lower.tables import VARIANTS
from wp_convert.targets import F207, Core
from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv, Schedule

LoopCounts = Counter[str]
MAX_RUNS, _MAX_WIDE_RUNS, _MIN_NARROW_RUNS, _LINE_RUNS = 36, 24, 6, 16
MAX_ADDED_WORDS, _DIRECT_BIAS = 24, 768
_FIXED_PITCH = 64  # of cached rows, for which the lookups have a loop of their own
_MAX_FEW_RUNS, _MAX_FINISHED_RUNS = 8, 18
_PAIRED_GATHERS = ("triples", "strided", "singles")  # which DSP cores add two runs at a time
_CACHED_NARROW_RUNS = {4: 23, 8: 15}  # by words: the most whose code fits 1 KB


def count_events(conv: PooledConv, schedule: Schedule, core: Core = F207.core) -> LoopCounts:
    """For activations that use all their bits; planes of zeros are skipped, and so cost less."""
    events: LoopCounts = Counter({f"{schedule.kernel}_layer": 1})
    events["constant_byte"] = conv.index_bytes + 8 * conv.window.filters
    if conv.activation_bits < 8:
        events["level_table"] = 1
    if schedule.direct_tables:
        kind = "picked_byte" if conv.pool.lut_bits == 8 else "picked_weight"
        events[kind] = direct_entries(conv) * conv.pool.group_size
        events[kind] *= conv.pool.index_bits == 8 and not conv.pool.is_cubes
    elif conv.levels[conv.activation_bits - 1][1] and schedule.kernel in ("precompute", "tiled"):
        events["zero_level"] = 1
    if schedule.lut_in_ram:
        _count_assembly(events, conv, schedule, 1 << conv.pool.group_size, stored=True)
    if is_dense(conv, schedule):
        _count_dense(events, conv, schedule)
    elif schedule.kernel == "tiled":
        _count_tiled(events, conv, schedule, core.has_byte_lanes and has_byte_lanes(conv, schedule))
    elif schedule.kernel == "expanded":
        _count_expanded(events, conv, schedule)
    else:
        _count_pixelwise(events, conv, schedule)
    return events


def _factors(conv: PooledConv, schedule: Schedule) -> Factors:
    return Factors.of(conv.output_range, conv.uses_lines(schedule), conv.mantissas, conv.exponents)


def _lanes(conv: PooledConv, schedule: Schedule) -> int:
    return 1 if conv.pool.lut_bits == 16 and not schedule.direct_tables else 2


def _tiles(conv: PooledConv, schedule: Schedule) -> list[tuple[int, int]]:
    """How many tiles, of how many groups."""
    whole, rest = divmod(conv.groups, schedule.tile_groups)
    return [(whole, schedule.tile_groups), (int(rest > 0), rest)]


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
def _strips(w: Window, strip_words: int, lanes: int, least: int) -> dict[int, tuple[int, int]]:
    """By a strip's words: how many such strips there are, and the real pixels that they compute."""
    found: dict[int, tuple[int, int]] = {}
    x = 0
    while x < w.out_width:
        words = strip_words
        while words > least and lanes * words // 2 >= w.out_width - x:
            words //= 2
        real = sum(
            0 <= (x + position) * w.stride_x + phase * w.dilation_x - w.pad_left < w.in_width
            for phase, count in enumerate(phase_words(w, words))
            for position in range(count + (lanes - 1) * words)
        )
        count, pixels = found.get(words, (0, 0))
        found[words] = count + 1, pixels + real
        x += lanes * words
    return found


def _count_assembly(
    events: LoopCounts, conv: PooledConv, schedule: Schedule, rows: int, stored: bool
) -> None:
    pool = conv.pool
    words = rows * lut_columns(conv, schedule) * max(pool.lut_bits, 8) // 32
    parts = pool.parts if stored else 1
    kind = "ram" if not stored else "nibbles" if pool.lut_bits == 4 else "bytes"
    events["row"] += rows * parts
    events[f"row_word_{kind}"] += words
    events[f"row_word_added_{kind}"] += words * (parts - 1)


def _count_splits(events: LoopCounts, conv: PooledConv, schedule: Schedule, splits: int) -> str:
    """Count the splits and the finding of their rows. Return where the rows then are."""
    pool, bits = conv.pool, conv.activation_bits
    events[f"{'pixel' if schedule.kernel == 'tiled' else 'tap'}_split{pool.group_size}"] += splits
    in_halves = (pool.parts, pool.part_bits, pool.lut_bits) == (2, 4, 8) and not schedule.lut_in_ram
    if in_halves and schedule.kernel in ("precompute", "tiled"):
        events["halves"] += splits
        return "halves"
    if caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, splits * bits, stored=not schedule.lut_in_ram)
        return "ram"
    return "ram" if schedule.lut_in_ram else "flash"


def _count_dot_products(
    events: LoopCounts, conv: PooledConv, schedule: Schedule, count: int
) -> None:
    place, columns = _count_splits(events, conv, schedule, count), lut_columns(conv, schedule)
    kind = "wide_plane" if conv.pool.lut_bits == 16 else "plane"
    events[f"{kind}_block_{place}"] += count * conv.activation_bits * columns // 16
    events["block"] += count * columns // 16 * (1 + bool(conv.levels[conv.activation_bits - 1][1]))


def _count_unpacking(events: LoopCounts, conv: PooledConv, reads: int, indices: int) -> None:
    if conv.pool.index_bits < 8:
        events["unpack"] += reads
        events[f"unpack{conv.pool.index_bits}"] += indices
    else:
        events["flash_index4"] += indices


def _count_direct_tables(events: LoopCounts, conv: PooledConv, tiles: int, words: int) -> None:
    """For so many tiles, which have so many words of each group in all."""
    size, channels = conv.pool.group_size, conv.window.channels
    kind = "whole" if size >= 8 and not channels % size else "odd"
    events[f"{kind if conv.activation_bits == 8 else 'mapped'}_base"] += (
        words * conv.groups * max(size, 8)
    )
    events["added_row"] += tiles * direct_entries(conv)
    events["added_word"] += words * conv.groups * direct_entries(conv)


def _count_byte_tables(events: LoopCounts, conv: PooledConv, tiles: int, words: int) -> None:
    """Likewise, for words of four pixels."""
    size, channels = conv.pool.group_size, conv.window.channels
    whole = channels // 8 * 8 * (size == 8)
    events["byte_base"] += words * whole
    events["odd_byte_base"] += words * (conv.groups * size - whole)
    events["added_byte_row"] += tiles * direct_entries(conv)
    events["added_byte_word"] += words * conv.groups * direct_entries(conv)


def _count_dense(events: LoopCounts, conv: PooledConv, schedule: Schedule) -> None:
    passes = -(-conv.window.filters // schedule.tile_filters)
    events["dense_pass"] = passes
    built = "dense_pair" if conv.activation_bits == 8 else "dense_mapped_pair"
    for count, groups in _tiles(conv, schedule):
        events[built] += passes * count * -(-groups // 2)
        if groups == _LINE_RUNS:
            events["dense_sixteen" if conv.terms <= 2 else "dense_term"] += count * conv.rows
        elif groups:
            events["dense_row"] += count * conv.rows
            events["dense_quad"] += count * conv.rows * (groups // 4)
            events["dense_rest"] += count * conv.rows * (groups % 4)
        events["dense_filter"] += count * conv.window.filters
        _count_unpacking(events, conv, count * passes, count * groups * conv.rows)
    _count_pixels(events, conv, schedule)


def cube_loop(w: Window, words: int) -> str:
    """For a strip of so many words."""
    own = f"cube_words{sum(phase_words(w, words))}"
    return own if own in VARIANTS else "cube_words"


def _count_cube_tables(
    events: LoopCounts, conv: PooledConv, tiles: int, builds: int, words: int
) -> None:
    """`builds` times for each tile, for a strip of `words` words."""
    w, phases = conv.window, phase_words(conv.window, words)
    kind = "cube" if cube_loop(w, words) == "cube_words" else "own_cube"
    events["cube_build"] += builds * tiles * len(phases)
    events["cube_run"] += builds * len(phases) * conv.groups
    for count in phases:  # vectors take four words at a time
        events[f"{kind if count >= 4 else 'short_' + kind}_word"] += builds * count * conv.groups
        events[f"{kind}_four"] += builds * -(-count // 4) * (count >= 4) * conv.groups
    if conv.activation_bits < 8:
        events["staged_level"] += builds * sum(phases) * w.channels
    elif w.channels % 8:
        events["staged_word"] += builds * sum(phases)
        events["unaligned_cube_word"] += builds * sum(phases) * conv.groups * (w.channels % 4 > 0)


def strip_widths(conv: PooledConv, schedule: Schedule, least: int = 1) -> list[int]:
    """In words."""
    w = straightened(conv.window)
    return [*_strips(w, schedule.strip_words, _lanes(conv, schedule), least)]


def _headroom(conv: PooledConv, schedule: Schedule) -> int:
    """How many entries of the tables a lane can sum."""
    top = 2**conv.activation_bits - 1
    bias = _DIRECT_BIAS if schedule.direct_tables else conv.pool.bias * top
    return 0xFFFF // (2 * bias) if _lanes(conv, schedule) == 2 else MAX_RUNS


def gather_loop(conv: PooledConv, schedule: Schedule, words: int) -> str:
    """For a strip of so many words of two lanes."""
    w, headroom = conv.window, _headroom(conv, schedule)
    rows = w.height if schedule.kept_rows else 1
    is_line = (words, w.width, rows, schedule.tile_groups) == (1, 1, 1, _LINE_RUNS)
    if is_line and headroom >= _LINE_RUNS and not conv.groups % 4:
        return "line"
    runs = rows * schedule.tile_groups * w.width
    if words == 1 or headroom < min(runs, _MIN_NARROW_RUNS):
        return f"wide{min(words, 4)}"
    are_few = runs <= _MAX_FEW_RUNS and runs * sum(conv.coefficients) <= headroom
    if words == 2:
        return "few2" if conv.terms > 1 and are_few else "narrow2"
    if headroom >= MAX_RUNS:
        if w.width == 3 and w.stride_x == w.dilation_x:
            return f"triples{words}"
        if w.width == 3 and w.stride_x == 2 * w.dilation_x:
            return f"strided{words}"
        splits_pairs = rows > 1 and schedule.tile_groups % 2
        if w.width == 1 and schedule.direct_tables and conv.pool.is_cubes and not splits_pairs:
            return f"singles{words}"
    return f"narrow{words}"


def _count_gathers(
    events: LoopCounts,
    conv: PooledConv,
    schedule: Schedule,
    words: int,
    strips: int,
    byte_lanes: bool,
) -> None:
    """For `strips` strips of `words` words, and all filters."""
    w, loop = straightened(conv.window), gather_loop(conv, schedule, words)
    loop = loop.replace("strided", "triples")  # which take as long
    is_wide = loop.startswith(("wide", "line"))
    is_paired = loop.startswith(_PAIRED_GATHERS) and not byte_lanes
    most = _MAX_WIDE_RUNS if is_wide else min(_headroom(conv, schedule), MAX_RUNS)
    sweeps = strips * (2 if is_wide and words == 8 else 1)
    if byte_lanes:
        in_threes = (words, w.width, w.stride_x) == (4, 3, w.dilation_x)
        loop, most = "byte_triples" if in_threes else f"bytes{words // 2}", MAX_BYTE_RUNS[words]
    is_finished = not byte_lanes and _is_finished(conv, schedule, words)
    passes, row_taps = -(-w.filters // schedule.tile_filters), _inside(w)[1]
    all_runs = row_taps * conv.groups * w.width
    if schedule.kept_rows:
        sizes = [(count, height * conv.groups) for height, count in _heights(w).items()]
    else:
        sizes = [(row_taps * count, groups) for count, groups in _tiles(conv, schedule)]
    calls = sweeps * sum(count * -(-groups * w.width // most) for count, groups in sizes)
    indices = strips * all_runs * conv.rows
    if conv.pool.index_bits == 8:
        # As near_indices has it: the sums have 8 bytes for a word, of which a line may take 2.
        room = schedule.strip_words * (8 if schedule.kept_rows else 6)
        is_near = is_finished and conv.terms * conv.groups * w.taps <= room
        events["near_index" if is_near else f"flash_index{max(words, 4)}"] += indices
    elif not schedule.kept_rows:
        _count_unpacking(events, conv, passes * calls, indices)
    if not is_finished and (schedule.kept_rows or calls > sum(n for n, _ in sizes) * strips):
        events["listed_run"] += passes * sweeps * all_runs
    kind = f"finished{words}" if is_finished else loop.replace("singles", "triples")
    events[f"{kind}_call" if is_paired else "gather_call"] += passes * calls
    events[f"{kind}_{'filter' if conv.terms == 1 else 'term'}"] += calls * conv.rows
    events["few2_filter"] += calls * w.filters * (loop == "few2")
    events[f"{loop}_run"] += sweeps * all_runs * conv.rows
    if words >= 4 and not is_wide and not byte_lanes:
        odd = sum(count * (groups * w.width % most % 4) for count, groups in sizes)
        events["odd_run"] += sweeps * odd * conv.rows  # vectors take four runs at a time
        if is_paired:
            odd = sum(count * (groups * w.width % 2) for count, groups in sizes)
            events[f"unpaired{words}_run"] += odd * conv.rows
        longest = min(max(groups for _, groups in sizes) * w.width, most)
        if longest > _CACHED_NARROW_RUNS[words]:
            events["long_paired_word" if is_paired else "long_narrow_word"] += indices * (words + 4)


def _is_finished(conv: PooledConv, schedule: Schedule, words: int) -> bool:
    """Whether a core with the DSP instructions requantizes the strip as it gathers."""
    w = conv.window
    is_whole = schedule.kept_rows or (w.height == 1 and schedule.tile_groups == conv.groups)
    is_paired = gather_loop(conv, schedule, words).startswith(_PAIRED_GATHERS)
    is_small = w.taps * conv.groups <= _MAX_FINISHED_RUNS
    return is_whole and is_paired and is_small and conv.uses_lines(schedule)


def _count_tiled(
    events: LoopCounts, conv: PooledConv, schedule: Schedule, byte_lanes: bool
) -> None:
    w, direct, lanes = straightened(conv.window), schedule.direct_tables, _lanes(conv, schedule)
    rows, passes = _inside(w)[0], -(-w.filters // schedule.tile_filters)
    tiles = -(-conv.groups // schedule.tile_groups)
    if schedule.kept_rows and conv.pool.index_bits < 8:
        _count_unpacking(events, conv, passes, conv.indices.size)
    if byte_lanes:
        events["zero_row"] += conv.rows * w.height * tiles
        events["zero_index"] += conv.indices.size
    left, least = w.out_width, LEAST_BYTE_WORDS if byte_lanes else 1
    copied = 0
    for words, (strips, pixels) in _strips(w, schedule.strip_words, lanes, least).items():
        phases, builds = phase_words(w, words), passes * rows * strips
        if byte_lanes:
            _count_byte_tables(
                events, conv, builds * tiles, builds * sum(phase_words(w, words // 2))
            )
        elif direct and conv.pool.is_cubes:
            _count_cube_tables(events, conv, tiles, builds, words)
        elif direct:
            events["direct_phase"] += builds * conv.groups * len(phases)
            _count_direct_tables(events, conv, builds * tiles, builds * sum(phases))
        else:
            _count_dot_products(events, conv, schedule, conv.groups * passes * rows * pixels)
            kind = "single" if lanes == 1 else "mirrored" if conv.pool.mirrored else "pair"
            events["store"] += conv.groups * builds * sum(phases)
            events[f"store_{kind}"] += conv.groups * builds * sum(phases) * conv.pool.columns
        _count_gathers(events, conv, schedule, words, strips, byte_lanes)
        events["strip"] += passes * strips
        events["strip_row"] += passes * strips * w.out_height
        lines, filled = strips * w.out_height * w.filters, min(lanes * words * strips, left)
        outputs, left = filled * w.out_height * w.filters, left - filled
        copied += outputs if passes > 1 or lanes == 1 else filled % (2 * words) * lines // strips
        prefix = "finished_" * (not byte_lanes and _is_finished(conv, schedule, words))
        counts = requantizing_events(_factors(conv, schedule), lines, words, outputs)
        events.update({prefix * name.startswith("wide") + name: n for name, n in counts.items()})
    events["copy"] += w.pixels * passes * (passes > 1)
    events["copied_byte"] += copied
    events["unaligned_byte"] += copied * ((w.filters | schedule.tile_filters) % 4 > 0)


def _count_expanded(events: LoopCounts, conv: PooledConv, schedule: Schedule) -> None:
    w, bits = conv.window, conv.activation_bits
    depth = w.taps * w.channels
    events.update(int8_conv_events(w, 1, _factors(conv, schedule)))
    events["expanded_row"] = depth
    events["expanded_weight" if conv.terms == 1 else "expanded_sum"] = depth * w.filters
    events["expanded_term"] = depth * conv.rows * (conv.terms > 1)
    events["summed_weight"] = depth * w.filters * bool(conv.levels[bits - 1][1])
    events["mapped_value"] = w.pixels * depth * (bits < 8)
    _count_unpacking(events, conv, w.taps * conv.groups, conv.indices.size)
    if caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, depth, stored=True)


def _count_pixels(events: LoopCounts, conv: PooledConv, schedule: Schedule) -> None:
    """wp::requantize_pixel."""
    outputs, factors = conv.window.pixels * conv.window.filters, _factors(conv, schedule)
    events["pixel_line" if factors.are_short else "pixel_filter"] += outputs
    events.update(factors.extras(outputs))


def _count_pixelwise(events: LoopCounts, conv: PooledConv, schedule: Schedule) -> None:
    w, bits = conv.window, conv.activation_bits
    visits, real = (w.pixels + 1) * w.taps * conv.groups, _inside(w)[2] * conv.groups
    _count_pixels(events, conv, schedule)
    events["combined_term"] += w.pixels * conv.rows * (conv.terms > 1)
    events["tap"] += (w.pixels + 1) * w.taps
    events["visit"] += visits
    if conv.pool.index_bits < 8:
        _count_unpacking(events, conv, visits, visits * (conv.rows + 16))
    if schedule.kernel == "precompute":
        _count_dot_products(events, conv, schedule, real)
        events["spread_entry"] += real * conv.pool.columns
        events["precomputed_lookup"] += real * conv.rows
        return
    place = _count_splits(events, conv, schedule, real)
    zero_planes = conv.levels[bits - 1][1].bit_length()
    planes = real * bits + (visits - real) * zero_planes
    if caches_rows(conv, schedule):
        _count_assembly(events, conv, schedule, planes - real * bits, not schedule.lut_in_ram)
    calls = visits if zero_planes else real
    events["lookups"] += calls
    if conv.pool.lut_bits == 16:
        events[f"wide_lookup_{place}"] += planes * conv.rows
    elif caches_rows(conv, schedule) and conv.pool.columns == _FIXED_PITCH:
        events["near_lookup_filter"] += calls * conv.rows
        events["near_lookup"] += planes * conv.rows
    else:
        events["lookup_filter"] += calls * conv.rows
        events["lookup"] += planes * conv.rows
        events["lookup_flash"] += planes * conv.rows * (place == "flash")
