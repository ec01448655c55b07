"""What a .tflite says beside its graph: its task, classes, edges, front end and options."""

import dataclasses
import json
import sys
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from wp_common import WeightPoolError
from wp_common.edges import Edge
from wp_common.streams import MAX_HOP
from wp_common.task import Task
from wp_graph.audio.front_end import FrontEnd
from wp_graph.audio.settings import AudioSettings
from wp_graph.counts import checked_raw_scale
from wp_graph.graph import Graph, Remembered, Tensor
from wp_graph.meanings import implied_task, name_channels, name_classes, suits, task_of

NAME, VERSION = "weight_pools", 4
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
    """docs/format.md explains the fields. A file holds only those that are set."""

    inputs: list[_Edge | None] | None = None
    outputs: list[_Edge | None] | None = None
    task: dict[str, Any] | None = None
    ram: _Count | None = None
    optimize: Literal["size"] | None = None
    classes: list[str] | None = None
    hop: Annotated[int, msgspec.Meta(gt=0, le=MAX_HOP)] | None = None
    audio: _Audio | None = None
    channels: list[str] | None = None
    raw_scale: list[float] | None = None


def encode_metadata(graph: Graph) -> bytes:
    """Empty where the graph says it all."""
    task, front = task_of(graph), graph.front_end
    is_in_doubt = len(graph.outputs) > 1 and task.labelled is not None
    is_fed_otherwise = task.resizing or task.channels_first
    has_task = is_in_doubt or is_fed_otherwise or task.meanings != implied_task(graph).meanings
    fields = {
        "inputs": _stored_edges(graph.inputs),
        "outputs": _stored_edges(graph.outputs),
        "task": has_task and task.as_dict(),
        "ram": int(graph.remembered.ram or 0),
        "optimize": graph.remembered.optimize,
        "classes": graph.class_names,
        "hop": int(graph.hop or 0),
        "audio": front and dataclasses.asdict(front),
        "channels": graph.channel_names,
        "raw_scale": graph.raw_scale,
    }
    if not (stored := {name: value for name, value in fields.items() if value}):
        return b""
    # Not msgspec's encoder, which spells floats otherwise, and would change the bytes of a file.
    return json.dumps({"version": _oldest_version(graph), **stored}, separators=(",", ":")).encode()


def _oldest_version(graph: Graph) -> int:
    """That holds it all, so that earlier releases read all that they can."""
    if graph.remembered.optimize:
        return 4
    has_signals = graph.hop or graph.front_end or graph.channel_names or graph.raw_scale
    if has_signals or task_of(graph).channels_first:
        return 3
    return 2 if any(t.edge and t.edge.run > 1 for t in graph.inputs + graph.outputs) else 1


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
    graph.hop = stored.hop
    if stored.task is not None:
        graph.task = task = Task.from_dict(stored.task)
        if len(task.meanings) != len(graph.outputs) or not suits(graph, task.channels_first):
            raise ValueError("the task is of another model")
    for tensors, edges in ((graph.inputs, stored.inputs), (graph.outputs, stored.outputs)):
        for tensor, edge in zip(tensors, edges, strict=True) if edges is not None else ():
            tensor.edge = _checked_edge(edge, tensor.size) if edge else None
    try:
        if stored.classes is not None:
            name_classes(graph, stored.classes)
        name_channels(graph, stored.channels or ())
        if stored.audio:
            graph.inputs[0].front_end = _checked_front_end(stored.audio, graph)
        graph.raw_scale = checked_raw_scale(graph, stored.raw_scale)
    except WeightPoolError:  # whose remedy is for the one who converts
        raise ValueError("its names, front end or raw scale are of another model") from None


def _checked_front_end(stored: _Audio, graph: Graph) -> FrontEnd:
    settings, [x] = AudioSettings(**stored.settings), graph.inputs
    front = FrontEnd(settings, stored.samples, stored.scales, stored.offsets)
    is_whole = len(front.scales) == len(front.offsets) == settings.features
    if not is_whole or front.shape != x.shape or x.edge:
        raise ValueError("the front end is of another input")
    return front


def _checked_edge(stored: _Edge, size: int) -> Edge:
    scales, offsets = np.array([stored.scales, stored.offsets])
    if size % (stored.run * len(scales)) or not scales.astype(np.float32).all():
        raise ValueError("an edge is out of range")
    return Edge.of(scales, offsets, stored.run)
