"""Runs samples through a .tflite: on the host, on an emulated board, or on a connected one."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.data.loading import Data, Samples, in_device_order, load_data
from wp_common.data.pixels import in_pixel_range, resizing_that_suits
from wp_common.files import PathLike, require_file
from wp_common.layouts import ChannelsFirst, with_channels_first
from wp_common.onnx_files import is_onnx, refuse_pytorch
from wp_common.streams import check_hop
from wp_common.task import Task
from wp_convert.schedule.hops import stream_of
from wp_convert.targets import find_target
from wp_graph.formats.importing.foreign import (
    ForeignModel,
    require_in_range,
    run_foreign,
    sample_sizes,
    sizes_given,
)
from wp_graph.formats.loading import translated
from wp_graph.formats.onnx import read_onnx
from wp_graph.formats.tflite import (
    MAX_FILE_BYTES,
    is_foreign,
    read_foreign,
    read_model,
)
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, probability_output, task_of
from wp_graph.wp_conv.graphs import decode_convs
from wp_runtime.bare_core import build_library, require_emulator
from wp_runtime.boards import run_on_board, run_on_core
from wp_runtime.detections import Detector, Timeline
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.feeding import features_of, pcm_windows, quantize
from wp_runtime.firmware import build_image
from wp_runtime.host import run_on_host
from wp_runtime.link import Link, open_port
from wp_runtime.scoring import score

_EMULATOR_TIMEOUT = 900  # seconds; TFLM's reference kernels take minutes under emulation


@dataclass
class Run:
    outputs: list[np.ndarray]  # for each output of the model; int8 if wp-convert wrote it
    accuracy: float | None = None
    board: dict[str, Any] = field(default_factory=dict)  # cycles, memory and layers, on a board
    real_outputs: list[np.ndarray] = field(default_factory=list)  # in the model's units
    found: str = ""  # the splits and the classes of the data, a line for each split
    unused_labels: str = ""  # why there is no accuracy, if there are labels
    hop: int | None = None  # of a stream, whose answers the outputs are
    timeline: Timeline | None = None  # of a stream on one recording, if it gives probabilities

    @property
    def rows(self) -> np.ndarray:
        """One row a sample, with all outputs side by side."""
        return np.concatenate([y.reshape(len(y), -1) for y in self.outputs], axis=1)

    def as_dict(self) -> dict[str, Any]:
        why = {"unused_labels": self.unused_labels} if self.unused_labels else {}
        facts: dict[str, Any] = {"samples": len(self.outputs[0]), "accuracy": self.accuracy, **why}
        if self.timeline:
            facts["detections"] = [each._asdict() for each in self.timeline.detections]
        return facts | ({"hop": self.hop} if self.hop else {}) | self.board


def run(
    model: bytes | PathLike,
    data: Any,
    *,
    on: str = "host",
    port: str | None = None,
    limit: int | None = None,
    activation_bits: int = 8,
    timeout: float = 60,
    image: bytes | None = None,
    pixel_range: Sequence[float] | None = None,
    task: str | Sequence[str] | None = None,
    hop: int | None = None,
    detector: Detector | None = None,
) -> Run:
    """Run `data`, in the model's float units, through `model`. The arguments are `wp-run`'s.

        result = wp_runtime.run("model.tflite", "test.npz", on="nucleo_f207zg", limit=10)
        print(result.accuracy, result.board["cycles"])

    `image` is firmware to emulate, in place of building it. On the host, a file that another
    converter wrote runs in LiteRT, and an ONNX file in ONNX Runtime.
    `detector` has the settings for `Run.timeline`.
    """
    if limit is not None and limit < 1:
        raise WeightPoolError(f"limit is {limit}; give 1 or more.")
    if activation_bits not in range(1, 9):
        raise WeightPoolError(f"activation_bits is {activation_bits}; give 1 to 8.")
    check_hop(hop)
    target = None if on == "host" else find_target(on)
    if target and not port:
        require_emulator(target.board)
    original = None
    if not isinstance(model, bytes):
        original = _as_onnx(model, is_on_host=not (target or port))
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    if not (target or port) and (original := original or _as_original(model)):
        if detector:
            raise WeightPoolError("Detections need a file that wp-convert wrote; convert this one.")
        return _run_as_given(original, data, limit, activation_bits, pixel_range, task, hop)
    model, graph = read_checked(model)
    hop = graph.hop = hop or graph.hop
    if stream := stream_of(graph, decode_convs(graph)):
        hop = stream.hop
        if activation_bits < 8 and target and not target.board.chip:
            raise WeightPoolError(
                "A stream's library has no limit on bits; leave out --activation-bits."
            )
    shapes = {tensor.name or str(i): tensor.fed_shape for i, tensor in enumerate(graph.inputs)}
    ends = [tensor.sample_shape or (1,) for tensor in graph.outputs]
    known = task_of(graph).as_stated(task, heads := heads_of(graph), ends)

    def predict(x: list[np.ndarray]) -> list[np.ndarray]:
        codes = run_on_host(model, [graph.inputs[0].quantized(x[0])], activation_bits)
        return [tensor.dequantized(y) for tensor, y in zip(graph.outputs, codes, strict=True)]

    resizing = known.resizing or resizing_that_suits(predict, heads, pixel_range)
    data = in_device_order(data, shapes, ends, known.channels_first)
    cutting = graph.hop_in_data(hop), graph.sample_rate
    data = load_data(data, shapes, ends, graph.class_names, resizing, *cutting, graph.channel_names)
    samples = in_pixel_range(data.testing.select(slice(limit)), pixel_range)
    recording = data.testing.whole
    if detector:
        _require_detectable(detector, graph, hop, recording)
    if graph.front_end and graph.hop and recording is not None:
        inputs = [features_of(recording, graph, len(samples))]
    else:
        inputs = [quantize(x, tensor) for x, tensor in zip(samples.x, graph.inputs, strict=True)]

    on_board = port or target
    if graph.is_stateful and (port or (target and target.board.chip)):
        raise WeightPoolError(
            "The model has state, and a board's firmware runs each sample by itself; give --on "
            "with a core, such as cortex-m3."
        )
    # First, since the host also finds faults in a file that would crash a board.
    hosts = run_on_host(model, inputs, activation_bits)
    result = Run(hosts)
    if port:
        with contextlib.closing(open_port(port)) as line:
            link = Link(line, timeout)
            result.outputs, result.board = run_on_board(
                link, model, graph, samples, inputs, activation_bits
            )
    elif target and not target.board.chip:
        image = image or build_library(model, target.board, activation_bits, hop=graph.hop)
        fed = [pcm_windows(samples.x[0], recording, graph)] if graph.front_end else inputs
        result.outputs, result.board = run_on_core(image, target.board, graph, fed)
    elif target:
        board = EmulatedBoard(image or build_image(model, target.name), target.board)
        with contextlib.closing(board):
            link = Link(board, _EMULATOR_TIMEOUT)
            result.outputs, result.board = run_on_board(
                link, model, graph, samples, inputs, activation_bits
            )
    result.hop = hop
    if hop and recording is not None and probability_output(graph) is not None:
        result.timeline = (detector or Detector()).timeline(graph, result.outputs, hop)
    if on_board:
        emulated = "instructions" if target and target.board.core.is_in_qemu else "modelled"
        result.board["cycles_are"] = "measured" if port else emulated
        result.board["matches_host"] = all(map(np.array_equal, result.outputs, hosts))
    pairs = zip(graph.outputs, result.outputs, strict=True)
    result.real_outputs = [tensor.dequantized(codes) for tensor, codes in pairs]
    scores = [each.reshape(-1, *end) for each, end in zip(result.real_outputs, ends, strict=True)]
    return _scored(result, known, heads, scores, samples, data)


def _as_onnx(path: PathLike, is_on_host: bool) -> ForeignModel | None:
    refuse_pytorch(path)
    if is_onnx(path) and not is_on_host:
        raise WeightPoolError(
            f"{path} is an ONNX file, which runs only on the host; give the .tflite that "
            "wp-convert writes from it."
        )
    return read_onnx(path) if is_onnx(path) else None


def _require_detectable(
    detector: Detector, graph: Graph, hop: int | None, recording: np.ndarray | None
) -> None:
    detector.columns(graph)
    if not hop:
        raise WeightPoolError("Detections are made on a stream's answers; give --hop.")
    if recording is None:
        raise WeightPoolError(
            "Detections need one recording that is longer than the window; give --data a WAV "
            "file, a CSV file with no empty lines or labels, or an .npy of frames."
        )


def _as_original(content: bytes) -> ForeignModel | None:
    if is_foreign(content):
        return read_foreign(content)
    try:
        read_model(content)
    except WeightPoolError:  # it may have been stripped of its strings, to save flash
        with contextlib.suppress(WeightPoolError):
            return read_foreign(content)
    return None


def _scored(
    result: Run,
    task: Task,
    heads: list[str],
    scores: list[np.ndarray],
    samples: Samples,
    data: Data,
) -> Run:
    result.accuracy, result.unused_labels = score(task, heads, scores, samples.y, data.class_names)
    result.found = data.described(has_classes=result.accuracy is not None)
    return result


def _run_as_given(
    original: ForeignModel,
    data: Any,
    limit: int | None,
    activation_bits: int,
    pixel_range: Any,
    stated: Any,
    hop: int | None,
) -> Run:
    if activation_bits != 8:
        raise WeightPoolError("The file has no pooled layer; leave out --activation-bits.")
    shapes = dict(zip(original.input_shapes(), sizes_given(original, data), strict=True))
    ends = [tuple(n or 1 for n in sample_sizes(tensor)) for tensor in original.outputs]
    heads, layout = heads_of(original), ChannelsFirst()
    if original.may_be_channels_first:
        with contextlib.suppress(WeightPoolError):  # a file that cannot be converted still runs
            graph = translated(original, data, channels_last=True)
            heads, layout = heads_of(graph), task_of(graph).channels_first
            shapes = {name: x.sample_shape for name, x in zip(shapes, graph.inputs, strict=True)}
            ends = [y.sample_shape for y in graph.outputs]
    outputs = partial(run_foreign, original, layout=layout)
    resizing = resizing_that_suits(lambda x: outputs(x)[1], heads, pixel_range)
    data = in_device_order(data, shapes, ends, layout)
    data = load_data(data, shapes, ends, resizing=resizing, hop=hop or original.hop)
    samples = in_pixel_range(data.testing.select(slice(limit)), pixel_range)
    require_in_range(original, samples)
    stored, real = outputs(samples.x)
    ends = [y.shape[1:] for y in real]
    task = Task.implied(heads, ends).as_stated(stated, heads, ends)
    result = Run(stored, real_outputs=with_channels_first(real, layout.outputs))
    return _scored(result, task, heads, real, samples, data)


def read_checked(model: bytes | PathLike) -> tuple[bytes, Graph]:
    """Names a damaged or newer layer before anything runs."""
    if not isinstance(model, bytes):
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    graph = read_model(model)
    decode_convs(graph)
    return model, graph
