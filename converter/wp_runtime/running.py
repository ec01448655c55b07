"""Runs samples through a .tflite: on the host, on an emulated board, or on a connected one."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.anomalies import SWAPPED, Alarms, are_swapped, fault_labels
from wp_common.data.loading import load_data
from wp_common.data.samples import Data, ModelInterface, Samples
from wp_common.errors import warn
from wp_common.files import PathLike, require_file
from wp_common.input_record import InputRecord
from wp_common.layouts import with_channels_first
from wp_common.onnx_files import is_onnx, refuse_pytorch
from wp_common.task import Task
from wp_convert.schedule.hops import stream_of
from wp_convert.targets import BoardName, Target, find_target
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
from wp_graph.inputs import interface_of, update_record
from wp_graph.meanings import anomaly_output, heads_of, probability_output, task_of
from wp_graph.wp_conv.graphs import decode_convs
from wp_runtime.bare_core import build_library, require_emulator
from wp_runtime.boards import run_on_board, run_on_core
from wp_runtime.detections import Detector
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.feeding import clipped_share, inputs_of, pcm_windows
from wp_runtime.firmware import build_image
from wp_runtime.host import run_on_host
from wp_runtime.link import Link, open_port
from wp_runtime.scoring import score
from wp_runtime.timelines import Event, Timeline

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
    clipped: float | None = None  # the share of the input values beyond the calibrated range
    scores: np.ndarray | None = None  # of an anomaly detector, one for each sample
    alarms: Alarms | None = None  # that its threshold makes of them

    @property
    def rows(self) -> np.ndarray:
        """One row a sample, with all outputs side by side."""
        return np.concatenate([y.reshape(len(y), -1) for y in self.outputs], axis=1)

    def as_dict(self) -> dict[str, Any]:
        why = {"unused_labels": self.unused_labels} if self.unused_labels else {}
        facts: dict[str, Any] = {"samples": len(self.outputs[0]), "accuracy": self.accuracy, **why}
        if self.clipped is not None:
            facts["clipped"] = self.clipped
        if self.alarms and self.scores is not None:
            facts |= {"alarms": self.alarms._asdict(), "scores": self.scores.tolist()}
        if self.timeline:
            facts |= self.timeline.as_dict()
        return facts | ({"hop": self.hop} if self.hop else {}) | self.board


def run(
    model: bytes | PathLike,
    data: Any,
    on: BoardName = "host",
    port: str | None = None,
    limit: int | None = None,
    activation_bits: int = 8,
    timeout: float = 60,
    image: bytes | None = None,
    pixel_range: Sequence[float] | None = None,
    task: str | Sequence[str] | None = None,
    hop: int | None = None,
    detector: Detector | None = None,
    columns: Sequence[str | int] | None = None,
    raw_scale: float | Sequence[float] | None = None,
    clock: float | None = None,
    fit: str | None = None,
    resizing: str | None = None,
    threshold: float | None = None,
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
    asked = InputRecord.of(None, hop, columns, raw_scale, pixel_range, resizing, fit, threshold)
    target = None if on == "host" else find_target(on, clock)
    if clock is not None and (port or not target):
        raise WeightPoolError("--clock is the rate of an emulated board; give --on, and no --port.")
    if target and not port:
        require_emulator(target.board)
    if original := _as_foreign(model, is_on_host=not (target or port)):
        if detector or threshold:
            raise WeightPoolError("Detections need a file that wp-convert wrote; convert this one.")
        if activation_bits != 8:
            raise WeightPoolError("The file has no pooled layer; leave out --activation-bits.")
        return _run_foreign(original, data, asked, limit, task)
    content, graph = read_checked(model)
    if threshold and anomaly_output(graph) is None:  # then it is that of a class
        share = threshold / 100 if threshold > 1 else threshold
        detector = replace(detector or Detector(), threshold=share)
        asked = replace(asked, threshold=None)
    update_record(graph, asked)
    stream = stream_of(graph, decode_convs(graph))
    hop = stream.hop if stream else graph.hop
    is_firmware = bool(port or (target and target.board.chip))
    if stream and activation_bits < 8 and target and not target.board.chip:
        raise WeightPoolError(
            "A stream's library has no limit on bits; leave out --activation-bits."
        )
    if graph.is_stateful and is_firmware:
        raise WeightPoolError(
            "The model has state, and a board's firmware runs each sample by itself; give --on "
            "with a core, such as cortex-m3."
        )

    def predict(x: list[np.ndarray]) -> list[np.ndarray]:
        codes = run_on_host(content, [graph.inputs[0].quantized(x[0])], activation_bits)
        return _dequantized(graph, codes)

    interface = interface_of(graph, predict)
    known = task_of(graph).as_stated(task, interface.heads, interface.outputs)
    data = load_data(data, interface, replace(asked, hop=hop), only_testing=True)
    samples = replace(data.testing.select(slice(limit)), whole=data.testing.whole)
    events = _true_events(detector, graph, hop, data.testing) if detector else []
    clipped = clipped_share(samples, graph)
    inputs = inputs_of(samples, graph, hop)
    # First, since the host also finds faults in a file that would crash a board.
    hosts = run_on_host(content, inputs, activation_bits)
    result = Run(hosts, hop=hop, clipped=clipped)
    if is_firmware:
        with contextlib.closing(_line_to(port, target, content, image)) as line:
            link = Link(line, timeout if port else _EMULATOR_TIMEOUT)
            measured = run_on_board(link, content, graph, samples, inputs, activation_bits)
    elif target:
        image = image or build_library(content, target.board, activation_bits, hop=graph.hop)
        fed = [pcm_windows(samples.x[0], samples.whole, graph)] if graph.front_end else inputs
        measured = run_on_core(image, target.board, graph, fed)
    if port or target:
        result.outputs, result.board = measured
        emulated = "instructions" if target and target.board.core.is_in_qemu else "modelled"
        result.board["cycles_are"] = "measured" if port else emulated
        result.board["timing"] = target.board.timing_note if target and not port else None
        result.board["matches_host"] = all(map(np.array_equal, result.outputs, hosts))
    if hop and samples.whole is not None and probability_output(graph) is not None:
        result.timeline = (detector or Detector()).timeline(graph, result.outputs, hop, events)
    result.real_outputs = _dequantized(graph, result.outputs)
    pairs = zip(result.real_outputs, interface.outputs, strict=True)
    scores = [values.reshape(-1, *shape) for values, shape in pairs]
    result = _scored(result, known, interface.heads, scores, samples, data)
    if (number := anomaly_output(graph)) is not None:
        is_fault = fault_labels(samples.y, data.class_names) if known.labels_faults else None
        _add_alarms(result, number, is_fault, graph.input_record.threshold or 0)
    return result


def _add_alarms(result: Run, number: int, is_fault: np.ndarray | None, threshold: float) -> None:
    """A core has summed up its own scores."""
    result.scores = hosts = result.real_outputs[number].ravel()
    if "scores" in result.board:
        result.scores = np.array(result.board.pop("scores"), np.float32)
        result.board["matches_host"] &= np.array_equal(result.scores, hosts)
    result.alarms = alarms = Alarms.of(result.scores, is_fault, threshold)
    if is_fault is not None:
        right = alarms.detected + alarms.normal - alarms.false_alarms
        result.accuracy = right / len(hosts)
        if are_swapped(hosts[is_fault == 0], hosts[is_fault == 1]):
            warn(SWAPPED)


def _line_to(port: str | None, target: Target | None, content: bytes, image: bytes | None) -> Any:
    if port:
        return open_port(port)
    assert target
    return EmulatedBoard(image or build_image(content, target.name), target.board)


def _dequantized(graph: Graph, outputs: list[np.ndarray]) -> list[np.ndarray]:
    return [tensor.dequantized(y) for tensor, y in zip(graph.outputs, outputs, strict=True)]


def _true_events(detector: Detector, graph: Graph, hop: int | None, all_of: Samples) -> list[Event]:
    if task_of(graph).labels_faults:
        raise WeightPoolError(
            "An anomaly score has no detections in time; to count misses and false alarms, put "
            "faults in a class of their own, and for each score give --json."
        )
    if not hop:
        raise WeightPoolError("Detections are made on a stream's answers; give --hop.")
    if all_of.whole is None:
        raise WeightPoolError(
            "Detections need one recording that is longer than the window; give --data a WAV "
            "file, a CSV file with no empty lines or labels, or an .npy of frames."
        )
    return detector.true_events(graph, hop, len(all_of))


def _as_foreign(model: bytes | PathLike, is_on_host: bool) -> ForeignModel | None:
    """If it is to run in another tool's runtime."""
    if not isinstance(model, bytes):
        refuse_pytorch(model)
        if is_onnx(model) and not is_on_host:
            raise WeightPoolError(
                f"{model} is an ONNX file, which runs only on the host; give the .tflite that "
                "wp-convert writes from it."
            )
        if is_onnx(model):
            return read_onnx(model)
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    if not is_on_host:
        return None
    if is_foreign(model):
        return read_foreign(model)
    try:
        read_model(model)
    except WeightPoolError:  # it may have been stripped of its strings, to save flash
        with contextlib.suppress(WeightPoolError):
            return read_foreign(model)
    return None


def _scored(
    result: Run,
    task: Task,
    heads: Sequence[str],
    scores: list[np.ndarray],
    samples: Samples,
    data: Data,
) -> Run:
    y = None if task.labels_faults else samples.y
    result.accuracy, result.unused_labels = score(task, heads, scores, y, data.class_names)
    record = replace(data.record, class_names=())  # which the split's line has
    result.found = "".join(f"{line}\n" for line in record.units() + record.names())
    result.found += data.described(has_classes=result.accuracy is not None)
    return result


def _run_foreign(
    original: ForeignModel, source: Any, asked: InputRecord, limit: int | None, stated: Any
) -> Run:
    shapes = dict(zip(original.input_shapes(), sizes_given(original, source), strict=True))
    ends = [tuple(n or 1 for n in sample_sizes(tensor)) for tensor in original.outputs]
    model = ModelInterface(shapes, ends, heads=heads_of(original))
    is_folder = isinstance(source, str | os.PathLike) and os.path.isdir(source)  # it needs units
    if original.may_be_channels_first or original.is_stateful or is_folder:
        with contextlib.suppress(WeightPoolError):  # a file that cannot be converted still runs
            model = interface_of(translated(original, source, channels_last=True))
    layout = model.channels_first
    model = replace(
        model,
        input_range=original.range_of_input(original.inputs[0]),
        predict=lambda x: run_foreign(original, x, layout)[1],
    )
    data = load_data(source, model, asked, only_testing=True)
    samples = data.testing.select(slice(limit))
    require_in_range(original, samples)
    stored, real = run_foreign(original, samples.x, layout)
    ends = [y.shape[1:] for y in real]
    task = Task.implied(model.heads, ends).as_stated(stated, model.heads, ends)
    result = Run(stored, real_outputs=with_channels_first(real, layout.outputs))
    return _scored(result, task, model.heads, real, samples, data)


def read_checked(model: bytes | PathLike) -> tuple[bytes, Graph]:
    """Names a damaged or newer layer before anything runs."""
    if not isinstance(model, bytes):
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    graph = read_model(model)
    decode_convs(graph)
    return model, graph
