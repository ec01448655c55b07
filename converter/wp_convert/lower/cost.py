"""The cost model: events, such as a pass of an inner loop, times the cycles that each takes.

benchmarks/fit_costs.py fits the cycles to the emulator's meter, and writes targets/costs.csv.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache, lru_cache, partial

from wp_convert.lower.flash import code_waits, data_waits
from wp_convert.lower.int8_model import Factors
from wp_convert.lower.kernel_model import MAX_RUNS, count_events
from wp_convert.lower.kernel_scratch import is_one_pass, scratch_bytes, straightened
from wp_convert.lower.tables import column
from wp_convert.targets import CORES, Board
from wp_graph.wp_conv.conv import KERNELS, PooledConv, Schedule

_MAX_EXPANDED = 1 << 16  # indices, as in wp::check_conv
_WORTH_THE_RAM = 1.01  # a schedule with more scratch must gain more than this
_CORES = {core.has_byte_lanes: core for core in CORES.values()}  # no more matters to the events


@cache
def costs_of(name: str) -> defaultdict[str, float]:
    """It has no default, but while costs are fitted."""
    return defaultdict(None, column("costs", name))


def cycles_of(events: Mapping[str, int], board: Board) -> int:
    cycles = _total(events, board.costs)
    if board.flash and not board.chip:
        code, data = (_total(events, f"{board.core.tables}-{kind}") for kind in ("code", "data"))
        cycles += code_waits(board.flash, board.core, code, cycles)
        cycles += data_waits(board.flash, data, events.get("constant_byte", 0))
    return round(cycles)


def _total(events: Mapping[str, int], name: str) -> float:
    costs = costs_of(name)
    return sum(costs[event] * count for event, count in events.items() if count)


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


class Pricer:
    """The scratch and the cycles of a layer's schedules.

    Layers that differ only in their weights have the same, so `of` gives them one Pricer.
    """

    def __init__(self, conv: PooledConv) -> None:
        pool, bits = conv.pool, conv.activation_bits
        self._traits = (
            *(conv.window, conv.coefficients, bits, conv.levels[bits - 1][1], conv.short_factors),
            *(pool.vectors.shape, pool.lut_bits, pool.compact, pool.small_lut),
            *(pool.bias, pool.mirrored, pool.sparse, pool.is_cubes),
            Factors.of(conv.output_range, False, conv.mantissas, conv.exponents),
        )
        self.scratch = cache(partial(scratch_bytes, conv))
        self.cycles, self._events = cache(self._cycles), cache(partial(count_events, conv))

    @staticmethod
    def of(conv: PooledConv) -> "Pricer":
        return _first_alike(Pricer(conv))

    def _cycles(self, schedule: Schedule, board: Board) -> int:
        return cycles_of(self._events(schedule, _CORES[board.core.has_byte_lanes]), board)

    def __hash__(self) -> int:
        return hash(self._traits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pricer) and self._traits == other._traits


@lru_cache(512)
def _first_alike(pricer: Pricer) -> Pricer:
    return pricer


def usable_schedules(conv: PooledConv, kernel: str, one_pass: bool = False) -> list[Schedule]:
    return [each for each in schedules(conv, kernel) if not one_pass or is_one_pass(conv, each)]


def least_scratch(conv: PooledConv, kernel: str = "auto") -> int:
    return min(map(Pricer.of(conv).scratch, schedules(conv, kernel)))


def best_schedule(
    conv: PooledConv, board: Board, budget: int, kernel: str = "auto", one_pass: bool = False
) -> Schedule:
    """The fastest whose scratch fits `budget`, or the smallest if none does."""
    pricer, usable = Pricer.of(conv), usable_schedules(conv, kernel, one_pass)
    budget = max(budget, min(map(pricer.scratch, usable)))
    cycles = {s: pricer.cycles(s, board) for s in usable if pricer.scratch(s) <= budget}
    good_enough = min(cycles.values()) * _WORTH_THE_RAM
    return min((s for s in cycles if cycles[s] <= good_enough), key=pricer.scratch)
