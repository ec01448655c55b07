"""What a .tflite says beside its graph: its task and classes, its edges and its bound on RAM."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.edges import Edge
from wp_common.task import ANSWERS, UNKNOWN, Task
from wp_convert.format.graph import Graph, Tensor

NAME, VERSION = b"weight_pools", 1


def heads_of(graph: Graph) -> list[str]:
    makers = {op.output: op for op in graph.operators}

    def head(tensor: Tensor) -> str:
        op = makers.get(tensor)
        while op and op.kind == "RESHAPE" and op.inputs:
            source = op.inputs[0]
            is_same = source.shape[-1:] == tensor.shape[-1:] and source.scales == tensor.scales
            op = makers.get(source) if is_same and op.output is not source else None
        return {"SOFTMAX": "softmax", "LOGISTIC": "sigmoid"}.get(op.kind, "") if op else ""

    return [head(tensor) for tensor in graph.outputs]


def task_of(graph: Graph) -> Task:
    return graph.task or _implied_task(graph)


def class_output(graph: Graph) -> int | None:
    """The number of the output that gives each sample one class, if there is such a one."""
    task = task_of(graph)
    for number in sorted(range(len(graph.outputs)), key=lambda n: n != task.labelled):
        tensor, meaning = graph.outputs[number], task.meanings[number]
        may_be_scores = meaning == UNKNOWN and len(graph.outputs) == 1 and tensor.size > 1
        if tensor.shape[-1:] == (tensor.size,) and (meaning in ANSWERS or may_be_scores):
            return number
    return None


def class_count(graph: Graph) -> int:
    number = class_output(graph)
    return 0 if number is None else max(graph.outputs[number].size, 2)


def class_names_of(graph: Graph) -> tuple[str, ...]:
    return graph.class_names or tuple(map(str, range(class_count(graph))))


def name_classes(graph: Graph, names: Sequence[str]) -> None:
    if isinstance(names, str) or not all(isinstance(n, str) and n.isprintable() for n in names):
        raise WeightPoolError("The class names are not all printable text; give a list of such.")
    if len(names) != (count := class_count(graph)):
        raise WeightPoolError(
            f"There are {len(names)} class names, but the model has {count or 'no'} classes; "
            f"{'give one for each' if count else 'leave them out'}."
        )
    graph.class_names = tuple(names)


def encode_metadata(graph: Graph) -> bytes:
    """Empty where the graph says it all."""
    task, ends = task_of(graph), {"inputs": graph.inputs, "outputs": graph.outputs}
    stored: dict[str, Any] = {
        side: [t.edge and {"scales": t.edge.scales, "offsets": t.edge.offsets} for t in tensors]
        for side, tensors in ends.items()
        if any(tensor.edge for tensor in tensors)
    }
    is_in_doubt = len(graph.outputs) > 1 and task.labelled is not None
    if is_in_doubt or task.meanings != _implied_task(graph).meanings:
        stored["task"] = task.as_dict()
    if graph.ram_limit:
        stored["ram"] = int(graph.ram_limit)
    if graph.class_names:
        stored["classes"] = list(graph.class_names)
    text = json.dumps({"version": VERSION, **stored}, separators=(",", ":"))
    return text.encode() if stored else b""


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
    if "classes" in stored:
        try:
            name_classes(graph, stored["classes"])
        except WeightPoolError:
            raise ValueError("the class names are of another model") from None
    graph.ram_limit = stored.get("ram")
    if "ram" in stored and not (isinstance(graph.ram_limit, int) and graph.ram_limit > 0):
        raise ValueError("the bound on RAM is out of range")
    for side, tensors in (("inputs", graph.inputs), ("outputs", graph.outputs)):
        for tensor, edge in zip(tensors, stored.get(side, [None] * len(tensors)), strict=True):
            tensor.edge = edge and _checked_edge(edge["scales"], edge["offsets"], tensor.size)


def _checked_edge(scales: list[float], offsets: list[float], size: int) -> Edge:
    largest = float(np.finfo(np.float32).max)
    fits = len(scales) == len(offsets) and size % len(scales) == 0
    is_finite = all(math.fabs(number) <= largest for number in (*scales, *offsets))
    if not (fits and is_finite and np.array(scales, np.float32).all()):
        raise ValueError("an edge is out of range")
    return Edge.of(np.array(scales), np.array(offsets))


def _implied_task(graph: Graph) -> Task:
    return Task.implied(heads_of(graph), [tensor.shape or (1,) for tensor in graph.outputs])
