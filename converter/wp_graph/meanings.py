"""What the outputs of a graph mean, and the names of its classes."""

import math

import numpy as np

from wp_common.anomalies import CLASS_NAMES
from wp_common.layouts import ChannelsFirst, described_order
from wp_common.task import ANOMALY, ANSWERS, UNKNOWN, Task
from wp_graph.graph import Graph, Tensor
from wp_graph.misses import misses_behind
from wp_graph.operators import KINDS

_PASS_ON = ("QUANTIZE", "DEQUANTIZE", "CLIP")


def heads_of(graph: Graph) -> list[str]:
    """For each output, the `head` of the last op that does more than hand its values on."""
    heads: dict[Tensor, str] = {}
    for op in (op for op in graph.operators if op.inputs):
        x, y = op.source, op.output
        is_same = x.shape[-1:] == y.shape[-1:] and x.scales == y.scales
        if op.kind in _PASS_ON or (is_same and op.kind in ("RESHAPE", "SQUEEZE")):
            heads[y] = heads.get(x, "")
        elif op.kind in KINDS:
            heads[y] = KINDS[op.kind].head
    return [heads.get(tensor, "") for tensor in graph.outputs]


def implied_task(graph: Graph) -> Task:
    task = Task.implied(heads_of(graph), [tensor.shape or (1,) for tensor in graph.outputs])
    for number, output in enumerate(graph.outputs):
        if (misses := misses_behind(graph, output)) and misses.score:
            return Task((*task.meanings[:number], ANOMALY, *task.meanings[number + 1 :]))
    return task


def task_of(graph: Graph) -> Task:
    return graph.task or implied_task(graph)


def suits(graph: Graph, layout: ChannelsFirst) -> bool:
    return all(
        number < len(tensors) and len(tensors[number].sample_shape) in (2, 3)
        for tensors, numbers in zip((graph.inputs, graph.outputs), layout, strict=True)
        for number in numbers
    )


def turned_ends(graph: Graph) -> list[str]:
    """A sentence for each input and output whose channels came first in the given model."""
    sides = ("takes input", graph.inputs), ("gives output", graph.outputs)
    return [
        f"The device {side} {number} {described_order(tensors[number].sample_shape)}."
        for (side, tensors), numbers in zip(sides, task_of(graph).channels_first, strict=True)
        for number in numbers
    ]


def anomaly_output(graph: Graph) -> int | None:
    meanings = task_of(graph).meanings
    return meanings.index(ANOMALY) if ANOMALY in meanings else None


def score_ceiling(graph: Graph) -> float | None:
    """An int8 graph's anomaly score, if every miss is at an end of its range."""
    y = next((y for y in graph.outputs if y.score), None)
    return float(y.dequantized(np.repeat([[-128], [127]], y.size, axis=1)).max()) if y else None


def class_output(graph: Graph) -> int | None:
    """The number of the output that gives each sample one class, if there is such a one."""
    task = task_of(graph)
    for number in sorted(range(len(graph.outputs)), key=lambda n: n != task.labelled):
        tensor, meaning = graph.outputs[number], task.meanings[number]
        may_be_scores = meaning == UNKNOWN and len(graph.outputs) == 1 and tensor.size > 1
        if tensor.shape[-1:] == (tensor.size,) and (meaning in ANSWERS or may_be_scores):
            return number
    return anomaly_output(graph)


def probability_output(graph: Graph) -> int | None:
    """The same, if it is a softmax or a sigmoid in int8, whose codes count 256ths from 0."""
    if (number := class_output(graph)) is None:
        return None
    y = graph.outputs[number]
    is_in_256ths = (y.scales, y.zero_points, y.edge) == ((1 / 256,), (-128,), None)
    return number if is_in_256ths and heads_of(graph)[number] in ("softmax", "sigmoid") else None


def class_count(graph: Graph) -> int:
    number = class_output(graph)
    return 0 if number is None else max(math.prod(graph.outputs[number].read_shape), 2)


def class_names_of(graph: Graph) -> tuple[str, ...]:
    is_of_score = (number := anomaly_output(graph)) is not None and number == class_output(graph)
    numbers = tuple(map(str, range(class_count(graph))))
    return graph.input_record.class_names or (CLASS_NAMES if is_of_score else numbers)
