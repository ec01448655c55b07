"""Turns a graph whose only state is delay lines into a network over a window.

Given a longer input, the same ops compute the rows that the lines held. So the lines go, and each
tensor grows by the older rows that later ops look back on.
"""

import contextlib
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from wp_graph.builder import Builder, float_tensor
from wp_graph.executor import run
from wp_graph.graph import Graph, Operator, Shape, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.moves import Crop
from wp_graph.recurrence.closing import agree, name_layers

_VIEWS = ("RESHAPE", "DELAY")
_STRIDES = {-3: "StrideH", -2: "StrideW"}  # by axis
_FOR_SEQUENCES = {"FULLY_CONNECTED": {"KeepNumDims": 1}, "CONCATENATION": {"Axis": -1}}


def over_a_window(graph: Graph) -> Graph:
    """Or else `graph`, if it has another state, or an op that does not slide along time."""
    if len(graph.inputs) == 1 and all(op.kind != "RECURRENT" for op in graph.operators):
        with contextlib.suppress(ValueError):
            return _Unroller(graph).window()
    return graph


class _Unroller(Builder):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self._graph, [x] = graph, graph.inputs
        self._axes = {x: 1 - len(x.shape)}  # of time, counted from the end
        self._rows = {x: x.frames}  # in one call
        for op in graph.operators:
            self._axes[op.output], self._rows[op.output] = self._time_after(op)
        self._older: Counter[Tensor] = Counter()  # rows, before those
        for op in reversed(graph.operators):
            self._older |= Counter(dict.fromkeys(op.sources, self._looked_back(op)))
        self._made = {x: float_tensor(x.name, (x.frames + self._older[x], *x.shape[2:]))}

    def window(self) -> Graph:
        """Raises ValueError unless each op ends with the values that it has in the last call."""
        graph, [x], [frames] = self._graph, self._graph.inputs, self._made.values()
        for op in graph.operators:
            self._made[op.output] = self._grown(op)
        outputs = [self._newest(y, self._axes[y], 0) for y in graph.outputs]
        window = replace(graph, inputs=[frames], operators=self.operators, outputs=outputs)
        name_layers(window)
        calls = np.random.default_rng(0).normal(size=(frames.size // x.size + 1, x.size))
        theirs = [y[-1].ravel() for y in run(replace(graph, outputs=[*self._made]), [calls])]
        last = calls.reshape(1, -1)[:, -frames.size :]
        ours = run(replace(window, outputs=[*self._made.values()]), [last])
        if not all(agree(a.flat[-b.size :], b) for a, b in zip(ours, theirs, strict=True)):
            raise ValueError("an op does not slide along time")
        return window

    def _time_after(self, op: Operator) -> tuple[int, int]:
        x, shape = op.source, op.output.shape
        if op.kind not in _VIEWS and len(shape) == len(x.shape):
            return self._axes[x], shape[self._axes[x]]
        rows = self._rows[x] * op.output.size // x.size
        axes = (axis for axis in range(1 - len(shape), -1) if math.prod(shape[: axis + 1]) == rows)
        return next(axes, -2), rows

    def _looked_back(self, op: Operator) -> int:
        """The older rows that it reads."""
        x, y = op.source, op.output
        if op.kind == "DELAY":
            return self._older[y] + self._rows[y] - self._rows[x]
        return self._older[y] * op.options.get(_STRIDES.get(self._axes[x], ""), 1)

    def _grown(self, op: Operator) -> Tensor:
        y, axis, older = op.output, self._axes[op.source], self._looked_back(op)
        inputs = [self._newest(x, axis, older) if x in op.sources else x for x in op.inputs]
        shape = _longer(y.shape, self._axes[y], self._older[y])
        op = replace(op, inputs=inputs, output=replace(y, shape=shape))
        if op.kind in _VIEWS:
            op.kind, op.options = "RESHAPE", {}
        elif op.kind == "STRIDED_SLICE":
            begin, end, step = Crop().settings(op, len(shape) - len(y.shape))
            op.inputs[1:] = (
                Tensor.constant("", s) for s in (begin, _longer(end, axis, older), step)
            )
        elif len(shape) > len(y.shape):
            op.options = op.options | _FOR_SEQUENCES.get(op.kind, {})
        if KINDS[op.kind].shape(op) != shape:
            raise ValueError("an op does not slide along time")
        self.operators.append(op)
        return op.output

    def _newest(self, x: Tensor, axis: int, older: int) -> Tensor:
        """The rows of the last call, after so many older ones along `axis`."""
        y, shape = self._made[x], _longer(x.shape, axis, older)
        if spare := self._older[x] - older:
            spans = [*map(range, y.sample_shape)]
            spans[self._axes[x]] = spans[self._axes[x]][spare:]
            y = self.sliced(y, spans)
        return y if y.shape == shape else self.add("RESHAPE", [y], shape)


def _longer(shape: Shape, axis: int, rows: int) -> Shape:
    """A vector becomes a sequence."""
    sizes = [1, *shape] if rows and len(shape) == 2 else [*shape]
    sizes[axis] += rows
    return tuple(sizes)
