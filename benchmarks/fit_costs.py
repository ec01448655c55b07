"""Fits the converter's cost model to the meter. Run it after any change to a kernel.

python -m benchmarks.fit_costs [--boards NAME ...]
python -m benchmarks.fit_costs --new    fits only the events that have no cost yet

Cycles are kept in build/ by the image that took them, so only what has changed is run again.
"""

import argparse
import dataclasses
import hashlib
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.optimize import nnls

from benchmarks import harness, synthetic
from benchmarks.inputs import InputCase, input_cases
from wp_common.files import write_files
from wp_common.progress import progress
from wp_convert.lower.calls import Step
from wp_convert.lower.cost import costs_of, schedules
from wp_convert.lower.flash import MEASURED
from wp_convert.lower.kernel_model import LoopCounts, count_events
from wp_convert.lower.lowering import LOWERINGS
from wp_convert.lower.steps import SUPPORTED, steps_of
from wp_convert.targets import BOARDS, F207, FIRMWARE_BOARDS, MODELLED_CORES, Board, Core
from wp_graph.graph import Graph
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.window import Window
from wp_graph.wp_conv.conv import ALL_KERNELS, Schedule
from wp_graph.wp_conv.graphs import decode_convs
from wp_runtime.bare_core import BareCore, Job
from wp_runtime.libraries import library_path

_POOLED_CASES, _CASES_PER_OP, _BATCH = 900, 25, 100
_USUAL_CASES, _SPARE_CASES, _LEAST_SEEN = 300, 1500, 12
_MANY_EVENTS = (*synthetic.WEIGHTED, "ADD", "RECURRENT", "ATTENTION")
_MAX_WORK = 600_000  # multiply-adds, to keep the run to minutes
_MAX_EVENTS = 60_000  # likewise, for a poor schedule


class Case(NamedTuple):
    graph: Graph
    way: int | None = None  # which of an int8 layer's kernels and tiles
    board: Board = F207  # for which its steps are built

    def events(self, core: Core = F207.core) -> LoopCounts:
        if self.way is not None:
            return self._step().events
        pooled = [count_events(c, c.schedule, core) for c in decode_convs(self.graph).values()]
        return sum(
            [*pooled, *(step.events for step in steps_of(self.graph, self.board))], Counter()
        )

    def program(self, rng: np.random.Generator) -> harness.Listing:
        inputs = synthetic.random_inputs(rng, self.graph)
        if self.way is None:
            return harness.standalone(self.graph, inputs, board=self.board)
        return harness.one_step(self._step(), inputs)

    def _step(self) -> Step:
        [op] = self.graph.operators
        ways = list(LOWERINGS[op.kind].kernels(op, harness.M4))
        return ways[(self.way or 0) % len(ways)]


def pooled_case(rng: np.random.Generator) -> Graph:
    kernel = rng.choice(ALL_KERNELS, p=[0.1, 0.06, 0.1, 0.66, 0.08])
    while True:
        w = synthetic.random_window(
            rng,
            int(rng.choice([2, 5, 10, 18, 34])),
            int(rng.choice([32, 128])),
            int(rng.choice([32, 192, 192])),
        )
        if rng.random() < 0.12:  # a dense layer, or a 1x1 one on a small map
            image = (*rng.integers(1, 3, 2).tolist(), 32 * int(rng.integers(1, 12)))
            w = Window.over(image, w.filters, (1, 1))
        elif rng.random() < 0.3:  # the usual windows
            size, stride = int(rng.choice([1, 3, 3])), int(rng.choice([1, 1, 2]))
            image = (*w[:2], 16 * -(-w.channels // 32))
            w = Window.over(image, w.filters, (size, size), (stride, stride))
        w = w._replace(channels=-(-w.channels // 8) * 8) if rng.random() < 0.8 else w
        if w.multiply_adds < _MAX_WORK / (1 if kernel == "tiled" else 8):
            break
    lut_bits = int(rng.choice([4, 8, 16], p=[0.07, 0.86, 0.07]))
    size = int(rng.choice([16, 32, 64, 64, 64, 64, 128, 256]))
    group = int(rng.choice([4, 8, 16], p=[0.08, 0.84, 0.08]))
    mirrored, storage = rng.random() < 0.75, {"lut_bits": lut_bits, "compact": rng.random() < 0.25}
    if rng.random() < 0.4:
        pool = synthetic.cube_pool(small_lut=True, compact=storage["compact"])
    elif rng.random() < 0.4:
        pool = synthetic.sparse_pool(rng, size, group, mirrored, small_lut=True, **storage)
    else:
        limit = {4: 7, 8: int(rng.choice([10, 10, 10, 127])), 16: 1000}[lut_bits]
        pool = synthetic.random_pool(rng, size, group, limit, mirrored, **storage)
    terms = int(rng.choice([1, 1, 1, 2, 3, 4, 5]))
    layer = synthetic.pooled_layer(
        rng,
        w,
        pool,
        coefficients=synthetic.random_coefficients(rng, pool, terms),
        zero_points=(int(rng.choice([-128, -128, -128, 3])), int(rng.choice([-128, -128, 5]))),
        fused=0 if rng.random() < 0.95 else 3,
        short=rng.random() < 0.8,
    )
    bits = int(rng.choice([8, 8, 8, 4, 4, int(rng.integers(1, 8))]))
    options = list(schedules(dataclasses.replace(layer.conv, activation_bits=bits), kernel))
    if not options:  # too many weights to expand
        return pooled_case(rng)
    # Weighted toward the schedules that `auto` would consider.
    odds = np.array([(1 + s.tile_filters) ** 3 * (1 + s.strip_words) ** 1.5 for s in options])
    odds *= [
        1 + 4 * s.kept_rows + 100 * (s.strip_words == 1 and s.tile_groups == 16) for s in options
    ]
    return layer.graph(options[rng.choice(len(options), p=odds / odds.sum())], activation_bits=bits)


def usual_case(rng: np.random.Generator) -> Case:
    """A layer as real networks have it, which the random ones seldom are."""
    size, stride = int(rng.choice([1, 1, 3])), int(rng.choice([1, 1, 1, 2]))
    groups = int(rng.integers(2, 21 if size == 1 else 9))
    image = (int(rng.integers(1, 7)), int(rng.choice([8, 16, 19, 32])), 8 * groups)
    words, tile = int(rng.choice([4, 8])), int(rng.choice([groups, groups, groups, 2]))
    if rng.random() < 0.2:
        size, image, words = 1, (1, 1, 8 * int(rng.integers(1, 64))), 1
        tile = min(image[2] // 8, int(rng.choice([7, 16, 16, 16, 20])))
    w = Window.over(image, int(rng.choice([4, 16, 32, 64])), (size, size), (stride, stride))
    layer = synthetic.pooled_layer(
        rng,
        w,
        synthetic.cube_pool(small_lut=True, compact=rng.random() < 0.2),
        coefficients=COEFFICIENTS[int(rng.integers(1, 5))],
        zero_points=(-128, int(rng.choice([-128, 5]))),
        fused=0,
    )
    is_kept = size > 1 and tile == groups and rng.random() < 0.7
    schedule = Schedule("tiled", False, words, tile, w.filters, True, is_kept)
    return Case(layer.graph(schedule, activation_bits=int(rng.choice([8] * 11 + [6]))))


def depthwise_case(rng: np.random.Generator) -> Case:
    side, channels = int(rng.choice([3, 6, 12, 30])), int(rng.choice([8, 24, 96]))
    w = synthetic.random_window(rng, side, channels, 1)
    if rng.random() < 0.6:
        size, stride = int(rng.choice([3, 3, 5])), int(rng.choice([1, 2]))
        w = Window.over((*w[:2], 4 * -(-w.channels // 4)), 1, (size, size), (stride, stride))
    zero_points = -128, int(rng.choice([-128, -128, 5]))
    layer = w._replace(filters=w.channels), "DEPTHWISE_CONV_2D", None, zero_points, 0
    way = int(rng.choice([0, -1, -2, *rng.integers(100, size=2)]))
    return Case(synthetic.weighted_layer(rng, *layer), way)


def thin_case(rng: np.random.Generator) -> Case:
    """A 1x1 layer of a MobileNet."""
    channels, filters = (int(rng.integers(4, rng.choice([24, 64, 200]))) for _ in range(2))
    side = min(
        int(rng.choice([3, 6, 12, 24])), math.isqrt(_MAX_WORK // 4 // channels // filters) + 1
    )
    w, zero_points = (
        Window.over((side, side, channels), filters, (1, 1)),
        (0, int(rng.choice([-128, 5]))),
    )
    layer = synthetic.weighted_layer(
        rng, w, zero_points=zero_points, fused=0, short=rng.random() < 0.8
    )
    return Case(layer, int(rng.integers(100)))


def cases(rng: np.random.Generator) -> Iterator[Case]:
    seen = Counter[str]()
    drawn = (Case(pooled_case(rng)) for _ in itertools.count())
    short = (case for case in drawn if case.events().total() < _MAX_EVENTS)
    for number, case in enumerate(itertools.islice(short, _POOLED_CASES + _SPARE_CASES)):
        names = list(+case.events())
        # An event that no case has would get no cost, so spare cases are searched for rare ones.
        if number < _POOLED_CASES or min(seen[name] for name in names) < _LEAST_SEEN:
            seen.update(names)
            yield case
    for _ in range(_USUAL_CASES):
        yield usual_case(rng)
    for words in (2, 4, 8) * 4:  # several terms whose entries are too large to share a lane
        pool, w = synthetic.random_pool(rng, limit=60), synthetic.random_window(rng, 18, 32, 32)
        layer = synthetic.pooled_layer(rng, w._replace(channels=32), pool, coefficients=(1, 1))
        yield Case(layer.graph(Schedule("tiled", False, words, 4, w.filters)))
    for _ in range(_CASES_PER_OP):
        image = (*rng.integers(2, 14, 2).tolist(), 8 * int(rng.integers(1, 12)))
        yield Case(synthetic.mean_layer(image))
    for _ in range(2 * _CASES_PER_OP):
        w = Window.over((1, 1, 4 * int(rng.integers(1, 64))), int(rng.integers(1, 130)), (1, 1))
        dense = synthetic.weighted_layer(rng, w, "FULLY_CONNECTED", short=rng.random() < 0.7)
        yield Case(dense, board=harness.M4)
    for _ in range(_CASES_PER_OP):
        w = Window.over((1, 1, int(rng.integers(8, 2000))), int(rng.integers(1, 3)), (1, 1))
        dense = synthetic.weighted_layer(rng, w, "FULLY_CONNECTED", short=rng.random() < 0.7)
        yield Case(dense, board=harness.M4)
    for kind in SUPPORTED:
        for _ in range(_CASES_PER_OP * (3 if kind in _MANY_EVENTS else 1)):
            sizes = int(rng.choice([4, 12])), int(rng.choice([8, 48]))
            yield Case(synthetic.plain_layer(rng, kind, *sizes, usual=True))
    for _ in range(24 * _CASES_PER_OP):
        yield depthwise_case(rng)
    for _ in range(4 * _CASES_PER_OP):
        yield thin_case(rng)
    for kind in ("MAX_POOL_2D", "AVERAGE_POOL_2D", "ADD", "", ""):
        for _ in range(2 * _CASES_PER_OP):
            side, filters, size = (
                int(rng.choice(c)) for c in ([8, 12, 16, 32], [8, 16, 32, 64], [1, 3, 5])
            )
            channels = int(rng.choice([1, 2, 3, 3, 8, 16] if size < 5 else [1, 3]))
            strides = (int(rng.choice([1, 1, 2])),) * 2
            w = Window.over((side, side, channels), filters, (size, size), strides)
            graph = synthetic.weighted_layer(rng, w)
            if kind == "ADD":
                graph = synthetic.followed_by_addition(rng, graph)
            elif kind:
                graph = synthetic.followed_by_pooling(graph, kind, int(rng.integers(2, 4)), 2)
            yield Case(graph)


def _has_misses(board: Board) -> bool:
    return bool(board.is_bare and board.core.timing and not board.core.stand_in)


def _columns(board: Board) -> list[str]:
    kinds = ("code", "data") if _has_misses(board) else ()
    return [board.costs, *(f"{board.costs}-{kind}" for kind in kinds)]


def _metered(image: bytes, board: Board, jobs: list[Job]) -> list[list[int]]:
    """For each job: its cycles, and the bytes of code and of data that miss the caches."""
    board = replace(board, flash=MEASURED) if _has_misses(board) else board
    key = hashlib.sha256(image + repr(board).encode() + library_path("wp_meter").read_bytes())
    kept = harness.ROOT / f"build/cycles/{key.hexdigest()[:20]}.json"
    if not kept.exists():
        runs = BareCore(image, board).run(jobs)
        counts = [[run.cycles, run.missed_bytes["code"], run.missed_bytes["data"]] for run in runs]
        kept.parent.mkdir(parents=True, exist_ok=True)
        write_files({kept: json.dumps(counts).encode()})
    return list(json.loads(kept.read_text()))


def _measure(batch: list[Case | InputCase], boards: list[Board]) -> list[list[list[int]]]:
    rng = np.random.default_rng(0)
    programs = [case.program(rng) for case in batch]
    images = harness.quick_images(programs, [board.core for board in boards], "-O1")
    return [_metered(images[board.core], board, harness.jobs_of(programs)) for board in boards]


def _solved(shares: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    norms = np.maximum(np.linalg.norm(shares, axis=0), 1e-9)
    scaled = shares / norms
    # The triangular factor has the same solution, and far fewer rows.
    factor = np.asarray(np.linalg.qr(np.column_stack([scaled, wanted]), mode="r"))
    return nnls(factor[:, :-1], factor[:, -1], maxiter=100_000)[0] / norms


def _fit(
    name: str,
    events: list[LoopCounts],
    wanted: np.ndarray,
    cycles: np.ndarray,
    kept: dict[str, float],
) -> dict[str, float]:
    names = sorted({event for each in events for event in each} - set(kept))
    left = (wanted - [sum(kept.get(n, 0) * each[n] for n in each) for each in events]) / cycles
    counts = np.array([[each[event] for event in names] for each in events], float)
    shares = counts / cycles[:, None]  # so that it is the relative error that counts
    held_out = np.arange(len(events)) % 5 == 0
    trial = _solved(shares[~held_out], left[~held_out])
    errors = np.abs(shares @ trial - left)[held_out]
    median, high = np.quantile(errors, [0.5, 0.95])
    print(f"{name}: held-out error {median:.1%}, 95th percentile {high:.1%}")
    return kept | dict(zip(names, np.round(_solved(shares, left), 2).tolist(), strict=True))


def measured(found: list[Case | InputCase], boards: list[Board]) -> np.ndarray:
    """As [board, case, count]."""
    batches = [found[first : first + _BATCH] for first in range(0, len(found), _BATCH)]
    for board in boards:
        harness.core_library(board.core)
    with ProcessPoolExecutor() as workers:
        results = workers.map(partial(_measure, boards=boards), batches)
        return np.hstack(list(progress("Measuring", results, total=len(batches))))


def main() -> None:
    every = [*MODELLED_CORES, *FIRMWARE_BOARDS, *(board.compact for board in MODELLED_CORES)]
    names = [board.costs for board in every]
    columns = {name: dict(costs_of(name)) for board in every for name in _columns(board)}
    for name in columns:
        costs_of(name).default_factory = float  # planning asks, though it has no choice
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--boards", nargs="+", choices=names, default=names)
    parser.add_argument("--new", action="store_true")
    arguments = parser.parse_args()
    all_cases: list[Case | InputCase] = [*cases(np.random.default_rng(0)), *input_cases()]
    for is_compact in (False, True):
        boards = [
            b for b in every if b.costs in arguments.boards and b.core.is_compact == is_compact
        ]
        kept = {
            name: columns[name] if arguments.new else {} for b in boards for name in _columns(b)
        }
        known = set().union(*kept.values())  # a core lacks only the events of loops that it lacks
        found = [_for_size(case) if is_compact else case for case in all_cases if boards]
        found = [case for case in found if set(+case.events()) - known]
        for board, counts in zip(boards, measured(found, boards) if found else (), strict=False):
            events = [case.events(board.core) for case in found]
            for name, wanted in zip(_columns(board), counts.T, strict=False):
                columns[name] = _fit(name, events, wanted, counts[:, 0], kept[name])
    harness.write_table("costs", columns)


def _for_size(case: Case | InputCase) -> Case | InputCase:
    """The F207 has no compact kernels, but its core has."""
    return case._replace(board=BOARDS[case.board.core.name].compact)


if __name__ == "__main__":
    main()
