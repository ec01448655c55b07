"""Runs samples through a .tflite: on host TFLM, on an emulated board, or on a connected one."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.data import OutputShapes, Samples, Shapes, as_data, conform, load_data, sizes_in
from wp_common.errors import warn
from wp_common.files import PathLike, require_file
from wp_common.pixels import in_pixel_range
from wp_common.progress import progress
from wp_common.task import CLASSES, Task
from wp_convert.format.flatbuffer import MAX_FILE_BYTES, read_model, write_model
from wp_convert.format.graph import Graph, Tensor
from wp_convert.format.metadata import heads_of, task_of
from wp_convert.format.pooled_graph import decode_convs
from wp_convert.format.self_test import self_test_inputs
from wp_runtime.bare_core import BareCore, Job, build_library, require_emulator
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.firmware import build_image
from wp_runtime.host import has_host, run_on_host
from wp_runtime.link import BoardFacts, Inference, Link, open_port
from wp_runtime.original import require_in_range, run_original
from wp_targets import Board, find_target
from wp_tflite import Original, is_original, read_original

_EMULATOR_TIMEOUT = 900  # seconds; TFLM's reference kernels take minutes under emulation


@dataclass
class Run:
    outputs: list[np.ndarray]  # for each output of the model; int8 if wp-convert wrote it
    accuracy: float | None = None
    board: dict[str, Any] = field(default_factory=dict)  # cycles, memory and layers, on a board
    real_outputs: list[np.ndarray] = field(default_factory=list)  # in the model's units

    @property
    def rows(self) -> np.ndarray:
        """One row a sample, with all outputs side by side."""
        return np.concatenate([y.reshape(len(y), -1) for y in self.outputs], axis=1)

    def as_dict(self) -> dict[str, Any]:
        return {"samples": len(self.outputs[0]), "accuracy": self.accuracy, **self.board}


def run(
    model: bytes | PathLike,
    data: PathLike | Samples | np.ndarray,
    *,
    on: str = "host",
    port: str | None = None,
    limit: int | None = None,
    activation_bits: int = 8,
    timeout: float = 60,
    image: bytes | None = None,
    pixel_range: Sequence[float] | None = None,
) -> Run:
    """Run `data`, in the model's float units, through `model`. The arguments are `wp-run`'s.

        result = wp_runtime.run("model.tflite", "test.npz", on="nucleo_f207zg", limit=10)
        print(result.accuracy, result.board["cycles"])

    `image` is firmware to emulate, in place of building it. On the host, a file that another
    converter wrote runs in LiteRT.
    """
    if limit is not None and limit < 1:
        raise WeightPoolError(f"limit is {limit}; give 1 or more.")
    if activation_bits not in range(1, 9):
        raise WeightPoolError(f"activation_bits is {activation_bits}; give 1 to 8.")
    target = None if on == "host" else find_target(on)
    if target and not port:
        require_emulator(target.board)
    if not isinstance(model, bytes):
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    if not (target or port) and (original := _as_original(model)):
        return _run_in_litert(original, data, limit, activation_bits, pixel_range)
    model, graph = read_checked(model)
    shapes = {tensor.name or str(i): tensor.sample_shape for i, tensor in enumerate(graph.inputs)}
    ends = [tensor.sample_shape or (1,) for tensor in graph.outputs]
    samples = _samples(data, shapes, ends, limit, pixel_range)
    inputs = [quantize(x, tensor) for x, tensor in zip(samples.x, graph.inputs, strict=True)]

    on_board = port or target
    # First, since TFLM also finds faults in a file that would crash a board.
    hosts = run_on_host(model, inputs, activation_bits) if has_host() or not on_board else []
    result = Run(hosts)
    if port:
        with contextlib.closing(open_port(port)) as line:
            result = _run_on_board(
                Link(line, timeout), model, graph, samples, inputs, activation_bits
            )
    elif target and not target.board.chip:
        image = image or build_library(model, target.board, activation_bits)
        result = _run_on_core(image, target.board, graph, inputs)
    elif target:
        board = EmulatedBoard(image or build_image(model, target.name), target.board)
        with contextlib.closing(board):
            link = Link(board, _EMULATOR_TIMEOUT)
            result = _run_on_board(link, model, graph, samples, inputs, activation_bits)
    if on_board:
        result.board["cycles_are"] = "measured" if port else "modelled"
        result.board["matches_host"] = (
            all(map(np.array_equal, result.outputs, hosts)) if hosts else None
        )
    pairs = zip(graph.outputs, result.outputs, strict=True)
    result.real_outputs = [tensor.dequantized(codes) for tensor, codes in pairs]
    scores = [each.reshape(-1, *end) for each, end in zip(result.real_outputs, ends, strict=True)]
    result.accuracy = _accuracy(task_of(graph), heads_of(graph), scores, samples.y)
    return result


def _as_original(content: bytes) -> Original | None:
    if is_original(content):
        return read_original(content)
    try:
        read_model(content)
    except WeightPoolError:  # it may have been stripped of its strings, to save flash
        with contextlib.suppress(WeightPoolError):
            return read_original(content)
    return None


def _samples(
    data: Any, shapes: Shapes, ends: OutputShapes, limit: int | None, pixel_range: Any
) -> Samples:
    if isinstance(data, np.ndarray | Samples):
        samples = conform(as_data(data, shapes).testing, shapes, ends)
    else:
        samples = load_data(data, shapes, ends).testing
    return in_pixel_range(samples.select(slice(limit)), pixel_range)


def _accuracy(task: Task, heads: list[str], scores: list[np.ndarray], y: Any) -> float | None:
    if task.labelled is None and task.meanings != (CLASSES,):  # no labels were seen before
        task = task.given(heads, scores, y)
    return task.accuracy(scores, y)


def _run_in_litert(
    original: Original, data: Any, limit: int | None, activation_bits: int, pixel_range: Any
) -> Run:
    if activation_bits != 8:
        raise WeightPoolError("The file has no pooled layer; leave out --activation-bits.")
    shapes = sizes_in(data, original.input_shapes())
    ends = [tuple(n or 1 for n in tensor.sample_shape) for tensor in original.outputs]
    samples = _samples(data, shapes, ends, limit, pixel_range)
    require_in_range(original, samples)
    stored, real = run_original(original, samples.x)
    task = Task.implied(original.heads(), [y.shape[1:] for y in real])
    return Run(stored, _accuracy(task, original.heads(), real, samples.y), real_outputs=real)


def read_checked(model: bytes | PathLike) -> tuple[bytes, Graph]:
    """Names a damaged or newer layer before anything runs."""
    if not isinstance(model, bytes):
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    graph = read_model(model)
    decode_convs(graph)
    return model, graph


def self_test_output(model: bytes) -> bytes | None:
    """What the firmware's self-test should compute, if this machine can run TFLM."""
    if not has_host():
        return None
    return Run(run_on_host(model, self_test_inputs(read_model(model)))).rows.tobytes()


def self_test_tensors(model: bytes) -> list[bytes] | None:
    """The same for a library's self-test, which checks what each op gives."""
    if not has_host():
        return None
    graph = read_model(model)
    exposed = Graph(graph.inputs, graph.operators, [op.output for op in graph.operators])
    outputs = run_on_host(write_model(exposed, metadata=False), self_test_inputs(graph))
    return [output.tobytes() for output in outputs]


def quantize(x: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Float units -> int8, with a warning if the data is on another scale than the model's."""
    _warn_if_off_scale(x, tensor)
    codes = np.empty(x.shape, np.int8)
    for first in range(0, len(x), 1024):  # in parts, as floats take four times the memory
        part, scale = x[first : first + 1024].astype(np.float32), np.float32(tensor.scale)
        if tensor.edge:  # the board does this too, and ties must go the same way
            part = tensor.edge.to_graph(part) / scale + np.float32(tensor.zero_point)
            part = np.floor(part + np.float32(128.5)) - 128
        else:
            part = np.round(part / scale) + tensor.zero_point
        codes[first : first + 1024] = np.clip(part, -128, 127)
    return codes


def _warn_if_off_scale(x: np.ndarray, tensor: Tensor) -> None:
    count = len(tensor.edge.scales) if tensor.edge else 1
    bounds = tensor.dequantized(np.repeat([[-128], [127]], count, axis=1))
    columns = x.reshape(-1, count)
    seen = columns.min(axis=0).tolist(), columns.max(axis=0).tolist()
    for channel, (low, high, least, most) in enumerate(
        zip(*np.sort(bounds, 0), *seen, strict=True)
    ):
        width = high - low
        if tensor.edge and tensor.zero_point == -128:  # the edge took in a ReLU, and clips for it
            least, most = (max(least, low), most) if bounds[0, channel] == low else (least, high)
        is_narrow = not tensor.edge and least < most and max(-least, most) < width / 50
        if least < low - width / 2 or most > high + width / 2 or is_narrow:
            where = f" in channel {channel}" * (count > 1)
            remedy = "scale the data as it was in training"
            warn(
                f"The data runs from {least:.6g} to {most:.6g}{where}, but input '{tensor.name}' "
                f"was calibrated on {low:.6g} to {high:.6g}; {remedy}"
                f"{', or give --pixel-range' * (x.dtype == np.uint8)}."
            )
            return


def _run_on_board(
    link: Link,
    model: bytes,
    graph: Graph,
    samples: Samples,
    inputs: list[np.ndarray],
    activation_bits: int,
) -> Run:
    link.require_model(model)
    inferences = [
        link.infer(graph, [x[row] for x in inputs], activation_bits, [x[row] for x in samples.x])
        for row in progress("Running on the board", range(len(inputs[0])))
    ]
    return _run_of(graph, inferences, link.facts())


def _run_on_core(image: bytes, board: Board, graph: Graph, inputs: list[np.ndarray]) -> Run:
    core, sizes = BareCore(image, board), [tensor.size for tensor in graph.outputs]
    rows = progress("Running on the core", range(len(inputs[0])))
    inferences = [
        Inference(
            [y.reshape(t.sample_shape) for y, t in zip(each.outputs, graph.outputs, strict=True)],
            each.cycles,
            np.array([each.laps.get(number, 0) for number in range(len(graph.operators))]),
        )
        for each in core.run(Job([x[row] for x in inputs], sizes) for row in rows)
    ]
    memory = len(image), core.arena_bytes + core.stack_bytes, core.stack_bytes
    return _run_of(graph, inferences, BoardFacts(0, 0, board.hertz, *memory))


def _run_of(graph: Graph, inferences: list[Inference], facts: BoardFacts) -> Run:
    outputs = [np.stack(column) for column in zip(*(i.outputs for i in inferences), strict=True)]
    cycles = round(float(np.mean([inference.cycles for inference in inferences])))
    by_layer = np.mean([inference.layer_cycles for inference in inferences], axis=0)
    board = {
        "cycles": cycles,
        "milliseconds": 1000 * cycles / facts.hertz,
        "hertz": facts.hertz,
        "flash_bytes": facts.flash_bytes or None,  # an Arduino board does not tell
        "ram_bytes": facts.ram_bytes or None,
        "stack_bytes": facts.stack_bytes or None,
        "layers": [
            {
                "name": op.name,
                "op": "MEAN" if op.is_mean else op.kind,
                "cycles": round(float(spent)),
            }
            for op, spent in zip(graph.operators, by_layer, strict=True)
        ],
    }
    return Run(outputs, board=board)
