"""Reads a streaming file, which keeps its last frames in variables, as a network over a window.

Such a file puts what a variable holds before a layer's new rows, and stores the last rows again.
Given a longer input, the same layers compute those older rows themselves. So the variables go, and
each tensor grows by the rows that later layers look back on.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_graph.formats.tflite.constants import RESHAPES
from wp_graph.graph import Graph, Operator, Shape, Tensor

_OF_VARIABLES = ("CALL_ONCE", "VAR_HANDLE", "READ_VARIABLE", "ASSIGN_VARIABLE")


class TimeAxis(NamedTuple):
    """How a tensor of the file follows time."""

    axis: int
    shape: Shape  # in one call
    new: int  # the rows by which each call moves it on

    @property
    def length(self) -> int:
        return self.shape[self.axis]

    def shape_with(self, count: int) -> Shape:
        return (*self.shape[: self.axis], count, *self.shape[self.axis + 1 :])


def has_variables(graph: Graph) -> bool:
    return any(op.kind in _OF_VARIABLES for op in graph.operators)


def remove_delay_lines(graph: Graph) -> dict[Tensor, TimeAxis]:
    """Changes `graph` and its tensors in place. The import checks the result against LiteRT."""
    if len(graph.inputs) > 1 or len(graph.inputs[0].shape) < 3:
        raise _refusal(graph, next(op for op in graph.operators if op.kind in _OF_VARIABLES))
    [x] = graph.inputs
    graph.hop, rows = x.shape[1], {x: TimeAxis(1, x.shape, x.shape[1])}
    ops, sources = _without_variables(graph, rows)
    lengths, reads = dict[Tensor, int](), dict[Operator, dict[Tensor, Shape]]()
    for op in reversed(ops):
        more = max((lengths[y] - rows[y].length for y in op.outputs if y in lengths), default=0)
        lengths |= {y: rows[y].length + more for y in op.outputs if y in rows}
        given = [each for each in op.inputs if each in rows]
        reads[op] = {}
        for each in given:
            own = rows[each]._replace(axis=rows[given[0]].axis) if more else rows[each]
            count, source = own.length + more * _stride(op, own.axis), sources.get(each, each)
            reads[op][each] = own.shape_with(count)
            lengths[source] = max(lengths.get(source, rows[source].length), count)
    for tensor, count in lengths.items():
        tensor.shape, tensor.free_axes = rows[tensor].shape_with(count), ()
    graph.operators = []
    for op in ops:
        taken = {
            each: _last_rows(graph, sources.get(each, each), rows, shape)
            for each, shape in reads[op].items()
        }
        op.inputs = [taken.get(each, each) for each in op.inputs]
        if op.kind in RESHAPES and op.output in rows:
            op.kind, op.inputs[1:] = "RESHAPE", [Tensor.constant("", op.output.shape)]
        graph.operators.append(op)
    return rows


def _without_variables(
    graph: Graph, rows: dict[Tensor, TimeAxis]
) -> tuple[list[Operator], dict[Tensor, Tensor]]:
    """The other ops, and for each tensor of a delay line the one whose last rows it holds."""
    names = {op.output: op.options.get("SharedName") for op in graph.operators}
    kept = {op.output: names[op.inputs[0]] for op in graph.operators if op.kind == "READ_VARIABLE"}
    ops, sources, lines = list[Operator](), dict[Tensor, Tensor](), dict[object, Tensor]()
    for op in (op for op in graph.operators if op.kind not in _OF_VARIABLES):
        x, y = op.inputs[0], op.output
        if op.kind == "CONCATENATION" and x in kept and op.inputs[1:] == [op.inputs[-1]]:
            if (new := op.inputs[1]) not in rows:
                raise _refusal(graph, op)
            rows[y] = TimeAxis(op.options["Axis"] % len(y.shape), y.shape, rows[new].new)
            sources[y] = lines[kept[x]] = sources.get(new, new)
        elif any(each in kept for each in op.inputs):
            raise _refusal(graph, op)
        elif "SLICE" in op.kind and x in sources and _has_fewer_rows(y, rows[x]):
            rows[y], sources[y] = rows[x]._replace(shape=y.shape), sources[x]
        else:
            ops.append(op)
            if given := [each for each in op.inputs if each in rows]:
                rows |= {y: own for y in op.outputs if (own := _rows_of(op, rows[given[0]], y))}
    for op in (op for op in graph.operators if op.kind == "ASSIGN_VARIABLE"):
        handle, stored = op.inputs
        if lines.pop(names[handle], None) is not sources.get(stored, stored):
            raise _refusal(graph, op)
    if lines or not sources.keys().isdisjoint(graph.outputs):
        raise _refusal(graph, next(op for op in graph.operators if op.kind in _OF_VARIABLES))
    return ops, sources


def _has_fewer_rows(y: Tensor, rows: TimeAxis) -> bool:
    return len(y.shape) == len(rows.shape) and y.shape == rows.shape_with(y.shape[rows.axis])


def _stride(op: Operator, axis: int) -> int:
    return op.options.get("StrideH" if axis == 1 else "StrideW", 1)


def _rows_of(op: Operator, given: TimeAxis, y: Tensor) -> TimeAxis | None:
    """None if its axis of time is gone, as after a flattening."""
    if op.kind in (*RESHAPES, "FULLY_CONNECTED"):
        axes = [
            axis
            for axis in range(len(y.shape) > 2, len(y.shape) - 1)
            if y.shape[axis] == math.prod(y.shape[: axis + 1]) == given.length
        ]
        return TimeAxis(axes[0], y.shape, given.new) if axes else None
    if len(y.shape) != len(given.shape):
        return None
    return TimeAxis(given.axis, y.shape, max(given.new // _stride(op, given.axis), 1))


def _last_rows(graph: Graph, x: Tensor, rows: dict[Tensor, TimeAxis], shape: Shape) -> Tensor:
    """In that shape, by way of ops that the file does not have."""

    def added(kind: str, sizes: Shape, *settings: Shape) -> Tensor:
        y, constants = replace(x, shape=sizes, index=-1), [Tensor.constant("", s) for s in settings]
        graph.operators.append(Operator(kind, [x, *constants], y))
        return y

    own = rows[x]
    if (sizes := own.shape_with(x.shape[own.axis] * math.prod(shape) // x.size)) != x.shape:
        x = added("SLICE", sizes, tuple(np.subtract(x.shape, sizes)), sizes)
    return x if x.shape == shape else added("RESHAPE", shape, shape)


def _refusal(graph: Graph, op: Operator) -> WeightPoolError:
    return WeightPoolError(
        f"Op {graph.operators.index(op)} ({op.kind}) cannot be converted: it keeps state in a "
        "variable that is no delay line; give the Keras model that the file was made from."
    )


def in_calls(windows: np.ndarray, hop: int) -> np.ndarray:
    """[window, 1, frame, ...] as the inputs of one call after another."""
    padding = [(-windows.shape[2] % hop * (axis == 2), 0) for axis in range(windows.ndim)]
    return np.pad(windows, padding).reshape(-1, 1, hop, *windows.shape[3:])


def of_windows(calls: np.ndarray, count: int, tensor: Tensor, rows: TimeAxis | None) -> np.ndarray:
    """What a tensor is for each of `count` windows, from what it was in each of those calls."""
    calls = calls.reshape(count, -1, *calls.shape[1:])
    if not rows:
        return calls[:, -1]
    lines = calls.reshape(*calls.shape[:2], rows.length, -1)
    older = lines[:, :-1, : rows.new].reshape(count, -1, lines.shape[3])
    whole = np.concatenate([older, lines[:, -1]], axis=1)
    return whole[:, -tensor.shape[rows.axis] :].reshape(count, *tensor.shape)
