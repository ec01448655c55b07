"""Turns a graph whose only state is delay lines into a network over a window.

Given a longer input, the same ops compute the rows that the lines held. So the lines go, and each
tensor grows by the older rows that later ops look back on.
"""

import contextlib
import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wp_graph.builder import Builder, float_tensor
from wp_graph.executor import run
from wp_graph.graph import Graph, Operator, Shape, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.moves import Crop

_VIEWS = ("RESHAPE", "DELAY")
_STRIDES = {-3: "StrideH", -2: "StrideW"}  # by axis


class _Time(NamedTuple):
    """How a tensor follows time."""

    axis: int  # from the end
    rows: int  # in one call


def over_a_window(graph: Graph) -> Graph:
    """Or else `graph`, if it has another state, or an op that does not slide along time."""
    kinds = {op.kind for op in graph.operators}
    if len(graph.inputs) == 1 and "RECURRENT" not in kinds:
        with contextlib.suppress(ValueError):
            return _Unroller(graph).window()
    return graph


class _Unroller(Builder):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph, [x] = graph, graph.inputs
        self._time = {x: _Time(1 - len(x.shape), x.frames)}
        for op in graph.operators:
            self._time[op.output] = _time_after(op, self._time[op.source])
        self._older: Counter[Tensor] = Counter()  # rows, before those of one call
        for op in reversed(graph.operators):
            self._older |= Counter(dict.fromkeys(op.sources, self._looked_back(op)))
        self._made = {x: float_tensor(x.name, (x.frames + self._older[x], *x.shape[2:]))}

    def window(self) -> Graph:
        """Raises ValueError unless each op ends with the values that it has in the last call."""
        graph, [x], [frames] = self._graph, self._graph.inputs, self._made.values()
        for op in graph.operators:
            self._made[op.output] = self._grown(op)
        outputs = [self._newest(y, self._time[y].axis, 0) for y in graph.outputs]
        window = replace(graph, inputs=[frames], operators=self.operators, outputs=outputs)
        calls = np.random.default_rng(0).normal(size=(frames.size // x.size + 1, x.size))
        theirs = run(replace(graph, outputs=[*self._made]), [calls])
        last = calls.reshape(1, -1)[:, -frames.size :]
        ours = run(replace(window, outputs=[*self._made.values()]), [last])
        for own, other in zip(ours, (each[-1].ravel() for each in theirs), strict=True):
            if np.abs(own.flat[-other.size :] - other).max() > 1e-3 * np.abs(other).max() + 1e-5:
                raise ValueError("an op does not slide along time")
        return window

    def _looked_back(self, op: Operator) -> int:
        """The older rows that it reads."""
        given, older = self._time[op.source], self._older[op.output]
        if op.kind == "DELAY":
            return older + self._time[op.output].rows - given.rows
        return older * op.options.get(_STRIDES.get(given.axis, ""), 1)

    def _grown(self, op: Operator) -> Tensor:
        axis, older = self._time[op.source].axis, self._looked_back(op)
        inputs = [self._newest(x, axis, older) if x in op.sources else x for x in op.inputs]
        shape = _longer(op.output.shape, self._time[op.output].axis, self._older[op.output])
        op = replace(op, inputs=inputs, output=replace(op.output, shape=shape))
        if op.kind in _VIEWS:
            op.kind, op.options = "RESHAPE", {}
        elif older and op.kind == "STRIDED_SLICE":
            begin, end, step = Crop().settings(op, len(shape) - op.inputs[1].size)
            op.inputs[1:] = (
                Tensor.constant("", s) for s in (begin, _longer(end, axis, older), step)
            )
        elif older and op.kind == "FULLY_CONNECTED":
            op.options = op.options | {"KeepNumDims": True}
        elif len(shape) == 3 and op.options.get("Axis") == 1 and older:  # it had a vector
            op.options = op.options | {"Axis": -1}
        if KINDS[op.kind].shape(op) != shape:
            raise ValueError("an op does not slide along time")
        self.operators.append(op)
        return op.output

    def _newest(self, x: Tensor, axis: int, older: int) -> Tensor:
        """The rows of the last call, after so many older ones along `axis`."""
        y, shape = self._made[x], _longer(x.shape, axis, older)
        if y.size > math.prod(shape):
            spans = [*map(range, y.sample_shape)]
            spans[self._time[x].axis] = spans[self._time[x].axis][self._older[x] - older :]
            self.layer = self.name = f"newest{len(self.operators)}"
            y = self.sliced(y, spans)
        self.layer = self.name = f"rows{len(self.operators)}"
        return y if y.shape == shape else self.add("RESHAPE", [y], shape)


def _time_after(op: Operator, given: _Time) -> _Time:
    shape = op.output.shape
    if op.kind not in _VIEWS and len(shape) == len(op.source.shape):
        return _Time(given.axis, shape[given.axis])
    rows = given.rows * op.output.size // op.source.size
    axes = (axis for axis in range(1 - len(shape), -1) if math.prod(shape[: axis + 1]) == rows)
    return _Time(next(axes, -2), rows)


def _longer(shape: Shape, axis: int, rows: int) -> Shape:
    """A vector becomes a sequence."""
    sizes = [1, *shape] if rows and len(shape) == 2 else [*shape]
    sizes[axis] += rows
    return tuple(sizes)
