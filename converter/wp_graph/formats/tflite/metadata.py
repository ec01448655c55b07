"""What a .tflite says beside its graph: its task, classes, edges, front end and options."""

import dataclasses
import json
import sys
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from wp_common import WeightPoolError
from wp_common.anomalies import Score
from wp_common.edges import Edge
from wp_common.input_record import InputRecord
from wp_common.task import ANOMALY, Task
from wp_graph.audio.front_end import FrontEnd
from wp_graph.audio.settings import AudioSettings
from wp_graph.graph import Graph, Remembered, Tensor
from wp_graph.inputs import update_record
from wp_graph.meanings import implied_task, suits, task_of

NAME, VERSION = "weight_pools", 5
_LARGEST = float(np.finfo(np.float32).max)
_Count = Annotated[int, msgspec.Meta(gt=0)]
_Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
_Float32 = Annotated[float, msgspec.Meta(ge=-_LARGEST, le=_LARGEST)]


class _Edge(msgspec.Struct, omit_defaults=True):
    scales: tuple[_Float32, ...]
    offsets: tuple[_Float32, ...]
    run: _Count = 1


class _Audio(msgspec.Struct):
    settings: dict[str, Any]  # which AudioSettings checks
    samples: _Count
    scales: tuple[_Finite, ...]
    offsets: tuple[_Finite, ...]


class _Metadata(msgspec.Struct):
    """Beside the InputRecord's. docs/internals/format.md explains them. All are optional."""

    inputs: list[_Edge | None] | None = None
    outputs: list[_Edge | None] | None = None
    task: dict[str, Any] | None = None
    ram: _Count | None = None
    optimize: Literal["size", "speed"] | None = None
    audio: _Audio | None = None
    score: Score | None = None


def encode_metadata(graph: Graph) -> bytes:
    """Empty where the graph says it all."""
    task, front = task_of(graph), graph.front_end
    score = next((y.score for y in graph.outputs if y.score), None)
    is_in_doubt = score or (len(graph.outputs) > 1 and task.labelled is not None)
    has_task = is_in_doubt or task.channels_first or task.meanings != implied_task(graph).meanings
    fields = {
        "inputs": _stored_edges(graph.inputs),
        "outputs": _stored_edges(graph.outputs),
        "task": has_task and task.as_dict(),
        "ram": int(graph.remembered.ram or 0),
        "optimize": graph.remembered.optimize,
        **graph.input_record.as_dict(),
        "audio": front and _stored_front_end(front),
        "score": score and dataclasses.asdict(score),
    }
    if not (stored := {name: value for name, value in fields.items() if value}):
        return b""
    # Not msgspec's encoder, which spells floats otherwise, and would change the bytes of a file.
    return json.dumps({"version": _oldest_version(graph), **stored}, separators=(",", ":")).encode()


def _oldest_version(graph: Graph) -> int:
    """That holds it all, so that earlier releases read all that they can."""
    record = graph.input_record
    if record.pixel_range or record.resizing or record.fit or record.threshold:
        return 5
    if graph.front_end and graph.front_end.settings.is_sensor:
        return 5
    if graph.remembered.optimize:
        return 4
    has_signals = record.hop or graph.front_end or record.channel_names or record.raw_scale
    if has_signals or task_of(graph).channels_first:
        return 3
    return 2 if any(t.edge and t.edge.run > 1 for t in graph.inputs + graph.outputs) else 1


def _stored_front_end(front: FrontEnd) -> dict[str, Any]:
    settings = dataclasses.asdict(front.settings)
    if not front.settings.is_sensor:  # which version 3 does not know
        del settings["is_sensor"]
    return msgspec.to_builtins(_Audio(settings, front.samples, front.scales, front.offsets))


def _stored_edges(tensors: list[Tensor]) -> list[Any]:
    edges = [t.edge and _Edge(t.edge.scales, t.edge.offsets, t.edge.run) for t in tensors]
    return msgspec.to_builtins(edges) if any(edges) else []


def apply_metadata(content: bytes, graph: Graph) -> None:
    fields = json.loads(content)
    if fields["version"] > VERSION:
        raise WeightPoolError(
            f"The file has metadata of format {fields['version']}, and this release reads up to "
            f"{VERSION}; upgrade weight-pools."
        )
    stored = msgspec.convert(fields, _Metadata)
    graph.remembered = Remembered(stored.ram, stored.optimize)
    if stored.task is not None:
        graph.task = task = Task.from_dict(stored.task)
        if len(task.meanings) != len(graph.outputs) or not suits(graph, task.channels_first):
            raise ValueError("the task is of another model")
    if stored.score or (graph.task and ANOMALY in graph.task.meanings):
        graph.outputs[task_of(graph).meanings.index(ANOMALY)].score = _checked_score(stored.score)
    for tensors, edges in ((graph.inputs, stored.inputs), (graph.outputs, stored.outputs)):
        for tensor, edge in zip(tensors, edges, strict=True) if edges is not None else ():
            tensor.edge = _checked_edge(edge, tensor.size) if edge else None
    try:
        if stored.audio:
            graph.inputs[0].front_end = _checked_front_end(stored.audio, graph)
        # Up to version 4, the way of resizing was kept with the task.
        update_record(graph, InputRecord.from_dict((stored.task or {}) | fields))
    except WeightPoolError:  # whose remedy is for the one who converts
        raise ValueError("its front end or the record of its input is of another model") from None


def _checked_front_end(stored: _Audio, graph: Graph) -> FrontEnd:
    settings, [x] = AudioSettings(**stored.settings), graph.inputs
    front = FrontEnd(settings, stored.samples, stored.scales, stored.offsets)
    size = settings.features * (front.channels if settings.is_sensor else 1)
    is_whole = len(front.scales) == len(front.offsets) == size
    if not is_whole or front.shape != x.shape or x.edge:
        raise ValueError("the front end is of another input")
    return front


def _checked_score(score: Score | None) -> Score:
    if not (
        score and score.power in (1, 2) and 0 < score.factor < _LARGEST and 0 <= score.noise < 2**32
    ):
        raise ValueError("the anomaly score is out of range")
    return score


def _checked_edge(stored: _Edge, size: int) -> Edge:
    scales, offsets = np.array([stored.scales, stored.offsets])
    if size % (stored.run * len(scales)) or not scales.astype(np.float32).all():
        raise ValueError("an edge is out of range")
    return Edge.of(scales, offsets, stored.run)
