"""Which of the kernels' code a layer links in, and how large that is. This follows wp/loops.h."""

from collections.abc import Collection, Iterable
from functools import cache, lru_cache
from typing import NamedTuple

from wp_convert.lower.kernel_model import (
    MAX_ADDED_WORDS,
    MAX_RUNS,
    cube_loop,
    gather_loop,
    strip_widths,
)
from wp_convert.lower.kernel_scratch import LEAST_BYTE_WORDS, has_byte_lanes, is_dense, phase_words
from wp_convert.lower.tables import column
from wp_convert.targets import Core
from wp_graph.wp_conv.conv import PooledConv

_CONV_PAIRS = 4  # of wp::conv
_LEAST_RUNS, _UNROLLED_SHARE = 6, 0.8


def requantizer(are_short: bool, zero_point: int, pairs: int = 0) -> str:
    """For so many pairs of pixels at a time, or else for one pixel."""
    kind = "any" if not are_short else "rectified" if zero_point == -128 else "signed"
    return f"{kind}_pairs{pairs if are_short else ''}" if pairs else f"{kind}_pixel"


def conv_loops(are_short: bool, zero_point: int) -> frozenset[str]:
    """Those of wp::conv, on any core."""
    by_pairs = frozenset({requantizer(are_short, zero_point, _CONV_PAIRS)})
    return by_pairs if are_short else by_pairs | {"any_filter"}


def kernel_function(conv: PooledConv, core: Core) -> str:
    schedule = conv.schedule
    if core.has_byte_lanes and has_byte_lanes(conv, schedule):
        return "conv_tiled_bytes"
    if schedule.kernel == "tiled":
        return "conv_tiled_direct" if schedule.direct_tables else "conv_tiled_planes"
    return f"conv_{schedule.kernel}"


def pooled_loops(conv: PooledConv) -> set[str]:
    """On any core, since a library may be built for another than its own."""
    schedule, pool, bits = conv.schedule, conv.pool, conv.activation_bits
    scales = conv.uses_lines(schedule), conv.output_range.zero_point
    found = {f"unpack_indices{pool.index_bits}"} if pool.index_bits < 8 else set()
    if schedule.kernel == "expanded":
        return found | conv_loops(*scales)
    if schedule.kernel != "tiled":
        return found | {requantizer(*scales)}
    if is_dense(conv, schedule):
        return found | {"dense_by_cubes", requantizer(*scales)}
    for words in strip_widths(conv, schedule):
        found |= {requantizer(*scales, words), f"wp_gather_{gather_loop(conv, schedule, words)}"}
    if has_byte_lanes(conv, schedule):
        found |= {requantizer(*scales, n) for n in strip_widths(conv, schedule, LEAST_BYTE_WORDS)}
    if not schedule.direct_tables:
        return found
    if pool.is_cubes:
        widths = strip_widths(conv, schedule)
        return found | {"tiled_by_cubes", *(cube_loop(conv.window, n) for n in widths)}
    found |= {"tiled_by_picks", f"wp_add_rows{max(pool.group_size, 8)}"}
    if not conv.stores_picks:
        found.add("find_all_picks")
    if bits < 8 or conv.levels[7] != (1, conv.input_zero_point + 128):
        return found | {"mapped_bases"}
    if pool.group_size >= 8 and conv.window.channels >= pool.group_size:
        found.add(f"whole_bases{pool.group_size}")
    if pool.group_size < 8 or conv.window.channels % pool.group_size:
        found.add("any_bases")
    return found


class Unrolling(NamedTuple):
    """The most runs that a narrow gather adds at once, and the most words of a table's row."""

    runs: int = MAX_RUNS
    added_words: int = MAX_ADDED_WORDS

    @classmethod
    def of(cls, convs: Iterable[PooledConv]) -> "Unrolling":
        runs, words = [_LEAST_RUNS], [1]
        for conv in convs:
            w, schedule = conv.window, conv.schedule
            runs.append((w.height if schedule.kept_rows else 1) * schedule.tile_groups * w.width)
            words.append(schedule.tile_groups * sum(phase_words(w, schedule.strip_words)))
        return cls(min(max(runs), MAX_RUNS), min(max(words), MAX_ADDED_WORDS))

    def spared_bytes(self, functions: Collection[str], core: Core) -> int:
        """Only Arm's loops are assembly."""
        gathers = (f"wp_gather_{kind}" for kind in ("narrow", "triples", "strided", "singles"))
        shares = dict.fromkeys(gathers, _UNROLLED_SHARE * (1 - self.runs / MAX_RUNS))
        shares["wp_add_rows"] = _UNROLLED_SHARE * (1 - self.added_words / MAX_ADDED_WORDS)
        spared = (
            code_bytes([name], core) * shares.get(name.rstrip("12468"), 0) for name in functions
        )
        return round(sum(spared)) * core.modelled_as.startswith("cortex")


def code_bytes(functions: Collection[str], core: Core) -> int:
    return _code_bytes(frozenset(functions), core.tables)


@lru_cache(4096)
def _code_bytes(functions: frozenset[str], core: str) -> int:
    return sum(size for users, size in _pieces(core) if not users.isdisjoint(functions))


@cache
def _pieces(core: str) -> list[tuple[frozenset[str], int]]:
    """benchmarks/code_sizes.py lists each piece of code under the functions that link it in."""
    return [
        (frozenset(users.split()), int(size)) for users, size in column("code_sizes", core).items()
    ]
