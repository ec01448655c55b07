"""Writes a planned model as C++: constants, and a function with a call for each step."""

import dataclasses
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.metadata import class_names_of
from wp_convert.format.options import PooledConv, encode
from wp_convert.format.window import Window
from wp_convert.generating.cpp import array_definition, string_literal
from wp_convert.planning.calls import SCRATCH, SINK, At, Call, Step, Struct, Structs
from wp_convert.planning.kernel_scratch import has_byte_lanes
from wp_convert.planning.memory import aligned
from wp_targets import F207, Board, Core

# Bytes of flash, from GCC 12 at -O2. Tests hold the sums against real images.
_FIRMWARE_BYTES = 4200  # with no layers
_FLOAT_BYTES = 2200  # the arithmetic of edges, and the firmware's requests that use it
_INTERFACE_BYTES, _CHECK_BYTES = 5000, 16  # a library's, with floats in software; of its self-test
_CALL_BYTES, _STRUCT_BYTES = 32, 60

# Through a pointer, so that the linker drops that code unless the bits are ever limited.
_SWITCHED = "(limited_conv ? limited_conv : wp::conv_tiled_direct)"
_RUN = """\
void run(int8_t* arena, int bit_limit, decltype(&wp::run_conv) limited_conv,
         void (*observer)(void*, int), void* context) {
  (void)arena, (void)bit_limit, (void)limited_conv, (void)observer, (void)context;
"""


def _gains_at_four_bits(conv: PooledConv) -> bool:
    fewer = dataclasses.replace(conv, activation_bits=4)
    return not conv.pool.compact and has_byte_lanes(fewer, conv.schedule)


def _kernel_bytes(functions: set[str], core: Core) -> int:
    """benchmarks/code_sizes.py lists each piece of code under the functions that link it in."""
    table = resources.files(__package__).joinpath(f"code_sizes/{core.modelled_as}.json")
    pieces = json.loads(table.read_text())
    return sum(size for users, size in pieces.items() if functions.intersection(users.split()))


class Result(NamedTuple):
    """What a step has written when the observer hears of it."""

    layer: int  # the number of its op
    last_layer: int  # that of the op which is fused with it, or the same
    offset: int


class Source:
    """`text` is C++ for a namespace of its own. It needs wp/conv.h and wp/int8.h.

    `flash_bytes` is what the whole firmware will take with it on a board that we start, and
    elsewhere what the library will. With `fast_limit`, layers of more than 4 activation bits also
    get the code for four pixels to a word, in programs that limit the bits.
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
        self._offsets, self._switches = offsets, False
        self._has_byte_lanes = board.core.has_byte_lanes
        self._fast_limit = fast_limit and self._has_byte_lanes
        self._definitions: list[str] = []
        self._arrays: dict[tuple[str, bytes], str] = {}
        self.arena_bytes, self.functions, self.results = arena_bytes, set[str](), list[Result]()
        ends = graph.inputs + graph.outputs
        edges = [len(t.edge.scales) for t in ends if t.edge]
        self._data_bytes = sum(len(t.name.encode()) + 32 for t in ends) + 8 * sum(edges)
        body = []
        for step in steps:
            self._step = step
            if calls := self._calls(convs.get(step.op)):
                layer, last = map(graph.operators.index, (step.op, step.last))
                body.append(f"  // {string_literal(step.op.name)}\n")
                body += [f"  {self._value(call)};\n" for call in calls]
                body.append(f"  if (observer) observer(context, {layer});\n")
                self.results.append(Result(layer, last, offsets[step.output]))
        few_bits = {"conv_tiled_bytes"} if self._switches else set()
        if board.chip:  # whose monitor limits the bits
            self.flash_bytes = _FIRMWARE_BYTES + _FLOAT_BYTES * bool(edges)
            self.flash_bytes += _kernel_bytes(self.functions | few_bits, board.core)
        else:
            self.flash_bytes = _INTERFACE_BYTES + _CHECK_BYTES * len(self.results)
            self.flash_bytes += sum(len(name.encode()) + 1 for name in class_names_of(graph))
            self.flash_bytes += _kernel_bytes(self.functions, board.core)
        self.flash_bytes += self._data_bytes
        self.functions |= few_bits
        inputs, outputs = ([offsets[t] for t in end] for end in (graph.inputs, graph.outputs))
        kernel = "wp::conv_tiled_bytes" if self._switches else "nullptr"
        self.text = (
            f"constexpr uint32_t kInputOffsets[] = {self._value(inputs)};\n"
            f"constexpr uint32_t kOutputOffsets[] = {self._value(outputs)};\n"
            f"constexpr decltype(&wp::run_conv) kFewBitsKernel = {kernel};\n\n"
            f"{''.join(self._definitions)}\n{_RUN}{''.join(body)}}}\n"
        )

    def _calls(self, conv: PooledConv | None) -> list[Call]:
        step, calls = self._step, self._step.calls
        if conv:
            options, lut = (
                np.frombuffer(b, np.uint8) for b in (encode(conv, False), conv.pool.lut)
            )
            view = Call("view_conv", (options, lut, "bit_limit"))
            arguments = (view, At(step.op.inputs[0]), SINK, SCRATCH)
            function = f"conv_{conv.schedule.kernel}"
            if self._has_byte_lanes and has_byte_lanes(conv, conv.schedule):
                function += "_bytes"
            elif self._fast_limit and _gains_at_four_bits(conv):
                function, self._switches = _SWITCHED, True
                self.functions.add("conv_tiled_direct")
            elif conv.schedule.kernel == "tiled":
                function += "_direct" if conv.schedule.direct_tables else "_planes"
            calls = [Call(function, arguments)]
        if step.pooling and step.averages:
            window = Struct("Window", Window.of(step.pooling))
            calls = [*calls, Call("finish_average_pool", (window, At(step.output)))]
        return calls

    def _sink(self) -> Call:
        step = self._step
        if added := step.addition:
            pointers = At(added.other), At(step.output)
            plane = Struct("LinearAdd", added.plane)
            return Call("added_output", (plane, *pointers, step.op.output.shape[3]))
        if step.pooling is None:
            return Call("plain_output", (At(step.output), step.output.shape[3]))
        function = "average_pooled_output" if step.averages else "max_pooled_output"
        return Call(function, (Struct("Window", Window.of(step.pooling)), At(step.output)))

    def _value(self, value: Any) -> str:
        if value is SINK:
            value = self._sink()
        if value is SCRATCH:
            return f"arena + {self._offsets[self._step]}"
        if isinstance(value, Call):
            self.functions |= {value.function} - {_SWITCHED}
            self._data_bytes += _CALL_BYTES
            scope = "wp::" * (value.function != _SWITCHED)
            return f"{scope}{value.function}({', '.join(map(self._value, value.arguments))})"
        if isinstance(value, At):
            if value.tensor.data is not None:
                return f"{self._value(value.tensor.data)} + {value.offset}"
            return f"arena + {self._offsets[value.tensor] + value.offset}"
        if isinstance(value, Struct):
            fields, name = (
                self._value(tuple(value.fields)),
                f"k{value.kind}{len(self._definitions)}",
            )
            self._definitions.append(f"const wp::{value.kind} {name} = {fields};\n")
            self._data_bytes += _STRUCT_BYTES
            return name
        if isinstance(value, Structs):
            rows, name = (
                ",\n    ".join(map(self._value, value.rows)),
                f"k{value.kind}s{len(self._definitions)}",
            )
            self._definitions.append(f"const wp::{value.kind} {name}[] = {{\n    {rows}}};\n")
            self._data_bytes += len(value.rows) * value.each_bytes
            return name
        if isinstance(value, np.ndarray) and value.ndim:
            return self._array(value)
        if isinstance(value, tuple | list):
            return "{" + ", ".join(map(self._value, value)) + "}"
        return str(value)

    def _array(self, values: np.ndarray) -> str:
        key = (values.dtype.name, values.tobytes())  # so that all layers share one LUT
        if key not in self._arrays:
            self._arrays[key] = name = f"kData{len(self._definitions)}"
            alignment = 16 if values.dtype == np.uint8 else 4
            self._definitions.append(array_definition(name, values, alignment))
            self._data_bytes += aligned(values.nbytes, 4) + alignment - 4
        return self._arrays[key]
