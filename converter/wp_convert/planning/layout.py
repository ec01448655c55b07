"""Where each tensor lives, and the fastest way to run each layer in the RAM that is left."""

import dataclasses
from collections.abc import Mapping

from wp_convert.planning import memory, tflm_memory
from wp_convert.planning.calls import Step
from wp_convert.planning.cost import best_schedule, cycles_of, least_scratch
from wp_convert.planning.kernel_model import count_events
from wp_convert.planning.kernel_scratch import is_one_pass, scratch_bytes, straightened
from wp_convert.planning.memory import Buffer, aligned
from wp_convert.planning.steps import steps_of
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.pooled.conv import PooledConv, Schedule
from wp_graph.storing import as_stored
from wp_targets import Target

SAME_KERNEL = "same"  # in place of a kernel's name: each layer keeps its own, and is tiled anew


class Layout:
    """With no `kernel` a layer keeps its schedule if that fits.

    With `overwrite`, pooled 1x1 layers write over their input. That leaves more scratch, but they
    must then do all their filters in one pass.
    """

    def __init__(
        self,
        graph: Graph,
        convs: Mapping[Operator, PooledConv],
        target: Target,
        kernel: str | None,
        any_core: bool,
        overwrite: bool = False,
    ) -> None:
        graph = as_stored(graph) if target.uses_tflm else graph
        self._graph, self._target, self._kernel = graph, target, kernel
        self._any_kernel = kernel if kernel and kernel != SAME_KERNEL else "auto"
        self._given, self.convs = convs, dict(convs)
        tflm = target.uses_tflm
        self.steps = [Step(op) for op in graph.operators] if tflm else steps_of(graph, target.board)
        self._alignment = 16 if tflm else 8
        self._bookkeeping = tflm_memory.bookkeeping_bytes(graph) if tflm else 0
        self.scratch: dict[Step, Buffer] = {}
        for number, step in enumerate(self.steps):
            if conv := convs.get(step.op):
                step.in_place = overwrite and can_overwrite(conv) and step.last is step.op
                step.scratch_bytes = least_scratch(conv, self._any_kernel, step.in_place)
            elif tflm:
                step.scratch_bytes = tflm_memory.builtin_scratch_bytes(step.op, any_core)
            step.fit(0)
            self.scratch[step] = Buffer(
                aligned(step.scratch_bytes, self._alignment), number, number
            )
        self.homes = _tensor_buffers(graph, self.steps, self._alignment, share=not tflm)
        self._tensors = list(dict.fromkeys(self.homes.values()))
        self.buffers = [*self._tensors, *self.scratch.values()]
        memory.place_tightly(self.buffers)
        self.least_arena_bytes = self.arena_bytes

    @property
    def arena_bytes(self) -> int:
        if not self._target.uses_tflm:
            return max(buffer.end for buffer in self.buffers)
        needs = _tflm_placement(self.buffers), tflm_memory.preparation_bytes(self._graph)
        return max(needs) + self._bookkeeping

    def cycles(self, step: Step) -> int | None:
        """The estimate for one step. There is none for TFLM's builtin kernels."""
        board = self._target.board
        if conv := self.convs.get(step.op):
            return cycles_of(step.events + count_events(conv, conv.schedule, board.core), board)
        return None if self._target.uses_tflm else cycles_of(step.events, board)

    def fill(self, arena_bytes: int, max_scratch: int | None) -> None:
        """Gives each layer as much scratch as helps it, within `arena_bytes` if that can be."""
        room = (arena_bytes - self._bookkeeping) // self._alignment * self._alignment
        self._schedule(room, max_scratch)
        # TFLM places the buffers its own way, which may need more than ours.
        for power in (*range(9, 18), 41) if self._target.uses_tflm else ():
            if self.arena_bytes > arena_bytes:
                self._schedule(room - (1 << power), max_scratch)

    def _schedule(self, room: int, max_scratch: int | None) -> None:
        for step in (step for step in self.steps if step.op in self.convs or step.others):
            buffer = self.scratch[step]
            free = max(size for _, size in memory.gaps(buffer, self._tensors, room))
            budget = min(max_scratch or free, free)
            step.fit(budget)
            if conv := self._given.get(step.op):
                conv = dataclasses.replace(conv, schedule=self._choose(conv, budget, step.in_place))
                self.convs[step.op], step.scratch_bytes = conv, scratch_bytes(conv, conv.schedule)
            buffer.size = aligned(step.scratch_bytes, self._alignment)
            memory.place(buffer, self._tensors)

    def _choose(self, conv: PooledConv, budget: int, one_pass: bool) -> Schedule:
        board, own = self._target.board, conv.schedule
        if self._kernel == SAME_KERNEL:
            own = best_schedule(conv, board, budget, own.kernel, one_pass)
        suits = (is_one_pass(conv, own) or not one_pass) and scratch_bytes(conv, own) <= budget
        if suits and self._kernel in (None, SAME_KERNEL):
            return own
        return best_schedule(conv, board, budget, self._any_kernel, one_pass)


def can_overwrite(conv: PooledConv) -> bool:
    """Whether each pixel of the output takes the place of the only pixel that it reads."""
    w = straightened(conv.window)
    return w.taps == w.in_height == w.stride_x == 1 and w.filters == w.channels


def _tflm_placement(buffers: list[Buffer]) -> int:
    """TFLM's greedy planner puts the largest first. Its versions break ties either way."""
    copies = [dataclasses.replace(buffer) for buffer in buffers]
    orders = (sorted(each, key=lambda buffer: -buffer.size) for each in (copies, copies[::-1]))
    return max(map(memory.place_in_order, orders))


def _tensor_buffers(
    graph: Graph, steps: list[Step], alignment: int, share: bool
) -> dict[Tensor, Buffer]:
    """With `share`, a reshape costs nothing, and elementwise ops overwrite a spent input."""
    last_read = {tensor: number for number, step in enumerate(steps) for tensor in step.inputs}
    last_read |= dict.fromkeys(graph.outputs, len(steps) - 1)
    homes = {
        tensor: Buffer(aligned(tensor.nbytes, alignment), 0, last_read.get(tensor, 0))
        for tensor in graph.inputs
    }
    for number, step in enumerate(steps):
        output, sources = step.output, [x for x in step.inputs if x in homes]
        kept = {homes[tensor] for tensor in graph.outputs if tensor in homes}
        if step.addition:  # the convolution reads its own input to the end
            kept.add(homes[step.op.inputs[0]])
        spent = [
            homes[x]
            for x in sources
            if x.size == output.size and homes[x].last == number and homes[x] not in kept
        ]
        if share and step.op.kind == "RESHAPE":
            buffer = homes[sources[0]]
        elif (step.in_place or step.addition) and spent:
            buffer = spent[0]
        else:
            buffer = Buffer(aligned(output.nbytes * (1 + step.averages), alignment), number, number)
        buffer.last = max(buffer.last, last_read.get(output, number))
        homes[output] = buffer
    return homes
