"""Functions of one value. In int8 each is a table of 256, made by the steps of TFLM's kernel."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from wp_graph.bounds import Bounds
from wp_graph.fixed_functions import ONE, exp, shift_saturating, twice_reciprocal
from wp_graph.fixed_point import apply_multiplier, round_away, shift_rounding, split_multiplier
from wp_graph.graph import Operator, Tensor
from wp_graph.operators.definition import (
    KINDS,
    ChannelUse,
    Function,
    Int8Builder,
    OpDefinition,
    defines,
    looked_up,
)
from wp_graph.quantization import Quantization


class Activation(OpDefinition):
    formula = "x"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        """The same on int8, with both sides counted in steps from their zero points."""
        raise NotImplementedError

    def table(self, op: Operator) -> np.ndarray:
        """The output's code for each of the input's, from -128 up."""
        steps = self.steps(np.arange(-128, 128, dtype=np.int64) - op.source.zero_point, op)
        return np.clip(steps + op.output.zero_point, -128, 127).astype(np.int8)

    def in_integers(self, op: Operator) -> Function:
        table = self.table(op)
        return lambda x: looked_up(table, x)

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        table = self.table(op)
        parts = [table[low + 128 : high + 129] for low, high in zip(*inputs[0], strict=True)]
        return Bounds.of(np.array([(part.min(), part.max()) for part in parts]).T)

    def channels(self, op: Operator) -> ChannelUse:
        return "ignored"


def activation_table(op: Operator) -> np.ndarray:
    return cast(Activation, KINDS[op.kind]).table(op)


@defines("QUANTIZE")
class Requantize(Activation):
    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        return apply_multiplier(x, *split_multiplier(op.source.scale / op.output.scale))


@defines("RELU")
class Relu(Activation):
    """In a float graph all its work is in `op.relu`. In int8 a ceiling is the end of the grid."""

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        return np.maximum(apply_multiplier(x, *split_multiplier(_ratio(op))), 0)

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        grid = quantizer.grid(op.output)
        grid = Quantization(min(grid.scale, 6 / 255), -128) if op.relu == 6 else grid
        return quantizer.emit(self.name, [quantizer.operand(op.source)], grid)


@defines("CLIP")
class Clamp(OpDefinition):
    """All its work is in `op.clip`. In int8 the ends of a grid do it: its input's, if possible."""

    formula = "x"

    def channels(self, op: Operator) -> ChannelUse:
        return "ignored"

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        x = quantizer.operand(op.source)
        return x if op.source.range == op.output.range else quantizer.emit("QUANTIZE", [x])


def clipping_matters(free: np.ndarray, clipped: np.ndarray) -> bool:
    """Whether it changes these values by more than rounding them to int8 would."""
    step = Quantization.covering(float(clipped.min()), float(clipped.max())).scale
    return bool(np.mean(np.square(free - clipped)) > step**2 / 12)


@defines("RELU6")
class Relu6(Activation):
    formula = "minimum(maximum(x, 0), 6)"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        six = int(round_away(np.float32(6) / np.float32(op.source.scale)))
        return np.clip(x, 0, six) + op.source.zero_point - op.output.zero_point


@defines("LEAKY_RELU")
class LeakyRelu(Activation):
    options_table = "LeakyReluOptions"
    formula = "maximum(x, 0) + minimum(x, 0) * {Alpha}"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        factors = np.where(x >= 0, _ratio(op), _ratio(op, op.options["Alpha"]))
        return apply_multiplier(x, *split_multiplier(factors))


@defines("ELU")
class Elu(Activation):
    version = 1
    formula = "maximum(x, 0) + expm1(minimum(x, 0))"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        real = np.float32(op.source.scale) * x.astype(np.float32)
        bent = np.exp(np.minimum(real, 0), dtype=float).astype(np.float32) - np.float32(1)
        steps = np.where(real < 0, bent, real) * (np.float32(1) / np.float32(op.output.scale))
        return round_away(np.clip(steps, -256, 256)).astype(np.int64)


@defines("LOGISTIC")
class Sigmoid(Activation):
    fixed_range, head = (0.0, 255 / 256), "sigmoid"
    saturation = 6.25
    formula = "1 / (1 + exp(-x))"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        real, saturated = _in_q4(x, op)
        upper = shift_saturating(twice_reciprocal(exp(-np.abs(real), 4)), 1)
        result = np.select([real > 0, real < 0], [upper, ONE - upper], 2**30)
        return np.where(saturated, 256 * (x > 0), shift_rounding(result, 23))


@defines("TANH")
class Tanh(Activation):
    fixed_range = (-1.0, 127 / 128)
    formula = "tanh(x)"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        real, saturated = _in_q4(x, op)
        size = shift_saturating(twice_reciprocal(exp(-np.abs(real), 5)) - 2**29, 2)
        bent = shift_rounding(np.sign(real) * size, 24)
        return np.where(saturated, np.where(x > 0, 128, -128), bent)


@defines("HARD_SWISH")
class HardSwish(Activation):
    version = 1
    formula = "x * minimum(maximum(x / 6 + 0.5, 0), 1)"

    def steps(self, x: np.ndarray, op: Operator) -> np.ndarray:
        def split16(factor: float) -> tuple[int, int]:
            mantissa, exponent = split_multiplier(factor)
            return min((int(mantissa) + 2**15) >> 16, 2**15 - 1), int(exponent)

        def saturated(values: np.ndarray) -> np.ndarray:
            return np.clip(values, -(2**15), 2**15 - 1)

        fine, fine_scale = x << 7, np.float32(op.source.scale) / 128
        out_mantissa, out_exponent = split16(_ratio(op, 1 / 128))
        mantissa, exponent = split16(float(fine_scale / np.float32(3 / 32768)))
        gate = (saturated(fine << max(exponent - 1, 0)) * mantissa + 2**14) >> 15
        gate = saturated(gate << 1) if exponent > 0 else shift_rounding(gate, -exponent)
        product = ((gate + 2**15) >> 1) * ((fine * out_mantissa + 2**14) >> 15)
        return shift_rounding(np.sign(product) * (np.abs(product) >> 15), -out_exponent)


class StoredAsTable(Activation):
    """TFLM has no int8 kernel for it, so a file holds its table, and ops that look values up."""

    def table(self, op: Operator) -> np.ndarray:
        if "Table" in op.options:  # as it was read
            return np.frombuffer(op.options["Table"], np.int8)
        x = op.source.real(np.arange(-128, 128)).astype(float)
        with np.errstate(all="ignore"):
            y = np.clip(self.in_float(op)(x), *op.output.limits)
        known = ~np.isnan(y)  # the grid may reach past the function's domain
        return op.output.codes(np.interp(x, x[known], y[known]))

    def has_table(self, op: Operator, table: np.ndarray) -> bool:
        """Only the table tells which function it is. Another computer may round otherwise."""
        return bool(np.abs(self.table(op).astype(int) - table).max() <= 1)

    def stored(self, op: Operator) -> list[Operator]:
        y = op.output
        wide, places = (Tensor("", y.shape, "int32") for _ in range(2))
        grid: dict[str, Any] = {"scales": y.scales, "zero_points": y.zero_points}
        table = Tensor.constant("", self.table(op), "int8", **grid)
        return [
            Operator("CAST", [op.source], wide),
            Operator("ADD", [wide, Tensor.constant("", [128])], places),
            Operator("GATHER", [table, places], y, {"Axis": 0}),
        ]

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        if [op.kind for op in ops[:3]] != ["CAST", "ADD", "GATHER"]:
            return None
        widen, add, gather = ops[:3]
        (wide, offset), (table, places) = add.inputs, gather.inputs
        is_lookup = (
            (wide, places) == (widen.output, add.output)
            and (table.shape, table.dtype, widen.source.dtype) == ((256,), "int8", "int8")
            and offset.values.tolist() == [128]
            and not add.options.get("FusedActivationFunction")
        )
        op = Operator(self.name, widen.inputs, gather.output)
        if not is_lookup or not self.has_table(op, table.values):
            return None
        return Operator(self.name, op.inputs, op.output, {"Table": table.values.tobytes()})


@defines("GELU")
class Gelu(StoredAsTable):
    """The tanh form is within 0.0005 of this one, so one definition serves both."""

    formula = "x * (1 + erf(x / 1.4142135623730951)) / 2"


@defines("EXP")
class Exp(StoredAsTable):
    formula = "exp(x)"


@defines("CURVE")
class AnyCurve(StoredAsTable):
    """Any other function, which its option Formula gives."""

    formula = "{Formula}"

    def has_table(self, op: Operator, table: np.ndarray) -> bool:
        return True


def _ratio(op: Operator, factor: float = 1.0) -> float:
    """Input scale over output scale, in the single precision that these kernels use."""
    return float(np.float32(op.source.scale) * np.float32(factor) / np.float32(op.output.scale))


def _in_q4(x: np.ndarray, op: Operator) -> tuple[np.ndarray, np.ndarray]:
    """x in Q4.27, and where it is too large for that."""
    mantissa, exponent = split_multiplier(op.source.scale * 2**27)
    saturated = np.abs(x) >= (15 << 27) >> exponent
    return apply_multiplier(x * ~saturated, mantissa, exponent), saturated
