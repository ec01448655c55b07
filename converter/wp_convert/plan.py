"""Fits a model to a target: where each tensor lives, how each WP_CONV runs, and what it takes."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

from wp_common import WeightPoolError
from wp_convert import memory, tflm_source
from wp_convert.boards import Target
from wp_convert.cost import best_schedule, cycles_of, least_scratch
from wp_convert.flatbuffer import write_model
from wp_convert.graph import WP_CONV, Graph, Operator, Tensor
from wp_convert.kernel_model import count_events
from wp_convert.kernel_scratch import scratch_bytes
from wp_convert.memory import Buffer, aligned
from wp_convert.options import PooledConv
from wp_convert.pooled_graph import with_convs
from wp_convert.standalone.calls import Step
from wp_convert.standalone.source import Source
from wp_convert.standalone.steps import steps_of

_APPLICATION_RAM_BYTES = 352  # the serial buffer and the other statics


class DoesNotFit(WeightPoolError):
    """`peak_layer` is set if RAM is short, and otherwise flash is, by `excess` bytes."""

    def __init__(self, message: str, excess: int = 0, peak_layer: str | None = None) -> None:
        super().__init__(message)
        self.excess, self.peak_layer = excess, peak_layer


@dataclass
class Plan:
    target: Target
    steps: list[Step]
    convs: dict[Operator, PooledConv]
    source: str  # the C++ for this target
    arena_bytes: int
    ram_bytes: int
    flash_bytes: int
    peak_layer: str

    def cycles(self, step: Step) -> int | None:
        """The estimate for one step. There is none for TFLM's builtin kernels."""
        if conv := self.convs.get(step.op):
            return cycles_of(step.events + count_events(conv, conv.schedule), self.target.board)
        return None if self.target.uses_tflm else cycles_of(step.events, self.target.board)

    @property
    def total_cycles(self) -> int:
        return sum(self.cycles(step) or 0 for step in self.steps)

    def require_fit(self) -> None:
        board = self.target.board
        if self.ram_bytes > board.ram_bytes:
            raise DoesNotFit(
                f"The model needs {self.ram_bytes:,} bytes of RAM and {self.target.name} has "
                f"{board.ram_bytes:,}; the peak is at layer '{self.peak_layer}', so make its input "
                "or output smaller, or take a larger board.",
                self.ram_bytes - board.ram_bytes,
                self.peak_layer,
            )
        if self.flash_bytes > board.flash_bytes:
            largest = max(self.steps, key=self._stored_bytes).op.name
            raise DoesNotFit(
                f"The model needs {self.flash_bytes:,} bytes of flash and {self.target.name} has "
                f"{board.flash_bytes:,}; the largest layer is '{largest}', so shrink or pool it, "
                "use --optimize size, or take a larger board.",
                self.flash_bytes - board.flash_bytes,
            )

    def _stored_bytes(self, step: Step) -> int:
        if conv := self.convs.get(step.op):
            return conv.index_bytes
        return sum(tensor.size for tensor in step.op.inputs if tensor.data is not None)


def make_plan(
    graph: Graph,
    convs: Mapping[Operator, PooledConv],
    target: Target,
    kernel: str | None = None,
    max_scratch: int | None = None,
) -> Plan:
    """Schedule each of `convs` with `kernel`, in the RAM that the tensors leave.

    With no `kernel` a layer keeps its schedule if that fits. With `max_scratch` every layer may
    have that much, whatever the board's RAM, and the arena suits any core.
    """
    tflm = target.uses_tflm
    steps = [Step(op) for op in graph.operators] if tflm else steps_of(graph)
    alignment = 16 if tflm else 8
    fixed = target.stack_bytes + _APPLICATION_RAM_BYTES + 4 * len(graph.operators)
    fixed += tflm_source.INTERPRETER_RAM_BYTES * tflm
    bookkeeping = tflm_source.bookkeeping_bytes(graph) if tflm else 0
    room = (target.board.ram_bytes - fixed - bookkeeping) // alignment * alignment

    homes = _tensor_buffers(graph, steps, alignment, share=not tflm)
    tensors = list(dict.fromkeys(homes.values()))
    scratch: dict[Step, Buffer] = {}
    for number, step in enumerate(steps):
        if step.op.kind == WP_CONV:
            step.scratch_bytes = least_scratch(convs[step.op], kernel or "auto")
        elif tflm:
            step.scratch_bytes = tflm_source.builtin_scratch_bytes(step.op, bool(max_scratch))
        scratch[step] = Buffer(aligned(step.scratch_bytes, alignment), number, number)
    buffers = [*tensors, *scratch.values()]
    memory.place_tightly(buffers)

    def schedule(shortfall: int) -> tuple[dict[Operator, PooledConv], int]:
        chosen = {}
        for step in (step for step in steps if step.op in convs):
            conv, buffer = convs[step.op], scratch[step]
            free = max(size for _, size in memory.gaps(buffer, tensors, room)) - shortfall
            budget = max_scratch or free
            if kernel or scratch_bytes(conv, conv.schedule) > budget:
                best = best_schedule(conv, target.board, budget, kernel or "auto")
                conv = dataclasses.replace(conv, schedule=best)
            chosen[step.op], step.scratch_bytes = conv, scratch_bytes(conv, conv.schedule)
            buffer.size = aligned(step.scratch_bytes, alignment)
            memory.place(buffer, tensors)
        if not tflm:
            return chosen, max(buffer.end for buffer in buffers)
        return chosen, max(_tflm_placement(buffers), tflm_source.preparation_bytes(graph))

    chosen, arena = schedule(0)
    # TFLM places the buffers its own way, which may need more than ours.
    for shortfall in (1 << power for power in range(9, 18) if tflm and not max_scratch):
        if arena > room:
            chosen, arena = schedule(shortfall)
    arena += bookkeeping

    if tflm:
        shared = any(len(op.inputs) > 1 for op in convs)
        content = write_model(with_convs(graph, chosen, shared), names=False, metadata=False)
        text = tflm_source.tflm_header(graph, content, arena)
        flash = tflm_source.INTERPRETER_FLASH_BYTES + len(content)
    else:
        offsets: dict[Tensor | Step, int] = {x: buffer.offset for x, buffer in homes.items()}
        offsets.update((step, buffer.offset) for step, buffer in scratch.items())
        source = Source(graph, steps, chosen, offsets, arena)
        text, flash = source.text, source.flash_bytes
    for number, step in enumerate(steps):
        step.live_bytes = memory.live_bytes(buffers, number)
    peak = max(steps, key=lambda step: step.live_bytes).op.name
    return Plan(target, steps, chosen, text, arena, arena + fixed, flash, peak)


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
        tensor: Buffer(aligned(tensor.size, alignment), 0, last_read.get(tensor, 0))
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
            buffer = Buffer(aligned(output.size * (1 + step.averages), alignment), number, number)
        buffer.last = max(buffer.last, last_read.get(output, number))
        homes[output] = buffer
    return homes
