"""What a .tflite says beside its graph: its task, classes, edges, front end and options."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.edges import Edge
from wp_common.streams import MAX_HOP
from wp_common.task import Task
from wp_graph.audio.front_end import FrontEnd
from wp_graph.audio.settings import AudioSettings
from wp_graph.counts import checked_raw_scale
from wp_graph.graph import Graph, Remembered
from wp_graph.meanings import implied_task, name_channels, name_classes, suits, task_of

NAME, VERSION = "weight_pools", 4
_OF_VERSION_3 = {"audio", "channels", "channels_first", "hop", "raw_scale"}


def encode_metadata(graph: Graph) -> bytes:
    """Empty where the graph says it all."""
    task, ends = task_of(graph), {"inputs": graph.inputs, "outputs": graph.outputs}
    stored: dict[str, Any] = {
        side: [t.edge and _stored_edge(t.edge) for t in tensors]
        for side, tensors in ends.items()
        if any(tensor.edge for tensor in tensors)
    }
    is_in_doubt = len(graph.outputs) > 1 and task.labelled is not None
    is_fed_otherwise = task.resizing or task.channels_first
    if is_in_doubt or is_fed_otherwise or task.meanings != implied_task(graph).meanings:
        stored["task"] = task.as_dict()
    if graph.remembered.ram:
        stored["ram"] = int(graph.remembered.ram)
    if graph.remembered.optimize:
        stored["optimize"] = graph.remembered.optimize
    if graph.class_names:
        stored["classes"] = list(graph.class_names)
    if graph.hop:
        stored["hop"] = int(graph.hop)
    if front := graph.front_end:
        stored["audio"] = dataclasses.asdict(front)
    if graph.channel_names:
        stored["channels"] = graph.channel_names
    if graph.raw_scale:
        stored["raw_scale"] = graph.raw_scale
    # The oldest version that holds it, so that earlier releases read all that they can.
    has_runs = any(t.edge and t.edge.run > 1 for t in (*graph.inputs, *graph.outputs))
    version = 3 if _OF_VERSION_3 & {*stored, *stored.get("task", ())} else 2 if has_runs else 1
    version = 4 if "optimize" in stored else version
    text = json.dumps({"version": version, **stored}, separators=(",", ":"))
    return text.encode() if stored else b""


def _stored_edge(edge: Edge) -> dict[str, Any]:
    return {"scales": edge.scales, "offsets": edge.offsets} | (
        {"run": edge.run} if edge.run > 1 else {}
    )


def apply_metadata(content: bytes, graph: Graph) -> None:
    stored = json.loads(content)
    if stored["version"] > VERSION:
        raise WeightPoolError(
            f"The file has metadata of format {stored['version']}, and this release reads up to "
            f"{VERSION}; upgrade weight-pools."
        )
    if "task" in stored:
        graph.task = Task.from_dict(stored["task"])
        if len(graph.task.meanings) != len(graph.outputs):
            raise ValueError("the metadata is of other outputs")
        if not suits(graph, graph.task.channels_first):
            raise ValueError("the channels-first tensors are of another model")
    if "classes" in stored:
        try:
            name_classes(graph, stored["classes"])
        except WeightPoolError:
            raise ValueError("the class names are of another model") from None
    ram, optimize = graph.remembered = Remembered(stored.get("ram"), stored.get("optimize"))
    if "ram" in stored and not (isinstance(ram, int) and ram > 0):
        raise ValueError("the bound on RAM is out of range")
    if "optimize" in stored and optimize != "size":
        raise ValueError("what it is optimized for is out of range")
    graph.hop = stored.get("hop")
    if "hop" in stored and not (type(graph.hop) is int and 0 < graph.hop <= MAX_HOP):
        raise ValueError("the hop is out of range")
    for side, tensors in (("inputs", graph.inputs), ("outputs", graph.outputs)):
        for tensor, edge in zip(tensors, stored.get(side, [None] * len(tensors)), strict=True):
            tensor.edge = edge and _checked_edge(edge, tensor.size)
    try:
        name_channels(graph, stored.get("channels", ()))
        if "audio" in stored:
            graph.inputs[0].front_end = _checked_front_end(stored["audio"], graph)
        graph.raw_scale = checked_raw_scale(graph, stored.get("raw_scale"))
    except WeightPoolError:
        raise ValueError("the channels, the front end or the raw scale are out of range") from None


def _checked_front_end(stored: dict[str, Any], graph: Graph) -> FrontEnd:
    settings, [x] = AudioSettings(**stored["settings"]), graph.inputs
    scales, offsets = (tuple(map(float, stored[key])) for key in ("scales", "offsets"))
    front = FrontEnd(settings, stored["samples"], scales, offsets)
    fits = type(front.samples) is int and front.shape == x.shape and not x.edge
    if not (
        fits
        and len(scales) == len(offsets) == settings.features
        and np.isfinite([scales, offsets]).all()
    ):
        raise ValueError("the front end is of another input")
    return front


def _checked_edge(stored: dict[str, Any], size: int) -> Edge:
    scales, offsets, run = stored["scales"], stored["offsets"], stored.get("run", 1)
    largest = float(np.finfo(np.float32).max)
    fits = len(scales) == len(offsets) and type(run) is int and run > 0
    fits = fits and size % (run * len(scales)) == 0
    is_finite = all(math.fabs(number) <= largest for number in (*scales, *offsets))
    if not (fits and is_finite and np.array(scales, np.float32).all()):
        raise ValueError("an edge is out of range")
    return Edge.of(np.array(scales), np.array(offsets), run)
