"""A planned model as the calls that a device makes, and the flash that those take."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_convert.lower.calls import (
    SCRATCH,
    SINK,
    STRUCT_BYTES,
    Address,
    At,
    Call,
    InArena,
    InState,
    Step,
    Struct,
    Structs,
    window_of,
)
from wp_convert.lower.inputs import raw_arena_bytes, raw_flash_bytes, raw_state_bytes
from wp_convert.lower.kernel_scratch import has_byte_lanes
from wp_convert.lower.loops import Unrolling, code_bytes, kernel_function, pooled_loops
from wp_convert.lower.tables import VARIANTS
from wp_convert.schedule.buffers import aligned
from wp_convert.schedule.call_table import Loop, frozen, loop_of
from wp_convert.schedule.chains import ALIGNMENT
from wp_convert.schedule.hops import LINES, Stream
from wp_convert.schedule.layout import Layout
from wp_convert.schedule.placing import Places
from wp_convert.schedule.ram_scheduler import Stage
from wp_graph.graph import Graph, Tensor
from wp_graph.meanings import class_names_of
from wp_graph.storing import layer_numbers
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.options import encode

ALIGNING_BYTES = 8  # that the arena has to spare, so that it may lie at any address
COUNTER_BYTES = 8  # of a stream, as net.cc has them
SWITCHED = "switched"  # in place of a function: direct tables, unless the bits are limited

# Bytes of flash, from GCC 12 at -O2. Tests hold the sums against real images.
_FIRMWARE_BYTES = 4200  # with no layers
_FLOAT_BYTES = 2200  # the arithmetic of edges, and the firmware's requests that use it
_INTERFACE_BYTES, _CHECK_BYTES = 5000, 16  # net_predict with floats in software, and the self-test
_INVOKING_BYTES, _PUSHING_BYTES = 100, 400
_CALL_BYTES, _END_BYTES, _EDGE_BYTES = 32, 36, 8
_LOOPS_BYTES = 4 * len(VARIANTS)


class Result(NamedTuple):
    """What a step has left in the arena when the observer hears of it."""

    layer: int  # the number of its op in the file
    last_layer: int  # in the graph, that of the op which is fused with it, or its own
    offset: int
    part: slice = slice(None)  # of its output; a ring has only the last rows


class Routine(NamedTuple):
    """Runs one chain."""

    name: str
    calls: list[Call]
    loop: Loop | None  # after those
    results: list[Result]


def state_offsets(steps: Sequence[Step], stream: Stream | None) -> list[int]:
    """Of each step's state, and then of their end. A stream's counters and frames come first."""
    waiting = (
        stream.hop * stream.frame_size * (stream.hop > 1) if stream and stream.kind != LINES else 0
    )
    sizes = [COUNTER_BYTES + waiting, *(step.state_bytes for step in steps)]
    return [*itertools.accumulate(aligned(size, ALIGNMENT) for size in sizes)]


def stream_state_bytes(graph: Graph, stream: Stream, steps: Sequence[Step]) -> int:
    """Without the memory of a program that takes lines, which lies before the raw state."""
    raw_bytes = raw_state_bytes(graph, stream.frame_size)
    return state_offsets(steps, stream)[-1] + raw_bytes + ALIGNING_BYTES


def arena_for_lines(graph: Graph) -> int:
    """It holds the outputs, and before them a line of the self-test."""
    line = math.prod(graph.inputs[0].sample_shape[1:])
    sizes = line, sum(y.size for y in graph.outputs), raw_arena_bytes(graph, is_stream=True)
    return aligned(max(sizes), ALIGNMENT)


def array_alignment(values: np.ndarray) -> int:
    return 16 if values.dtype == np.uint8 else 4


class Program:
    """`flash_bytes` is the whole firmware's on a board that we start, and elsewhere the library's.

    On a bare core it is what a call of net_invoke links in.

    With `fast_limit`, layers of more than 4 activation bits also get the code for four pixels to a
    word, in programs that limit the bits.
    """

    def __init__(
        self, graph: Graph, layout: Layout, fast_limit: bool = False, stream: Stream | None = None
    ) -> None:
        """With a `stream`, `layout` is that of its graph."""
        board, self.stream = layout.board, stream
        planned = stream.graph if stream else graph
        self._originals = {b: a for a, b in stream.ops.items()} if stream else {}
        self._states = state_offsets(layout.steps, stream)
        self.graph, self.arena_bytes, self._layout = graph, layout.arena_bytes, layout
        self._core, self._fast_limit = board.core, fast_limit and board.core.has_byte_lanes
        self.loops: set[str] = set()
        self.limited_loops: set[str] = set()
        self._numbers = layer_numbers(graph)
        self._places = {op: place for place, op in enumerate(graph.operators)}
        self.routines = [*map(self._routine, layout.stages, layout.places)]
        self.results = [result for routine in self.routines for result in routine.results]
        self.input_offsets, self.output_offsets = (
            [layout.places[end].tensors[layout.numbers[tensor]] for tensor in tensors]
            for end, tensors in ((0, planned.inputs), (-1, planned.outputs))
        )
        self.state_bytes = stream_state_bytes(graph, stream, layout.steps) if stream else 0
        self.answer_offsets = self.output_offsets
        if self.takes_lines:  # all of its memory must last, and the arena has only the outputs
            self.answer_offsets = [0, *itertools.accumulate(y.size for y in graph.outputs[:-1])]
            self.state_bytes += self.arena_bytes
            self.arena_bytes = arena_for_lines(graph)
        self.arena_bytes = max(self.arena_bytes, raw_arena_bytes(graph, bool(stream)))
        self.raw_state_offset = self._states[-1] + (layout.arena_bytes if self.takes_lines else 0)
        self.limited_loops |= self.loops
        parts = list(_parts([(routine.calls, routine.loop) for routine in self.routines]))
        called = {part.function for part in parts if isinstance(part, Call)}
        self.switches = SWITCHED in called
        always = {"conv_tiled_direct" if name == SWITCHED else name for name in called} | self.loops
        always |= {"audio_features", "move_bytes"} if graph.front_end else set()
        self.functions = always | self.limited_loops
        self.functions |= {"conv_tiled_bytes"} if self.switches else set()

        ends = graph.inputs + graph.outputs
        edges = sum(len(t.edge.scales) for t in ends if t.edge)
        self.weight_bytes = _array_bytes(parts) + _EDGE_BYTES * edges
        self.flash_bytes = self.weight_bytes + _calling_bytes(parts) + _LOOPS_BYTES
        self.flash_bytes += sum(len(t.name.encode()) + _END_BYTES for t in ends)
        self.flash_bytes += raw_flash_bytes(graph)
        has_firmware = bool(board.chip) and not stream
        if has_firmware:  # whose monitor limits the bits
            self.flash_bytes += _FIRMWARE_BYTES + _LOOPS_BYTES + _FLOAT_BYTES * bool(edges)
        elif board.is_bare:
            self.flash_bytes += _PUSHING_BYTES if stream else _INVOKING_BYTES
        else:
            self.flash_bytes += _INTERFACE_BYTES + _CHECK_BYTES * len(self.results)
            self.flash_bytes += sum(len(name.encode()) + 1 for name in class_names_of(graph))
        self.flash_bytes += code_bytes(self.functions if has_firmware else always, board.core)
        self.unrolling = Unrolling.of(layout.convs.values()) if board.core.is_compact else None
        if self.unrolling:
            self.flash_bytes -= self.unrolling.spared_bytes(always, board.core)

    @property
    def takes_lines(self) -> bool:
        return bool(self.stream and self.stream.kind == LINES)

    @property
    def own_state_bytes(self) -> int:
        """Those before the memory of a program that takes lines."""
        return self._states[-1]

    def _routine(self, stage: Stage, places: Places) -> Routine:
        layout, links = self._layout, stage.chain.links
        origins = dict(places.tensors)  # of each byte 0
        bands, kernels, moves = {}, {}, set()
        for link, choice in zip(links, stage.choices, strict=True):
            step_on = layout.choosers[link.step].step_on
            shapes = dict.fromkeys(call.windows for call in link.calls)
            bands[link.step] = {windows: step_on(windows, choice.label) for windows in shapes}
            kernels[link.step] = self._kernel(layout.steps[link.step], [*bands[link.step].values()])
            moves |= {call.time for call in link.ring_moves}
        turns: list[tuple[int, list[Call]]] = []
        for turn in stage.chain.calls:
            rule, band = layout.flow.rules[turn.step], bands[turn.step][turn.windows]
            if turn.time in moves:
                start = places.tensors[rule.output]
                if count := turn.writes.start - turn.kept:
                    pointers = InArena(start), InArena(origins[rule.output] + turn.kept)
                    turns.append((-1, [Call("copy_bytes", (*pointers, count))]))
                origins[rule.output] = start - turn.kept
            pairs = zip(band.sources, rule.reads, turn.reads, strict=True)
            offsets = {
                x: origins[read.tensor] + span.start if span else 0 for x, read, span in pairs
            }
            offsets[band.output] = origins[rule.output] + turn.writes.start
            starts = places.scratch, self._states[turn.step]
            calls = _calls(band, kernels[turn.step])
            turns.append((turn.step, [_placed(call, offsets, *starts) for call in calls]))
        calls = [Call("move_bytes", (InArena(a), InArena(b), size)) for a, b, size in places.moves]
        results = []
        for link in links:
            step, offset = layout.steps[link.step], places.tensors[link.rule.output]
            part = slice(offset - origins[link.rule.output], link.calls[-1].writes.stop)
            op, last = (self._originals.get(each, each) for each in (step.op, step.last))
            if op in self._places and not step.is_view:  # a stream has other ops too
                results.append(Result(self._numbers[op][-1], self._places[last], offset, part))
        name = ", ".join(layout.steps[link.step].op.name for link in links)
        if len(turns) == 1:
            return Routine(name, calls + turns[0][1], None, results)
        return Routine(name, calls, loop_of(turns), results)

    def _kernel(self, step: Step, bands: list[Step]) -> Call | None:
        """Notes the loops of a step. If it is pooled, returns its function and its constants."""
        self.loops.update(*(band.loops for band in bands))
        convs = {band.conv.window: band.conv for band in bands if band.conv}.values()
        for conv in convs:
            self.loops |= pooled_loops(conv)
            for bits in range(1, conv.activation_bits):
                self.limited_loops |= pooled_loops(dataclasses.replace(conv, activation_bits=bits))
        if not (whole := self._layout.convs.get(step.op)):
            return None
        function = min(kernel_function(conv, self._core) for conv in convs)  # bytes can do both
        can_switch = self._fast_limit and function == "conv_tiled_direct"
        if can_switch and any(map(_gains_by_limit, convs)):
            function = SWITCHED
        options, lut = (np.frombuffer(b, np.uint8) for b in (encode(whole, False), whole.pool.lut))
        picks = "wp::kCubePicks" if whole.pool.is_cubes else whole.pool.picks
        tables = ("nullptr", picks) if whole.stores_picks else (lut, "nullptr")
        return Call(function, (options, *tables, "bit_limit", "loops", whole.window))


def _gains_by_limit(conv: PooledConv) -> bool:
    fewer = dataclasses.replace(conv, activation_bits=4)
    return not conv.pool.compact and has_byte_lanes(fewer, conv.schedule)


def _calls(step: Step, kernel: Call | None) -> list[Call]:
    calls = step.calls
    if kernel and step.conv:
        *constants, whole = kernel.arguments
        w = step.conv.window
        band = "nullptr" if w == whole else Address(Struct("Window", w))
        view = Call("view_layer", (*constants, band))
        calls = [Call(kernel.function, (view, At(step.op.inputs[0]), SINK, SCRATCH))]
    if step.pooling and step.averages:
        window = Struct("Window", window_of(step.pooling))
        calls = [*calls, Call("finish_average_pool", (window, At(step.output)))]
    return [
        Call(function, tuple(_sink(step) if each is SINK else each for each in arguments))
        for function, arguments in calls
    ]


def _sink(step: Step) -> Call:
    if added := step.addition:
        pointers = At(added.other), At(step.output)
        plane = Struct("LinearAdd", added.plane)
        return Call("added_output", (plane, *pointers, step.op.output.shape[3]))
    if step.pooling is None:
        return Call("plain_output", (At(step.output), step.output.shape[3]))
    function = "average_pooled_output" if step.averages else "max_pooled_output"
    return Call(function, (Struct("Window", window_of(step.pooling)), At(step.output)))


def _placed(value: Any, offsets: Mapping[Tensor, int], scratch: int, state: int) -> Any:
    if isinstance(value, Call):
        placed = (_placed(each, offsets, scratch, state) for each in value.arguments)
        return Call(value.function, tuple(placed))
    if isinstance(value, InState):
        return InState(state + value.offset)
    if isinstance(value, At) and value.tensor.data is None:
        return InArena(offsets[value.tensor] + value.offset)
    return InArena(scratch) if value is SCRATCH else value


def _parts(value: Any) -> Iterator[Any]:
    """`value`, and all that it holds."""
    yield value
    if isinstance(value, At):
        yield value.tensor.data
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _parts(each)


def _array_bytes(parts: list[Any]) -> int:
    """Equal arrays are stored once, so that all layers share one LUT."""
    arrays = (part for part in parts if isinstance(part, np.ndarray) and part.ndim)
    distinct = {(array.dtype.name, array.tobytes()): array for array in arrays}.values()
    return sum(aligned(array.nbytes, 4) + array_alignment(array) - 4 for array in distinct)


def _calling_bytes(parts: list[Any]) -> int:
    arrays = {frozen(part): part for part in parts if isinstance(part, Structs)}.values()
    total = sum(len(array.rows) * array.each_bytes for array in arrays)
    total += sum(STRUCT_BYTES[part.kind] for part in parts if isinstance(part, Struct))
    return total + _CALL_BYTES * sum(isinstance(part, Call) for part in parts)
