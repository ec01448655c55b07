"""The cost model: events, such as a pass of an inner loop, times the cycles that each takes.

benchmarks/fit_costs.py fits the cycles to the emulator's meter, and writes costs/.
"""

import json
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import resources

from wp_convert.format.options import KERNELS, PooledConv, Schedule
from wp_convert.planning.kernel_model import MAX_RUNS, count_events
from wp_convert.planning.kernel_scratch import is_one_pass, scratch_bytes, straightened
from wp_targets import Board

_MAX_EXPANDED = 1 << 16  # indices, as in wp::check_conv
_WORTH_THE_RAM = 1.01  # a schedule with more scratch must gain more than this


@cache
def _costs(name: str) -> dict[str, float]:
    return json.loads(resources.files(__package__).joinpath(f"costs/{name}.json").read_text())


def cycles_of(events: Mapping[str, int], board: Board) -> int:
    costs = _costs(board.costs)
    return round(sum(costs[event] * count for event, count in events.items() if count))


def schedules(conv: PooledConv, kernel: str = "auto") -> Iterator[Schedule]:
    """All that are worth a look."""
    w = straightened(conv.window)
    tile_filters = sorted({-(-w.filters // passes) for passes in (1, 2, 3, 4, 6, 8, 16, 32)})
    if kernel in ("auto", "expanded") and conv.indices.size <= _MAX_EXPANDED:
        yield Schedule("expanded")
    most = min(conv.groups, max(MAX_RUNS // w.width, 1))
    tile_groups = sorted({*range(1, most + 1), conv.groups})  # kept rows need them all
    tilings = [
        (words, groups, filters)
        for words in (1, 2, 4, 8)
        if words < 2 * w.out_width
        for groups in tile_groups
        for filters in tile_filters
    ]
    for name in (name for name in KERNELS if kernel in ("auto", name)):
        if name == "tiled" and conv.pool.sparse:
            for schedule in (Schedule(name, False, *each, direct_tables=True) for each in tilings):
                yield schedule
                if w.height > 1 and conv.can_keep_rows(schedule):
                    yield schedule._replace(kept_rows=True)
            continue
        for lut_in_ram in (False, True) if conv.pool.group_size <= 8 else (False,):
            for tiling in tilings if name == "tiled" else [()]:
                yield Schedule(name, lut_in_ram, *tiling)


def _scratch_of(conv: PooledConv, kernel: str, one_pass: bool) -> dict[Schedule, int]:
    usable = (each for each in schedules(conv, kernel) if not one_pass or is_one_pass(conv, each))
    return {schedule: scratch_bytes(conv, schedule) for schedule in usable}


def least_scratch(conv: PooledConv, kernel: str = "auto", one_pass: bool = False) -> int:
    return min(_scratch_of(conv, kernel, one_pass).values())


def best_schedule(
    conv: PooledConv, board: Board, budget: int, kernel: str = "auto", one_pass: bool = False
) -> Schedule:
    """The fastest whose scratch fits `budget`, or the smallest if none does."""
    scratch = _scratch_of(conv, kernel, one_pass)
    budget = max(budget, min(scratch.values()))
    cycles = {
        schedule: cycles_of(count_events(conv, schedule, board.core), board)
        for schedule, size in scratch.items()
        if size <= budget
    }
    good_enough = min(cycles.values()) * _WORTH_THE_RAM
    return min((s for s in cycles if cycles[s] <= good_enough), key=scratch.__getitem__)
