"""The magnitude of a spectrum. Its squares would leave int8 no steps for the quiet bins."""

from collections.abc import Sequence

import numpy as np

from wp_graph.graph import Operator, Shape, Tensor
from wp_graph.operators.arithmetic import Binary
from wp_graph.operators.definition import Int8Builder, defines
from wp_graph.quantization import grid_of
from wp_graph.stored_forms import StoredForm, starts_with


@defines("MAGNITUDE")
class Magnitude(Binary):
    """sqrt(a * a + b * b). In int8 all three have one scale, and the output starts at zero."""

    def shape(self, op: Operator) -> Shape:
        (a, b), y = op.inputs, op.output
        is_alike = (a.shape, a.scales, a.zero_points) == (b.shape, b.scales, b.zero_points)
        if not is_alike or (y.scales, y.zero_points) != (a.scales, (-128,)):
            raise ValueError("its shapes or its scales disagree")
        return a.shape

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.hypot(a, b)

    def steps(self, a: np.ndarray, b: np.ndarray, op: Operator) -> np.ndarray:
        return np.rint(np.hypot(a, b)).astype(np.int64)

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        grid = grid_of(op.source)
        parts = [
            x if (x.scale, x.zero_point) == grid else quantizer.emit("QUANTIZE", [x], grid)
            for x in map(quantizer.operand, op.inputs)
        ]
        return quantizer.emit(self.name, parts, grid._replace(zero_point=-128))

    def stored(self, op: Operator) -> list[Operator]:
        """In float. No root of a whole number is so near a tie that this could round otherwise."""
        form = StoredForm()

        def in_float(kind: str, *inputs: Tensor) -> Tensor:
            return form.emit(kind, inputs, Tensor("", op.output.shape, "float32"))

        parts = [in_float("DEQUANTIZE", x) for x in op.inputs]
        total = in_float("ADD", *(in_float("MUL", x, x) for x in parts))
        form.emit("QUANTIZE", [in_float("SQRT", total)], op.output)
        return form.ops

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        if ops[0].kind != "DEQUANTIZE" or len(ops) < 7:
            return None
        op = Operator(self.name, [ops[0].source, ops[1].source], ops[6].output)
        return op if starts_with(ops, self.stored(op)) else None
