"""Operators on two tensors, value by value, with broadcasting."""

import numpy as np

from wp_graph.bounds import ANY, Bounds
from wp_graph.fixed_point import OutputRange, apply_multiplier, split_multiplier
from wp_graph.formulas import composed
from wp_graph.graph import Operator, Shape, Tensor, image_shape
from wp_graph.operators.definition import ChannelUse, Function, Int8Builder, OpDefinition, defines
from wp_graph.short_factors import ADD_SHIFT, add_multipliers, linear_add, linear_add_scale


class Binary(OpDefinition):
    """An operand of one row is read for every row of the output."""

    layout = "image"
    symbol = ""

    def operands(self, op: Operator) -> list[Tensor]:
        return op.inputs

    def shape(self, op: Operator) -> Shape:
        first, second = op.inputs
        return np.broadcast_shapes(first.shape, second.shape)

    def formula_of(self, op: Operator, *sources: str) -> str:
        return self.symbol.join(f"({each})" for each in sources) if len(sources) == 2 else ""

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def steps(self, a: np.ndarray, b: np.ndarray, op: Operator) -> np.ndarray:
        """The same on int8, with all three counted in steps from their zero points."""
        raise NotImplementedError

    def in_float(self, op: Operator) -> Function:
        return lambda a, b: self.real(*_aligned(a, b))

    def in_integers(self, op: Operator) -> Function:
        limits, zeros = OutputRange.of(op), [x.zero_point for x in op.inputs]

        def function(*given: np.ndarray) -> np.ndarray:
            a, b = _aligned(*(x.astype(np.int64) for x in given))
            return limits.place(self.steps(a - zeros[0], b - zeros[1], op))

        return function

    def channels(self, op: Operator) -> ChannelUse:
        widths = {x.shape[-1] for x in (*op.inputs, op.output)}
        return "kept" if len(widths) == 1 and len(op.sources) == 2 else ""


def _aligned(*arrays: np.ndarray) -> list[np.ndarray]:
    """Axes are added after the samples', so that the tensors' own broadcast from the last."""
    rank = max(x.ndim for x in arrays)
    return [np.expand_dims(x, tuple(range(1, 1 + rank - x.ndim))) for x in arrays]


def plane_of(op: Operator) -> tuple[int, int, int] | None:
    """That of an int8 add or subtraction, if it is linear and does not broadcast."""
    if op.kind not in ("ADD", "SUB") or OutputRange.of(op)[1:] != (-128, 127):
        return None
    a, b, y = *op.inputs, op.output
    if not a.size == b.size == y.size:
        return None
    zero_points = a.zero_point, b.zero_point, y.zero_point
    return linear_add((a.scale, b.scale, y.scale), zero_points, op.kind == "SUB")


@defines("ADD")
class Add(Binary):
    options_table = "AddOptions"
    takes_relu = True
    sign, symbol = 1, " + "

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a + b

    def steps(self, a: np.ndarray, b: np.ndarray, op: Operator) -> np.ndarray:
        scales = op.inputs[0].scale, op.inputs[1].scale, op.output.scale
        first, second, last = map(split_multiplier, add_multipliers(scales, self.sign < 0))
        total = apply_multiplier(a << 20, *first) + self.sign * apply_multiplier(b << 20, *second)
        return apply_multiplier(total, *last)

    def in_integers(self, op: Operator) -> Function:
        if not (plane := plane_of(op)):
            return super().in_integers(op)
        p, q, r = np.array(plane, np.int32)

        def function(*given: np.ndarray) -> np.ndarray:
            a, b = _aligned(*given)
            total = a * p + r
            total = total + b * q
            total >>= ADD_SHIFT
            return np.clip(total, np.int32(-128), np.int32(127), out=total).astype(np.int8)

        return function

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        channels = op.output.shape[-1]
        if self.sign < 0 or any(x.shape[-1] != channels for x in op.inputs):
            return ANY
        pairs = zip(inputs, op.inputs, strict=True)
        a, b = (np.array(ends.over(channels)) - x.zero_point for ends, x in pairs)
        return Bounds.of(OutputRange.of(op).place(self.steps(a, b, op)))

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        return emit_sum(self.name, op, quantizer, *map(quantizer.operand, op.inputs))


def emit_sum(kind: str, op: Operator, quantizer: Int8Builder, a: Tensor, b: Tensor) -> Tensor:
    """An ADD or a SUB for the float `op`, on a grid that makes it linear if it may."""
    grid = quantizer.grid(op.output)
    # A concatenation shares its grid, and a ReLU must keep any ceiling past the last code.
    if not quantizer.is_joined(op.output) and op.relu in (None, np.inf):
        zero_points = a.zero_point, b.zero_point, grid.zero_point
        scale = linear_add_scale((a.scale, b.scale, grid.scale), zero_points, kind == "SUB")
        grid = grid._replace(scale=scale)
    return quantizer.emit(kind, [a, b], grid, **quantizer.fused())


@defines("SUB")
class Subtract(Add):
    options_table = "SubOptions"
    sign, symbol = -1, " - "

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a - b


@defines("MUL")
class Multiply(Binary):
    options_table = "MulOptions"
    symbol = " * "
    takes_relu = True

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a * b

    def steps(self, a: np.ndarray, b: np.ndarray, op: Operator) -> np.ndarray:
        factor = op.inputs[0].scale * op.inputs[1].scale / op.output.scale
        return apply_multiplier(a * b, *split_multiplier(factor))

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        return quantizer.emit(self.name, [*map(quantizer.operand, op.inputs)], **quantizer.fused())


def prelu_multipliers(op: Operator) -> list[tuple[np.ndarray, np.ndarray]]:
    """For inputs of zero or more, and for the rest."""
    (x, slopes), y = op.inputs, op.output
    return [*map(split_multiplier, (x.scale / y.scale, x.scale * slopes.scale / y.scale))]


@defines("PRELU")
class Prelu(Binary):
    """Its second input is the constant slopes."""

    version = 1

    def formula_of(self, op: Operator, *sources: str) -> str:
        slope, *others = np.unique(op.inputs[1].values).tolist()
        return "" if others else composed(f"maximum(x, 0) + minimum(x, 0) * {slope}", *sources)

    def real(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.maximum(a, 0) + np.minimum(a, 0) * b

    def steps(self, a: np.ndarray, b: np.ndarray, op: Operator) -> np.ndarray:
        upper, lower = prelu_multipliers(op)
        return np.where(a >= 0, apply_multiplier(a, *upper), apply_multiplier(a * b, *lower))

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        slopes = op.inputs[1].values.reshape(image_shape(op.inputs[1].shape))
        scale = float(np.float32(np.abs(slopes).max() / 127)) or 1.0
        codes = Tensor.constant("", np.round(slopes / scale), "int8")
        codes.scales, codes.zero_points = (scale,), (0,)
        return quantizer.emit(self.name, [quantizer.operand(op.source), codes])
