"""The standalone runtime's plan: which chains run, in what way, and where their tensors lie."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wp_convert.lower.calls import Step
from wp_convert.lower.kernel_scratch import straightened
from wp_convert.lower.steps import steps_of
from wp_convert.schedule.bands import RowRule, rule_of
from wp_convert.schedule.chains import Liveness, banded_chains, single_steps
from wp_convert.schedule.placing import Places, place
from wp_convert.schedule.sharing import AMPLE, RamScheduler, Stage
from wp_convert.schedule.ways import Rules, Ways
from wp_convert.targets import Board
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.wp_conv.conv import PooledConv

SAME_KERNEL = "same"  # in place of a kernel's name: each layer keeps its own, and is tiled anew
SPARE_TIME = 1.05  # that a plan may take to save RAM, if the user gave no bound
_WORTH_THE_FLASH = 4096  # bytes of RAM, that bands must save in a compact program
_CURVE_POINTS, _CURVE_STEP = 48, 1.03


class SizeTradeoff(NamedTuple):
    """The percent of flash that 1% more time must save, and the most times as long."""

    price: float
    slowest: float


FOR_SIZE, TO_FIT = SizeTradeoff(0.3, 1.25), SizeTradeoff(0.01, 4.0)


class Layout:
    """The fastest within `room` bytes of arena, or else the leanest.

    If it is `frugal`, it takes the least RAM that costs little time. With no `kernel`, a layer
    keeps its schedule if that fits. With `most_scratch`, no layer runs in bands.
    """

    def __init__(
        self,
        graph: Graph,
        convs: Mapping[Operator, PooledConv],
        board: Board,
        kernel: str | None,
        room: int,
        frugal: bool = False,
        size_tradeoff: SizeTradeoff | None = None,
        most_scratch: int | None = None,
    ) -> None:
        self.board = board = board.compact if size_tradeoff else board
        steps = steps_of(graph, board)
        self.numbers = _numbered(graph, steps)
        self.steps = [step for step in steps if step.op.kind != "RESHAPE"] or steps[:1]
        self.ways, rules = list[Ways](), []
        for step in self.steps:
            conv = step.conv = convs.get(step.op)
            overwrites = bool(conv and can_overwrite(conv) and step.last is step.op)
            rules.append(rule_of(step, self.numbers, overwrites))
            own = conv.schedule.kernel if conv and kernel == SAME_KERNEL else kernel
            choice = Rules(own or "auto", kernel is None, bool(size_tradeoff), most_scratch)
            self.ways.append(Ways(step, rules[-1], board, choice))
        self.flow = _flow(graph, self.numbers, tuple(rules))
        chains = single_steps(self.flow) + ([] if most_scratch else banded_chains(self.flow))
        self._sharing, self._thrift = (
            RamScheduler(self.flow, chains, self.ways, board),
            size_tradeoff,
        )
        self.least_arena_bytes = self._sharing.least_room()
        self.stages = self._stages(max(room, self.least_arena_bytes), frugal)
        self.arena_bytes = _arena(self.stages)
        self.convs, self.cycles = dict(convs), dict[Step, int]()
        for stage in self.stages:
            self._note(stage)

    def _stages(self, room: int, frugal: bool = False) -> list[Stage]:
        def of(sharing: RamScheduler) -> list[Stage]:
            if self._thrift:
                sharing = sharing.with_less_code(room, _weight_bytes(self.steps), *self._thrift)
            [cycles] = sharing.cycles([room]) * (SPARE_TIME if frugal else 1)
            return sharing.stages(sharing.least_room(cycles))

        best = of(self._sharing)
        if not self._thrift or all(len(stage.chain.turns) == 1 for stage in best):
            return best
        whole = RamScheduler(self.flow, single_steps(self.flow), self.ways, self.board)
        if whole.cycles([room]) > SPARE_TIME * self._sharing.cycles([room]):
            return best
        plain = of(whole)  # since bands take flash too
        return best if frugal and _arena(plain) - _arena(best) >= _WORTH_THE_FLASH else plain

    def _note(self, stage: Stage) -> None:
        for number, way in zip(stage.chain.steps, stage.ways, strict=True):
            step, rows = self.steps[number], self.flow.rules[number].rows
            step.scratch_bytes, step.live_bytes = way.scratch, stage.ram_bytes
            step.band_rows = max(t.band.rows for t in stage.chain.turns if t.step == number) % rows
            self.cycles[step] = way.cycles + stage.moving_cycles * (number == stage.chain.steps[0])
            if step.conv:
                self.convs[step.op] = dataclasses.replace(step.conv, schedule=way.label)  # type: ignore[arg-type]

    @cached_property
    def places(self) -> list[Places]:
        chains, scratch = zip(*((s.chain, s.scratch_bytes) for s in self.stages), strict=True)
        return place(self.flow, chains, scratch, self.arena_bytes)

    def keeps(self, convs: Mapping[Operator, PooledConv]) -> bool:
        return all(self.convs[op].schedule == conv.schedule for op, conv in convs.items())

    def curve(self) -> list[tuple[int, int]]:
        """Arenas and their cycles, from the least to the fastest, with this one among them."""
        sharing, own = self._sharing, (self.arena_bytes, sum(self.cycles.values()))
        ends = self.least_arena_bytes, sharing.least_room(*sharing.cycles([AMPLE]))
        rooms = np.geomspace(*ends, _CURVE_POINTS // (4 if self._thrift else 1)).round().astype(int)
        found, before = {own}, np.inf
        for room, cycles in zip(rooms.tolist(), sharing.cycles(rooms).tolist(), strict=True):
            if cycles * _CURVE_STEP < before or room == ends[1]:
                stages, before = self._stages(room), cycles
                found.add((_arena(stages), sum(s.cycles for s in stages)))
        return [
            (arena, cycles)
            for arena, cycles in sorted(found)
            if (arena, cycles) == own or not any(a <= arena and c < cycles for a, c in found)
        ]


def _arena(stages: list[Stage]) -> int:
    return max(stage.ram_bytes for stage in stages)


def can_overwrite(conv: PooledConv) -> bool:
    """Whether each pixel of the output takes the place of the only pixel that it reads."""
    w = straightened(conv.window)
    return w.taps == w.in_height == w.stride_x == 1 and w.filters == w.channels


def _numbered(graph: Graph, steps: list[Step]) -> dict[Tensor, int]:
    numbers = {tensor: number for number, tensor in enumerate(graph.inputs)}
    for step in steps:
        is_view = step.op.kind == "RESHAPE"
        numbers[step.output] = (
            numbers[step.op.source] if is_view else max(numbers.values(), default=-1) + 1
        )
    return numbers


def _flow(graph: Graph, numbers: Mapping[Tensor, int], rules: tuple[RowRule, ...]) -> Liveness:
    sizes = {number: tensor.nbytes for tensor, number in numbers.items()}
    made = dict.fromkeys(sizes, -1)
    made |= {r.output: step for step, r in enumerate(rules) if r.output >= len(graph.inputs)}
    last_read = {number: max(step, 0) for number, step in made.items()}
    last_read |= {read.tensor: step for step, rule in enumerate(rules) for read in rule.reads}
    last_read |= {numbers[tensor]: len(rules) for tensor in graph.outputs}
    return Liveness(rules, *(tuple(each.values()) for each in (sizes, made, last_read)))


def _weight_bytes(steps: list[Step]) -> int:
    constants = {x for step in steps for x in step.op.inputs if x.data is not None}
    return sum(x.nbytes for x in constants) + sum(s.conv.index_bytes for s in steps if s.conv) + 1
