"""A planned model as the calls that a device makes, and the flash that those take."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from wp_convert.planning.calls import SCRATCH, SINK, At, Call, Step, Struct, Structs
from wp_convert.planning.kernel_scratch import has_byte_lanes
from wp_convert.planning.memory import aligned
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.meanings import class_names_of
from wp_graph.pooled.conv import PooledConv
from wp_graph.pooled.options import encode
from wp_graph.storing import layer_numbers
from wp_graph.window import Window
from wp_targets import F207, Board

ALIGNING_BYTES = 8  # that the arena has to spare, so that it may lie at any address
SWITCHED = "switched"  # in place of a function: direct tables, unless the bits are limited

# Bytes of flash, from GCC 12 at -O2. Tests hold the sums against real images.
_FIRMWARE_BYTES = 4200  # with no layers
_FLOAT_BYTES = 2200  # the arithmetic of edges, and the firmware's requests that use it
_INTERFACE_BYTES, _CHECK_BYTES = 5000, 16  # a library's, with floats in software; of its self-test
_CALL_BYTES, _STRUCT_BYTES, _END_BYTES, _EDGE_BYTES = 32, 60, 36, 8


class Result(NamedTuple):
    """What a step has written when the observer hears of it."""

    layer: int  # the number of its op in the file
    last_layer: int  # in the graph, that of the op which is fused with it, or its own
    offset: int


def array_alignment(values: np.ndarray) -> int:
    return 16 if values.dtype == np.uint8 else 4


class Program:
    """`flash_bytes` is the whole firmware's on a board that we start, and elsewhere the library's.

    With `fast_limit`, layers of more than 4 activation bits also get the code for four pixels to a
    word, in programs that limit the bits.
    """

    def __init__(
        self,
        graph: Graph,
        steps: list[Step],
        convs: Mapping[Operator, PooledConv],
        offsets: Mapping[Tensor | Step, int],
        arena_bytes: int,
        fast_limit: bool = False,
        board: Board = F207,
    ) -> None:
        self.graph, self.offsets, self.arena_bytes = graph, offsets, arena_bytes
        self._has_byte_lanes = board.core.has_byte_lanes
        self._fast_limit = fast_limit and self._has_byte_lanes
        self.calls = {s: calls for s in steps if (calls := self._calls(s, convs.get(s.op)))}
        numbers = layer_numbers(graph)
        self.results = [
            Result(numbers[step.op][-1], graph.operators.index(step.last), offsets[step.output])
            for step in self.calls
        ]
        parts = list(_parts(list(self.calls.values())))
        called = {part.function for part in parts if isinstance(part, Call)}
        self.switches = SWITCHED in called
        always = {"conv_tiled_direct" if name == SWITCHED else name for name in called}
        self.functions = always | ({"conv_tiled_bytes"} if self.switches else set())

        ends = graph.inputs + graph.outputs
        edges = sum(len(t.edge.scales) for t in ends if t.edge)
        self.flash_bytes = (
            sum(len(t.name.encode()) + _END_BYTES for t in ends) + _EDGE_BYTES * edges
        )
        self.flash_bytes += _constant_bytes(parts)
        if board.chip:  # whose monitor limits the bits
            self.flash_bytes += _FIRMWARE_BYTES + _FLOAT_BYTES * bool(edges)
        else:
            self.flash_bytes += _INTERFACE_BYTES + _CHECK_BYTES * len(self.results)
            self.flash_bytes += sum(len(name.encode()) + 1 for name in class_names_of(graph))
        linked = self.functions if board.chip else always
        pieces = _code_sizes(board.core.modelled_as).items()
        self.flash_bytes += sum(
            size for users, size in pieces if linked.intersection(users.split())
        )

    def _calls(self, step: Step, conv: PooledConv | None) -> list[Call]:
        calls = step.calls
        if conv:
            options, lut = (
                np.frombuffer(b, np.uint8) for b in (encode(conv, False), conv.pool.lut)
            )
            view = Call("view_conv", (options, lut, "bit_limit"))
            calls = [Call(self._kernel(conv), (view, At(step.op.inputs[0]), SINK, SCRATCH))]
        if step.pooling and step.averages:
            window = Struct("Window", Window.of(step.pooling))
            calls = [*calls, Call("finish_average_pool", (window, At(step.output)))]
        return [
            Call(function, tuple(_sink(step) if each is SINK else each for each in arguments))
            for function, arguments in calls
        ]

    def _kernel(self, conv: PooledConv) -> str:
        schedule, fewer = conv.schedule, dataclasses.replace(conv, activation_bits=4)
        if self._has_byte_lanes and has_byte_lanes(conv, schedule):
            return "conv_tiled_bytes"
        if self._fast_limit and not conv.pool.compact and has_byte_lanes(fewer, schedule):
            return SWITCHED
        if schedule.kernel == "tiled":
            return "conv_tiled_direct" if schedule.direct_tables else "conv_tiled_planes"
        return f"conv_{schedule.kernel}"


def _sink(step: Step) -> Call:
    if added := step.addition:
        pointers = At(added.other), At(step.output)
        plane = Struct("LinearAdd", added.plane)
        return Call("added_output", (plane, *pointers, step.op.output.shape[3]))
    if step.pooling is None:
        return Call("plain_output", (At(step.output), step.output.shape[3]))
    function = "average_pooled_output" if step.averages else "max_pooled_output"
    return Call(function, (Struct("Window", Window.of(step.pooling)), At(step.output)))


def _parts(value: Any) -> Iterator[Any]:
    """`value`, and all that it holds."""
    yield value
    if isinstance(value, At):
        yield value.tensor.data
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _parts(each)


def _constant_bytes(parts: list[Any]) -> int:
    """Equal arrays are stored once, so that all layers share one LUT."""
    arrays = (part for part in parts if isinstance(part, np.ndarray) and part.ndim)
    distinct = {(array.dtype.name, array.tobytes()): array for array in arrays}.values()
    total = sum(aligned(array.nbytes, 4) + array_alignment(array) - 4 for array in distinct)
    total += sum(len(part.rows) * part.each_bytes for part in parts if isinstance(part, Structs))
    return total + sum({Call: _CALL_BYTES, Struct: _STRUCT_BYTES}.get(type(p), 0) for p in parts)


@cache
def _code_sizes(core: str) -> dict[str, int]:
    """benchmarks/code_sizes.py lists each piece of code under the functions that link it in."""
    return json.loads(resources.files(__package__).joinpath(f"code_sizes/{core}.json").read_text())
