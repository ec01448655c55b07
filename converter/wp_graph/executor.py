"""Runs a graph: in float, or in integers that give the very bytes of TFLM."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS

Arrays = list[np.ndarray]  # each with the samples along its first axis
Tensors = dict[Tensor, np.ndarray]
_CHUNK_VALUES = 1 << 18  # of the largest tensor, so that the work stays in the cache
_MAX_CHUNK_VALUES = 1 << 22


def run(graph: Graph, inputs: Sequence[np.ndarray]) -> Arrays:
    """Each output, from an array for each input. Both are as the graph holds them.

    A stateful graph starts from zeros, and takes the samples in order.
    """
    functions = {op: prepared(op) for op in graph.operators}
    results = [np.empty((len(inputs[0]), *t.sample_shape), t.dtype) for t in graph.outputs]
    for rows in _chunks(len(inputs[0]), graph.activations(), graph.operators):
        tensors = fed(graph, [x[rows] for x in inputs])
        made = walk(graph, tensors, lambda op, given: functions[op](given))
        for result, values in zip(results, made, strict=True):
            result[rows] = values.reshape(result[rows].shape)
    return results


def predict(graph: Graph, x: Sequence[np.ndarray]) -> Arrays:
    """The same in the model's own units, on both sides."""
    inputs = [tensor.quantized(each) for tensor, each in zip(graph.inputs, x, strict=True)]
    return [t.dequantized(y) for t, y in zip(graph.outputs, run(graph, inputs), strict=True)]


def run_operator(op: Operator, operands: Arrays) -> np.ndarray:
    """For passes that take all their samples through one op at a time."""
    function, count = prepared(op), len(operands[0])
    result = np.empty((count, *op.output.shape), op.output.dtype)
    for rows in _chunks(count, [op.source, op.output], [op]):
        result[rows] = function([x[rows] for x in operands])
    return result


def fed(graph: Graph, inputs: Sequence[np.ndarray]) -> Tensors:
    pairs = zip(graph.inputs, inputs, strict=True)
    return {t: np.asarray(x, t.dtype).reshape(-1, *t.shape) for t, x in pairs}


def walk(
    graph: Graph, tensors: Tensors, step: Callable[[Operator, Arrays], np.ndarray] = run_operator
) -> Arrays:
    """Takes the inputs in `tensors` through `step(op, operands)`, and returns the outputs.

    `tensors` holds just those that are still needed, so a step may look at them.
    """
    count = len(next(iter(tensors.values())))
    last_readers = {x: op for op in graph.operators for x in op.inputs}
    for op in graph.operators:
        operands = [
            tensors[x] if x.data is None else np.broadcast_to(x.data, (count, *x.shape))
            for x in KINDS[op.kind].operands(op)
        ]
        tensors[op.output] = step(op, operands)
        for x in op.inputs:
            if last_readers[x] is op and x not in graph.outputs:
                tensors.pop(x, None)
    return [tensors[tensor] for tensor in graph.outputs]


def prepared(op: Operator) -> Callable[[Arrays], np.ndarray]:
    """All that does not depend on the samples is worked out here, once."""
    kind, limits = KINDS[op.kind], op.output_limits
    function = kind.in_float(op) if op.output.is_float else kind.in_integers(op)

    def step(operands: Arrays) -> np.ndarray:
        with np.errstate(all="ignore"):  # calibration names a tensor that is not finite
            y = function(*operands)
            if limits:
                y = np.clip(y, *np.array(limits, np.float32))
        return y.reshape(len(y), *op.output.shape)

    return step


def require_runnable(op: Operator) -> None:
    """For an int8 op from a file. Raises ValueError or the like if it is unsound."""
    kind = KINDS[op.kind]
    if any(x.dtype != "int8" or len(x.scales) != 1 for x in (*kind.operands(op), op.output)):
        raise ValueError(f"layer '{op.name}' is not int8")
    if math.prod(kind.shape(op)) != op.output.size:
        raise ValueError(f"the shapes of layer '{op.name}' disagree")


def _chunks(count: int, tensors: list[Tensor], ops: list[Operator]) -> list[slice]:
    largest = max(tensor.size for tensor in tensors)
    least = max((KINDS[op.kind].least_chunk for op in ops), default=1)
    size = max(_CHUNK_VALUES // largest, min(least, _MAX_CHUNK_VALUES // largest), 1)
    return [slice(first, first + size) for first in range(0, count, size)]
