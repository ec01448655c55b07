"""The standalone runtime's plan: which chains run, in what way, and where their tensors lie."""

import dataclasses
import itertools
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wp_convert.lower.calls import Step
from wp_convert.lower.steps import steps_of
from wp_convert.schedule.bands import RowRule, rule_of
from wp_convert.schedule.chains import Liveness, banded_chains, single_steps
from wp_convert.schedule.kernel_choices import AS_GIVEN, KernelChooser
from wp_convert.schedule.placing import Places, place
from wp_convert.schedule.ram_scheduler import RamScheduler, Stage
from wp_convert.targets import Board
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.wp_conv.conv import PooledConv

SPARE_TIME = 1.05  # that a plan may take to save RAM, if the user gave no bound
_SCARCE_RAM = 128 << 10  # on a board with more, saving RAM is worth less time
_WORTH_THE_FLASH = 4096  # bytes of RAM, that bands must save in a compact program
_CURVE_POINTS, _CURVE_STEP = 48, 1.03


class SizeTradeoff(NamedTuple):
    """The percent of flash that 1% more time must save, and the most times as long."""

    price: float
    slowest: float


FOR_SIZE, TO_FIT = SizeTradeoff(0.3, 1.25), SizeTradeoff(0.01, 4.0)


class Layout:
    """The fastest within `arena_limit` bytes of arena, or else the leanest.

    If it is `frugal`, it takes the least RAM that costs little time.
    """

    def __init__(
        self,
        graph: Graph,
        convs: Mapping[Operator, PooledConv],
        board: Board,
        arena_limit: int,
        size_tradeoff: SizeTradeoff | None = None,
        kernel: str | None = None,
        frugal: bool = False,
    ) -> None:
        self.board = board = board.compact if size_tradeoff else board
        steps = steps_of(graph, board)
        self.numbers = _numbered(graph, steps)
        self.steps = [step for step in steps if not step.is_view] or steps[:1]
        for step in self.steps:
            step.conv = convs.get(step.op)
        rules = tuple(rule_of(step, self.numbers) for step in self.steps)
        self.choosers = [
            KernelChooser(step, rule, board, kernel, counts_code=bool(size_tradeoff))
            for step, rule in zip(self.steps, rules, strict=True)
        ]
        self.flow = _liveness(graph, self.numbers, rules)
        chains = single_steps(self.flow) + ([] if kernel == AS_GIVEN else banded_chains(self.flow))
        self._scheduler = RamScheduler(self.flow, chains, self.choosers, board)
        self._size_tradeoff = size_tradeoff
        self.least_arena_bytes = self._scheduler.least_arena()
        self.stages = self._stages(max(arena_limit, self.least_arena_bytes), frugal)
        self.arena_bytes = _arena(self.stages)
        self.convs = dict(convs)
        self.cycles: dict[Step, int] = {}
        for stage in self.stages:
            self._note(stage)

    def _stages(self, arena_limit: int, frugal: bool = False) -> list[Stage]:
        def of(scheduler: RamScheduler) -> list[Stage]:
            if tradeoff := self._size_tradeoff:
                weights = _weight_bytes(self.steps)
                scheduler = scheduler.with_less_code(arena_limit, weights, *tradeoff)
            cycles = scheduler.frontier.at(arena_limit) * (_spare_time(self.board) if frugal else 1)
            return scheduler.stages(scheduler.least_arena(cycles))

        best = of(self._scheduler)
        if not self._size_tradeoff or all(len(stage.chain.calls) == 1 for stage in best):
            return best
        whole = RamScheduler(self.flow, single_steps(self.flow), self.choosers, self.board)
        if whole.frontier.at(arena_limit) > SPARE_TIME * self._scheduler.frontier.at(arena_limit):
            return best
        plain = of(whole)  # since bands take flash too
        return best if frugal and _arena(plain) - _arena(best) >= _WORTH_THE_FLASH else plain

    def _note(self, stage: Stage) -> None:
        for link, choice in zip(stage.chain.links, stage.choices, strict=True):
            step = self.steps[link.step]
            step.scratch_bytes, step.live_bytes = choice.scratch, stage.ram_bytes
            step.band_rows = max(call.windows[0].out_height for call in link.calls) % link.rule.rows
            self.cycles[step] = choice.cycles
            if step.conv:
                self.convs[step.op] = dataclasses.replace(step.conv, schedule=choice.label)  # type: ignore[arg-type]
        self.cycles[self.steps[stage.chain.steps.start]] += stage.moving_cycles

    @cached_property
    def places(self) -> list[Places]:
        chains, scratch = zip(*((s.chain, s.scratch_bytes) for s in self.stages), strict=True)
        return place(self.flow, chains, scratch, self.arena_bytes)

    def keeps(self, convs: Mapping[Operator, PooledConv]) -> bool:
        return all(self.convs[op].schedule == conv.schedule for op, conv in convs.items())

    def curve(self) -> list[tuple[int, int]]:
        """Arenas and their cycles, from the least to the fastest, with this one among them."""
        frontier, own = self._scheduler.frontier, (self.arena_bytes, sum(self.cycles.values()))
        ends = self.least_arena_bytes, frontier.sizes[-1]
        count = _CURVE_POINTS // (4 if self._size_tradeoff else 1)
        found, before = {own}, np.inf
        for limit in np.geomspace(*ends, count).round().astype(int).tolist():
            if frontier.at(limit) * _CURVE_STEP < before or limit == ends[1]:
                stages, before = self._stages(limit), frontier.at(limit)
                found.add((_arena(stages), sum(s.cycles for s in stages)))
        return [
            (arena, cycles)
            for arena, cycles in sorted(found)
            if (arena, cycles) == own or not any(a <= arena and c < cycles for a, c in found)
        ]


def _spare_time(board: Board) -> float:
    scarcity = 1 if board.is_bare else min(_SCARCE_RAM / board.free_ram_bytes, 1)
    return 1 + (SPARE_TIME - 1) * scarcity


def _arena(stages: list[Stage]) -> int:
    return max(stage.ram_bytes for stage in stages)


def _numbered(graph: Graph, steps: list[Step]) -> dict[Tensor, int]:
    fresh = itertools.count()
    numbers = {tensor: next(fresh) for tensor in graph.inputs}
    for step in steps:
        numbers[step.output] = numbers[step.op.source] if step.is_view else next(fresh)
    return numbers


def _liveness(graph: Graph, numbers: Mapping[Tensor, int], rules: tuple[RowRule, ...]) -> Liveness:
    sizes = {number: tensor.nbytes for tensor, number in numbers.items()}
    last_read = dict.fromkeys(sizes, 0)
    last_read |= {rule.output: step for step, rule in enumerate(rules)}
    last_read |= {read.tensor: step for step, rule in enumerate(rules) for read in rule.reads}
    last_read |= {numbers[tensor]: len(rules) for tensor in graph.outputs}
    live = [tuple(range(len(graph.inputs)))]
    for step, rule in enumerate(rules):
        live.append(tuple(n for n in sorted({*live[-1], rule.output}) if last_read[n] > step))
    return Liveness(rules, tuple(sizes.values()), tuple(last_read.values()), tuple(live))


def _weight_bytes(steps: list[Step]) -> int:
    constants = {x for step in steps for x in step.op.inputs if x.data is not None}
    return sum(x.nbytes for x in constants) + sum(s.conv.index_bytes for s in steps if s.conv) + 1
