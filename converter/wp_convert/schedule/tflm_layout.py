"""The fastest way to run each pooled layer in the RAM that TFLM's own planner leaves."""

import dataclasses
from collections.abc import Mapping

from wp_convert.lower.calls import Step
from wp_convert.lower.cost import Pricer, best_schedule, least_scratch
from wp_convert.lower.kernel_scratch import scratch_bytes
from wp_convert.schedule import buffers, tflm_memory
from wp_convert.schedule.buffers import Buffer, aligned
from wp_convert.targets import Board
from wp_graph.graph import Graph, Operator
from wp_graph.storing import as_stored
from wp_graph.wp_conv.conv import PooledConv

_ALIGNMENT = 16


class TflmLayout:
    """With no `kernel` a layer keeps its schedule if that fits.

    With `most_scratch`, the arena suits any core.
    """

    def __init__(
        self,
        graph: Graph,
        convs: Mapping[Operator, PooledConv],
        board: Board,
        kernel: str | None,
        arena_limit: int,
        most_scratch: int | None = None,
    ) -> None:
        self._graph = graph = as_stored(graph)
        self._board, self._kernel, self._given, self.convs = board, kernel, convs, dict(convs)
        self.steps = [Step(op) for op in graph.operators]
        self._scratch: dict[Step, Buffer] = {}
        for number, step in enumerate(self.steps):
            if conv := convs.get(step.op):
                step.scratch_bytes = least_scratch(conv, kernel or "auto")
            else:
                step.scratch_bytes = tflm_memory.builtin_scratch_bytes(step.op, bool(most_scratch))
            self._scratch[step] = Buffer(aligned(step.scratch_bytes, _ALIGNMENT), number, number)
        self._tensors, self._bookkeeping = _buffers(graph), tflm_memory.bookkeeping_bytes(graph)
        self._all = [*self._tensors, *self._scratch.values()]
        buffers.place_tightly(self._all)
        self._placed = buffers.Arena(self._tensors)
        self.least_arena_bytes = self._arena_bytes()
        free = (arena_limit - self._bookkeeping) // _ALIGNMENT * _ALIGNMENT
        # TFLM places the buffers its own way, which may need more than ours.
        for spare in (0, *(1 << power for power in range(9, 18)), 1 << 41):
            self._schedule(free - spare, most_scratch)
            self.arena_bytes = self._arena_bytes()
            if self.arena_bytes <= arena_limit:
                break
        self.cycles = {
            step: Pricer.of(conv).cycles(conv.schedule, board)
            for step in self.steps
            if (conv := self.convs.get(step.op))
        }
        for number, step in enumerate(self.steps):
            step.live_bytes = sum(b.size for b in (*self._placed.live[number], self._scratch[step]))

    def _arena_bytes(self) -> int:
        """TFLM's greedy planner puts the largest first. Its versions break ties either way."""
        copies = [dataclasses.replace(buffer) for buffer in self._all]
        orders = (sorted(each, key=lambda buffer: -buffer.size) for each in (copies, copies[::-1]))
        placed = max(map(buffers.place_in_order, orders))
        return max(placed, tflm_memory.preparation_bytes(self._graph)) + self._bookkeeping

    def _schedule(self, arena_limit: int, most_scratch: int | None) -> None:
        for step, buffer in self._scratch.items():
            if not (conv := self._given.get(step.op)):
                continue
            free = max(size for _, size in self._placed.gaps(buffer, arena_limit))
            budget = min(most_scratch or free, free)
            if self._kernel or scratch_bytes(conv, conv.schedule) > budget:
                schedule = best_schedule(conv, self._board, budget, self._kernel or "auto")
                conv = dataclasses.replace(conv, schedule=schedule)
            self.convs[step.op], step.scratch_bytes = conv, scratch_bytes(conv, conv.schedule)
            buffer.size = aligned(step.scratch_bytes, _ALIGNMENT)


def _buffers(graph: Graph) -> list[Buffer]:
    last_read = {
        tensor: number for number, op in enumerate(graph.operators) for tensor in op.inputs
    }
    last_read |= dict.fromkeys(graph.outputs, len(graph.operators) - 1)
    made = [(x, 0) for x in graph.inputs]
    made += [(y, n) for n, op in enumerate(graph.operators) for y in op.outputs]
    return [Buffer(aligned(x.nbytes, _ALIGNMENT), n, max(n, last_read.get(x, n))) for x, n in made]
