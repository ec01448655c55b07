"""Helps to write one op as several builtin ones, and to know them again."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.graph import Graph, Operator, Shape, Tensor

# By default LiteRT takes a shortcut for powers of two, which aborts if it must broadcast.
ANY_SCALES = {"PotScaleInt16": False}
_UNCOMPARED = ("SharedName", "PotScaleInt16")  # the writer chooses one, and TFLM ignores the other


def on_grid(shape: Shape, dtype: str, scale: float, zero_point: int = 0) -> Tensor:
    return Tensor("", shape, dtype, (float(np.float32(scale)),), (zero_point,))


def like(x: Tensor, shape: Shape = ()) -> Tensor:
    return Tensor("", shape or x.shape, x.dtype, x.scales, x.zero_points)


class StoredForm:
    """Each method adds an op, and returns its output."""

    def __init__(self) -> None:
        self.ops: list[Operator] = []

    def emit(self, kind: str, inputs: Sequence[Any], output: Tensor, **options: Any) -> Tensor:
        tensors = [x if isinstance(x, Tensor) else Tensor.constant("", x) for x in inputs]
        self.ops.append(Operator(kind, tensors, output, options))
        return output

    def read_as(self, x: Tensor, output: Tensor) -> Tensor:
        """The same bytes, in another shape or on another grid."""
        return self.emit("RESHAPE", [x, output.shape], output)

    def transposed(self, x: Tensor, order: Shape) -> Tensor:
        return self.emit("TRANSPOSE", [x, order], like(x, tuple(x.shape[axis] for axis in order)))

    def cast(self, x: Tensor, dtype: str) -> Tensor:
        return self.emit("CAST", [x], Tensor("", x.shape, dtype))

    def dot_products(self, a: Tensor, b: Tensor, scale: float) -> Tensor:
        """Of each row of `a` with each row of `b`, in int16."""
        output = on_grid((*a.shape[:-1], b.shape[-2]), "int16", scale)
        return self.emit("BATCH_MATMUL", [a, b], output, AdjY=True)


def starts_with(ops: Sequence[Operator], form: list[Operator]) -> bool:
    return _outline(Graph([], form, [])) == _outline(Graph([], [*ops[: len(form)]], []))


def _outline(graph: Graph) -> Any:
    """All that its results depend on, as plain values. Options at zero are the schema's default."""
    numbers = {tensor: number for number, tensor in enumerate(graph.tensors())}
    tensors = [
        (t.shape, t.dtype, t.scales, t.zero_points, t.data is not None and t.data.tobytes())
        for t in numbers
    ]
    ops = [
        (
            op.kind,
            [numbers[tensor] for tensor in (*op.inputs, *op.outputs)],
            {key: value for key, value in op.options.items() if value and key not in _UNCOMPARED},
            [*map(_outline, op.subgraphs)],
        )
        for op in graph.operators
    ]
    return tensors, ops, [numbers[tensor] for tensor in graph.outputs]
