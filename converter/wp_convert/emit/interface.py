"""The library's header and its one generated source, from templates/src."""

import math
import re
import textwrap
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from wp_common.task import PROBABILITY
from wp_convert.emit.cpp import NOTICE, float_literal, string_literal
from wp_convert.emit.raw import front_end_check, raw_source
from wp_convert.emit.source import cpp_of
from wp_convert.lower.inputs import takes_raw
from wp_convert.schedule.program import ALIGNING_BYTES, Program
from wp_convert.targets import F207, Target
from wp_graph.graph import Graph, Tensor
from wp_graph.meanings import (
    class_count,
    class_names_of,
    class_output,
    probability_output,
    task_of,
    turned_ends,
)
from wp_graph.storing import layer_count, layer_numbers


def template(path: str, name: str) -> str:
    """A file of templates/, in which `net` stands for the library's name."""
    text = (Path(__file__).with_name("templates") / path).read_text()
    names = {"net": name, "NET": name.upper()}
    return re.sub("(?<![A-Za-z])(net|NET)(?![A-Za-z])", lambda found: names[found[0]], text)


def _filled(text: str, parts: dict[str, str], graph: Graph) -> str:
    return NOTICE + re.sub(r"// @(\w+)@\n", lambda found: parts[found[1]], suited(text, graph))


def suited(text: str, graph: Graph) -> str:
    """With only the sections from `// @NAME` to `// @END` that suit `graph`. They may nest."""
    is_stream, is_audio = graph.is_stream, bool(graph.front_end)
    suits = {
        **{"WINDOWS": not is_stream, "STREAM": is_stream},
        **{"RAW": takes_raw(graph), "NO_RAW": not takes_raw(graph)},
        **{"AUDIO": is_audio, "NO_AUDIO": not is_audio, "COUNTS": bool(graph.raw_scale)},
        "DETECTOR": probability_output(graph) is not None,
    }
    lines, inside = [], list[bool]()
    for line in text.splitlines(keepends=True):
        if mark := re.fullmatch(r" *// @(\w+)\n", line):
            inside = inside[:-1] if mark[1] == "END" else [*inside, suits[mark[1]]]
        elif all(inside):
            lines.append(line)
    text = "".join(lines).rstrip() + "\n"
    return re.sub(r"\n{3,}", "\n\n", text)


def arena_definition(name: str, code: Program) -> str:
    sizes: dict[str, object] = {"ARENA_BYTES": code.arena_bytes + ALIGNING_BYTES}
    if stream := code.stream:
        sizes["STATE_BYTES"] = f"{code.state_bytes}  // kept between calls"
        sizes["FRAME_SIZE"] = f"{stream.frame_size}  // values in a frame"
        sizes["WINDOW"] = f"{stream.frames}  // frames until the first answer"
        sizes["HOP"] = f"{stream.hop}  // frames from one answer to the next"
    return "".join(f"#define {name.upper()}_{key} {value}\n" for key, value in sizes.items())


def header(name: str, graph: Graph, model: bytes, arena: str) -> str:
    """`arena` defines the arena's size, which may depend on the board."""
    constants: dict[str, object] = {}
    for side, tensors in (("INPUT", graph.inputs), ("OUTPUT", graph.outputs)):
        constants[f"{side}_COUNT"] = len(tensors)
        constants[f"{side}_SIZE"] = f"{sum(t.size for t in tensors)}  // of all together"
        for number, t in enumerate(tensors):
            constants[f"{side}{number}_SIZE"] = t.size
            constants[f"{side}{number}_SHAPE"] = _braces(t.sample_shape or (1,))
            if not t.edge:  # for which these would not be the whole truth
                constants[f"{side}{number}_SCALE"] = float_literal(t.scale)
                constants[f"{side}{number}_ZERO_POINT"] = f"({t.zero_point})"
    if graph.channel_names:
        constants["CHANNEL_NAMES"] = _braces([*map(string_literal, graph.channel_names)])
    constants |= _raw_constants(graph)
    constants["CLASS_COUNT"] = class_count(graph)
    if (scored := probability_output(graph)) is not None:
        constants["SCORE_COUNT"] = graph.outputs[scored].size
    constants["LAYER_COUNT"] = f"{layer_count(graph)}  // ops of the .tflite"
    constants["CHECKSUM"] = f"{zlib.crc32(model):#010x}u  // its CRC-32"
    lines = "".join(f"#define {name.upper()}_{key} {value}\n" for key, value in constants.items())
    notes = (line for note in turned_ends(graph) for line in textwrap.wrap(note, 97))
    lines += "".join(f"// {line}\n" for line in notes)
    stack = f"#define {name.upper()}_STACK_BYTES {Target(F207).stack_bytes}\n"
    return _filled(template("src/net.h", name), {"CONSTANTS": arena + lines, "STACK": stack}, graph)


def _raw_constants(graph: Graph) -> dict[str, object]:
    x, is_stream = graph.inputs[0], graph.is_stream
    if front := x.front_end:
        size = front.settings.step if is_stream else front.samples
        return {
            "RAW_SIZE": f"{size}  // PCM samples that a call takes",
            "AUDIO_RATE": f"{front.settings.rate}  // samples a second",
            "AUDIO_FRAME": f"{front.settings.frame}  // samples that give one frame of features",
        }
    size = math.prod(x.sample_shape[is_stream:])
    return {"RAW_SIZE": f"{size}  // counts that a call takes"} if graph.raw_scale else {}


def network(code: Program, self_test: Sequence[bytes] | None) -> str:
    """The part of the source that depends on the board. `self_test` has each op's output."""
    if code.stream:
        return cpp_of(code, "WP_WEIGHTS") + _stream(code, self_test)
    checks: list[tuple[object, ...]] = []
    for layer, last, offset, part in code.results:
        expected = self_test[last][part] if self_test else b""
        checks.append((layer, offset, len(expected), f"{_fnv1a(expected)}u") if self_test else ())
    rows = "".join(f"    {_braces(check)},\n" for check in checks or [()])
    return (
        f"{cpp_of(code, 'WP_WEIGHTS')}\n"
        f"constexpr bool kHasChecks = {str(bool(self_test)).lower()};\n"
        f"const Check kChecks[] = {{\n{rows}}};\n"
    )


def _stream(code: Program, self_test: Sequence[bytes] | None) -> str:
    """No tensor but an output is ever whole, so its self-test checks only those."""
    graph, checks = code.graph, []
    for y, offset in zip(graph.outputs, code.answer_offsets, strict=True):
        op = graph.maker(y)
        assert op
        expected = self_test[graph.operators.index(op)] if self_test else b""
        checks.append((layer_numbers(graph)[op][-1], offset, y.size, f"{_fnv1a(expected)}u"))
    raw = f"constexpr uint32_t kRawStateOffset = {code.raw_state_offset};\n"
    return (
        f"\nconstexpr bool kTakesLines = {str(code.takes_lines).lower()};\n"
        f"constexpr uint32_t kOwnStateBytes = {code.own_state_bytes};\n"
        f"{raw * takes_raw(graph)}"
        f"constexpr uint32_t kAnswerOffsets[] = {_braces(code.answer_offsets)};\n"
        f"constexpr bool kHasChecks = {str(bool(self_test)).lower()};\n"
        f"const Check kChecks[] = {_braces([*map(_braces, checks)])};\n"
    )


def source(
    name: str, graph: Graph, network: str, private: Callable[[str], str] | None = None
) -> str:
    """`private` renames the kernels, for a library that has a copy of its own."""
    text = template("src/net.cc", name) + template("src/signals.cc", name)
    if private:
        text = re.sub(r'(?<=#include ")wp/', private("wp/"), text)
        text = text.replace(
            "namespace {\n", f"namespace {{\n\nnamespace wp = {private('wp')};\n", 1
        )
        network = re.sub(r"\bwp_(?=gather|add_rows)", private("wp_"), network)
    tensors = _tensors(name, "input", graph.inputs) + _tensors(name, "output", graph.outputs)
    raw = raw_source(graph)
    if graph.front_end:
        raw += f"constexpr uint32_t kFrontEndHash = {_fnv1a(front_end_check(graph.inputs[0]))}u;\n"
    parts = {"NETWORK": network + _classes(graph), "TENSORS": tensors, "RAW_SOURCE": raw}
    return _filled(text, parts, graph)


def _classes(graph: Graph) -> str:
    number = class_output(graph) or 0
    tensor, codes = graph.outputs[number], np.arange(-128, 128)
    yes = codes[:0]
    if tensor.size == 1:
        threshold = 0.5 if task_of(graph).meanings[number] == PROBABILITY else 0
        yes = codes[tensor.dequantized(codes) > threshold]
    names = "".join(f'\n    {string_literal(name)} "\\0"' for name in class_names_of(graph))
    return (
        f"\nconstexpr int kClassOutput = {number};\n"
        f"constexpr bool kClassesHaveEdges = {str(bool(tensor.edge)).lower()};\n"
        f"constexpr int kYes[] = {_braces((yes.min(initial=128), yes.max(initial=-129)))};"
        "  // the least and the greatest code of a lone score that mean class 1\n"
        f'const char kClassNames[] = ""{names};\n'
    )


def _tensors(name: str, side: str, tensors: list[Tensor]) -> str:
    arrays, rows = "", ""
    for number, t in enumerate(tensors):
        shape, stem, edges = (
            t.sample_shape or (1,),
            f"k{side.title()}{number}",
            ["0", "nullptr", "1"],
        )
        arrays += f"static const uint32_t {stem}Shape[] = {_braces(shape)};\n"
        if t.edge:
            pairs = zip(t.edge.scales, t.edge.offsets, strict=True)
            lines = "".join(f"    {float_literal(a)}, {float_literal(b)},\n" for a, b in pairs)
            arrays += f"static const float {stem}Edges[] = {{\n{lines}}};\n"
            edges = [str(len(t.edge.scales)), f"{stem}Edges", str(t.edge.run)]
        sizes = t.size, len(shape), f"{stem}Shape"
        fields = string_literal(t.name), *sizes, float_literal(t.scale), t.zero_point, *edges
        rows += f"    {_braces(fields)},\n"
    return f"{arrays}const {name}_tensor {name}_{side}s[] = {{\n{rows}}};\n"


def _braces(values: Sequence[object]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def _fnv1a(data: bytes) -> int:
    value = 2166136261
    for byte in data:
        value = (value ^ byte) * 16777619 & 0xFFFFFFFF
    return value
