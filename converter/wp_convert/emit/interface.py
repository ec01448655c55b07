"""The library's header and its one generated source."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_common.data.resizing import ImageShape
from wp_common.task import PROBABILITY
from wp_convert.emit.cpp import NOTICE, render
from wp_convert.emit.images import pixel_codes
from wp_convert.emit.raw import front_end_check, raw_source
from wp_convert.emit.source import cpp_of
from wp_convert.lower.inputs import takes_raw
from wp_convert.schedule.program import ALIGNING_BYTES, Program
from wp_convert.targets import F207, Target
from wp_graph import meanings
from wp_graph.graph import Graph
from wp_graph.storing import layer_count, layer_numbers


class Check(NamedTuple):
    """What an op writes in the self-test."""

    layer: int
    offset: int
    size: int
    expected: bytes


def library_file(template: str, name: str, graph: Graph, **values: Any) -> str:
    """With only the sections that suit `graph`."""
    class_output = meanings.class_output(graph) or 0
    return render(
        template,
        name=name,
        graph=graph,
        is_stream=graph.is_stream,
        is_audio=bool(graph.front_end),
        takes_raw=takes_raw(graph),
        image=ImageShape.of(graph.inputs[0].sample_shape),
        pixel_codes=pixel_codes(graph),
        has_score=meanings.anomaly_output(graph) is not None,
        class_output=class_output,
        yes_codes=_yes_codes(graph, class_output),
        class_count=meanings.class_count(graph),
        scored_output=meanings.probability_output(graph),
        **values,
    )


def arena_definition(name: str, code: Program) -> str:
    arena_bytes = code.arena_bytes + ALIGNING_BYTES
    return render("parts/arena.jinja", name=name, code=code, arena_bytes=arena_bytes)


def header(name: str, graph: Graph, model: bytes, arena: str) -> str:
    """`arena` defines the arena's size, which may depend on the board."""
    return NOTICE + library_file(
        "src/net.h",
        name,
        graph,
        arena=arena,
        model=model,
        raw_size=_raw_size(graph),
        layer_count=layer_count(graph),
        notes=graph.input_record.units() + meanings.turned_ends(graph),
        stack_bytes=Target(F207).stack_bytes,
    )


def _raw_size(graph: Graph) -> int:
    """The int16 samples that one call takes."""
    if front := graph.front_end:
        return front.channels * (front.settings.step if graph.is_stream else front.samples)
    shape = graph.inputs[0].sample_shape
    return math.prod(shape[1:] if graph.is_stream else shape)


def network(code: Program, self_test: Sequence[bytes] | None) -> str:
    """The part of the source that depends on the board. `self_test` has each op's output."""
    return render(
        "parts/network.jinja",
        code=code,
        program=cpp_of(code, "WP_WEIGHTS"),
        takes_raw=takes_raw(code.graph),
        has_answers=bool(self_test),
        checks=list(_checks(code, self_test)),
    )


def _checks(code: Program, self_test: Sequence[bytes] | None) -> Iterator[Check]:
    graph = code.graph
    if code.stream:  # no tensor but an output is ever whole
        for y, offset in zip(graph.outputs, code.answer_offsets, strict=True):
            op = graph.maker(y)
            assert op
            expected = self_test[graph.operators.index(op)] if self_test else b""
            yield Check(layer_numbers(graph)[op][-1], offset, y.size, expected)
    else:
        for result in code.results:
            expected = self_test[result.last_layer][result.part] if self_test else b""
            yield Check(result.layer, result.offset, len(expected), expected)


def source(
    name: str, graph: Graph, network: str, private: Callable[[str], str] | None = None
) -> str:
    """`private` renames the kernels, for a library that has a copy of its own."""
    if private:
        network = re.sub(r"\bwp_(?=gather|add_rows)", private("wp_"), network)
    return NOTICE + library_file(
        "src/net.cc",
        name,
        graph,
        kernels=private("wp") if private else "wp",
        network=network,
        raw_source=raw_source(graph),
        front_end_check=graph.front_end and front_end_check(graph.inputs[0]),
        class_names=meanings.class_names_of(graph),
    )


def image_source(name: str, graph: Graph, kernels: str = "wp") -> str:
    """Empty unless the library takes a camera's frames."""
    if pixel_codes(graph) is None:
        return ""
    return NOTICE + library_file("src/image.cc", name, graph, kernels=kernels)


def _yes_codes(graph: Graph, output: int) -> tuple[int, int]:
    """The least and the greatest code of a lone score that mean class 1."""
    tensor, codes = graph.outputs[output], np.arange(-128, 128)
    threshold = 0.5 if meanings.task_of(graph).meanings[output] == PROBABILITY else 0
    yes = codes[tensor.dequantized(codes) > threshold] if tensor.size == 1 else codes[:0]
    return yes.min(initial=128), yes.max(initial=-129)
