"""Writes a planned model as C++: constants, one arena, and a call for each step."""

import dataclasses
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np

from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.options import PooledConv, encode
from wp_convert.format.window import Window
from wp_convert.generating.cpp import array_definition, string_literal
from wp_convert.planning.calls import SCRATCH, SINK, At, Call, Step, Struct, Structs
from wp_convert.planning.kernel_scratch import has_byte_lanes
from wp_convert.planning.memory import aligned

# Bytes of flash, from GCC 12 at -O2. Tests hold the sums against real images.
_APPLICATION_BYTES = 4100  # with no layers
_FLOAT_BYTES = 2200  # the arithmetic of edges, and the requests that use it
_CALL_BYTES, _STRUCT_BYTES = 28, 60

# Through a pointer, so that the linker drops that code unless limit_activation_bits is called.
_SWITCHED = "(limited_conv ? limited_conv : wp::conv_tiled_direct)"
_SWITCH = "decltype(&wp::run_conv) limited_conv;\n"
_SWITCHING = " limited_conv = bits <= 4 ? wp::conv_tiled_bytes : nullptr;"


def _gains_at_four_bits(conv: PooledConv) -> bool:
    fewer = dataclasses.replace(conv, activation_bits=4)
    return not conv.pool.compact and has_byte_lanes(fewer, conv.schedule)


def _kernel_bytes(functions: set[str]) -> int:
    """benchmarks/code_sizes.py lists each piece of code under the functions that link it in."""
    pieces = json.loads(
        resources.files(__package__).joinpath("code_sizes/cortex-m3.json").read_text()
    )
    return sum(size for users, size in pieces.items() if functions.intersection(users.split()))


class Source:
    """`text` is the C++, and `flash_bytes` what the whole firmware will take with it.

    With `fast_limit`, layers of more than 4 activation bits also get the code for four pixels to a
    word, in firmware that calls limit_activation_bits.
    """

    def __init__(
        self,
        graph: Graph,
        steps: list[Step],
        convs: Mapping[Operator, PooledConv],
        offsets: Mapping[Tensor | Step, int],
        arena_bytes: int,
        fast_limit: bool = False,
    ) -> None:
        self._offsets, self._fast_limit, self._switches = offsets, fast_limit, False
        self._definitions: list[str] = []
        self._arrays: dict[tuple[str, bytes], str] = {}
        self._functions: set[str] = set()
        self._data_bytes = sum(len(t.name.encode()) + 32 for t in graph.inputs + graph.outputs)
        edges = [len(t.edge.scales) for t in graph.inputs + graph.outputs if t.edge]
        self._data_bytes += 8 * sum(edges) + _FLOAT_BYTES * bool(edges)
        body = []
        for step in steps:
            self._step = step
            if calls := self._calls(convs.get(step.op)):
                body.append(f"  // {string_literal(step.op.name)}\n")
                body += [f"  {self._value(call)};\n" for call in calls]
                body.append(f"  lap({graph.operators.index(step.op)});\n")
        ends = [", ".join(self._value(At(t)) for t in end) for end in (graph.inputs, graph.outputs)]
        switch, switching = (_SWITCH, _SWITCHING) if self._switches else ("", "")
        self.flash_bytes = _APPLICATION_BYTES + _kernel_bytes(self._functions) + self._data_bytes
        self.text = (
            '#include "model/model.h"\n#include "model/profile.h"\n'
            '#include "wp/conv.h"\n#include "wp/int8.h"\n\n'
            "namespace model {\nnamespace {\n\n"
            f"alignas(8) int8_t arena[{arena_bytes}];\nint bit_limit = 8;\n{switch}"
            f"int8_t* const kInputData[] = {{{ends[0]}}};\n"
            f"const int8_t* const kOutputData[] = {{{ends[1]}}};\n\n"
            f"{''.join(self._definitions)}\n}}  // namespace\n\n"
            "bool begin() { return true; }\n"
            "int8_t* input(int index) { return kInputData[index]; }\n"
            "const int8_t* output(int index) { return kOutputData[index]; }\n"
            f"void limit_activation_bits(int bits) {{ bit_limit = bits;{switching} }}\n\n"
            f"bool invoke() {{\n  start_laps();\n{''.join(body)}  return true;\n}}\n\n"
            "}  // namespace model\n"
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
            if has_byte_lanes(conv, conv.schedule):
                function += "_bytes"
            elif self._fast_limit and _gains_at_four_bits(conv):
                function, self._switches = _SWITCHED, True
                self._functions |= {"conv_tiled_bytes", "conv_tiled_direct"}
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
            self._functions.add(value.function)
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
