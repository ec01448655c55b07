"""Layer, RMS and group normalization."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.fixed_point import int16_multiplier
from wp_graph.graph import MAX_SIDE, Operator, Shape, Tensor
from wp_graph.operators.definition import Function, Int8Builder, OpDefinition, defines
from wp_graph.quantization import Quantization, grid_of
from wp_graph.stored_forms import ANY_SCALES, StoredForm, like, on_grid, starts_with
from wp_graph.window import window_options

_MOST_VALUES = 1 << 20  # that share a mean, so that their sum fits 32 bits
_EIGHTHS = 8  # of an input step, in which deviations are counted
_MOST_INT16 = 32767
# The twin rounds _ROOT_UNIT / sqrt(n / 4) in float32. With this unit, that is the exact result for
# each n up to 2**18, and so the kernel needs no floats.
_ROOT_UNIT = 16383
_SWAPPED = (0, 2, 1, 3)


def sets_of(op: Operator) -> Shape:
    """Its input as [pixels, sets, depth]. Each set has a mean and a variance of its own."""
    channels, groups = op.source.shape[-1], op.options["Groups"]
    pixels = op.source.size // channels
    return (pixels, groups, channels // groups) if groups else (1, pixels, channels)


def variance_multiplier(op: Operator) -> tuple[int, int]:
    fine = op.source.scale / _EIGHTHS
    return int16_multiplier(fine, fine, op.options["VarianceScale"])


def rounding_offsets(op: Operator) -> np.ndarray:
    """With all that turns a plain shift into TFLM's rounding, and its result into a code."""
    shift = op.options["Shift"]
    return op.inputs[2].values + np.array(1 + (1 << shift - 1) - (128 << shift)).astype(np.int32)


def with_scaling(op: Operator, scale: Any, offset: Any) -> Operator | None:
    """The float op, and that scaling after it. Keras's RMS normalization could hold no offset."""
    if np.any(offset) and not op.options["Centred"]:
        return None
    x, gains, offsets = op.inputs
    terms = gains.values * scale, offsets.values * scale + offset
    return dataclasses.replace(op, inputs=[x, *(Tensor.constant("", t, "float64") for t in terms)])


@defines("NORMALIZATION")
class Normalization(OpDefinition):
    """Its inputs after the first are a gain and an offset for each channel.

    With Groups of 0 each pixel is normalized by itself, and otherwise each of that many groups of
    channels over all pixels. Unless it is Centred, it takes no mean off. Epsilon is added to the
    variance. In int8 it is counted in quarters of VarianceScale, and results in 2**-Shift steps.
    """

    layout = "image"
    takes_relu = True

    def shape(self, op: Operator) -> Shape:
        (x, gains, offsets), (pixels, sets, depth) = op.inputs, sets_of(op)
        if pixels * sets * depth != x.size or not gains.shape == offsets.shape == x.shape[-1:]:
            raise ValueError("its groups or its weights do not suit its input")
        if pixels * depth > _MOST_VALUES or depth > MAX_SIDE:
            raise ValueError(
                f"it normalizes more than {_MOST_VALUES:,} values or {MAX_SIDE:,} channels together"
            )
        if not x.is_float and variance_multiplier(op)[1] < 15:
            raise ValueError("its variances do not suit its input")
        return x.shape

    def in_float(self, op: Operator) -> Function:
        gains, offsets = (tensor.values.astype(np.float32) for tensor in op.inputs[1:])

        def function(x: np.ndarray) -> np.ndarray:
            x = x.reshape(len(x), *sets_of(op))
            if op.options["Centred"]:
                x = x - x.mean(axis=(1, 3), keepdims=True)
            variances = np.square(x).mean(axis=(1, 3), keepdims=True)
            x = x / np.sqrt(variances + np.float32(op.options["Epsilon"]))
            return x.reshape(len(x), -1, len(gains)) * gains + offsets

        return function

    def in_integers(self, op: Operator) -> Function:
        gains, offsets = op.inputs[1].values, rounding_offsets(op)
        (pixels, _, depth), (factor, shift) = sets_of(op), variance_multiplier(op)

        def function(codes: np.ndarray) -> np.ndarray:
            x = codes.reshape(len(codes), *sets_of(op)).astype(np.int32)
            x = (x - op.source.zero_point) * _EIGHTHS
            if op.options["Centred"]:
                sums, count = x.sum(axis=(1, 3), keepdims=True, dtype=np.int32), pixels * depth
                x -= np.sign(sums) * ((np.abs(sums) + count // 2) // count)
            squares = np.square(x).sum(axis=(1, 3), keepdims=True, dtype=np.int64)
            variances = np.minimum(squares * factor + (1 << shift - 1) >> shift, _MOST_INT16)
            quarters = 4 * variances + op.options["Epsilon"]
            x *= np.sqrt(16 * _ROOT_UNIT**2 // quarters).astype(np.int32) + 1 >> 1
            y = x.reshape(len(x), -1, len(gains)) * gains + offsets >> op.options["Shift"]
            return np.clip(y, -128, 127).astype(np.int8)

        return function

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        x, grid = quantizer.operand(op.source), quantizer.grid(op.output)
        if op.relu is not None:  # the ends of the grid do its work
            grid = Quantization(min(grid_of(op.output).scale, op.relu / 255), -128)
        count = math.prod(sets_of(op)[::2])
        widest = 128 if op.options["Centred"] else 129 + abs(x.zero_point)  # deviation, in steps
        epsilon = op.options["Epsilon"] / x.scale**2
        unit = max(widest**2, epsilon) / _MOST_INT16  # of a variance, in square steps
        quarters = max(round(4 * epsilon / unit), 1)
        deviation = _EIGHTHS * _ROOT_UNIT * math.sqrt(unit)  # once normalized
        # No value lies over sqrt(count) deviations out, but a variance may be rounded to a half.
        farthest = 1.5 * math.sqrt(count) * deviation
        farthest = min(farthest, 255 * _EIGHTHS * (2 * _ROOT_UNIT / math.sqrt(quarters) + 1))
        gains = op.inputs[1].values / grid.scale / deviation
        offsets = op.inputs[2].values / grid.scale + grid.zero_point + 128
        most = np.max(farthest * np.abs(gains) + np.abs(offsets)) + 128
        shift = max(int(np.log2((2**31 - farthest) / most)), 2)
        constants = [Tensor.constant("", np.round(t * 2.0**shift)) for t in (gains, offsets)]
        options = op.options | {
            "Epsilon": quarters,
            "VarianceScale": float(np.float32(x.scale**2 * count * unit)),
            "Shift": shift,
        }
        return quantizer.emit(self.name, [x, *constants], grid, **options)

    def stored(self, op: Operator) -> list[Operator]:
        form, (pixels, sets, depth), groups = StoredForm(), sets_of(op), op.options["Groups"]
        shape = 1, sets, pixels, depth
        x = form.read_as(op.source, like(op.source, (1, pixels, sets, depth) if groups else shape))
        x = form.transposed(x, _SWAPPED) if groups else x
        x = form.emit("QUANTIZE", [x], on_grid(shape, "int16", x.scale / _EIGHTHS))
        if op.options["Centred"]:
            column = form.read_as(x, like(x, (1, sets, pixels * depth, 1)))
            window = {"FilterHeight": 1, "FilterWidth": pixels * depth}
            window |= window_options(False, (1, 1))
            means = form.emit("AVERAGE_POOL_2D", [column], like(x, (1, sets, 1, 1)), **window)
            x = form.emit("SUB", [x, means], like(x), **ANY_SCALES)
        factors = _inverse_deviations(form, op, x)
        y = form.emit("MUL", [form.cast(x, "int32"), factors], Tensor("", shape, "int32"))
        gains, offsets = (
            Tensor.constant("", tensor.values.reshape(1, -1, 1, depth)) for tensor in op.inputs[1:]
        )
        y = form.emit("MUL", [y, gains], like(y))
        y = form.emit("ADD", [y, offsets], on_grid(shape, "int32", 2.0 ** -op.options["Shift"]))
        # Counted from the lowest code, no result that matters is negative, and so all round alike.
        y = form.emit("QUANTIZE", [y], on_grid(shape, "int8", 1.0, -128))
        form.read_as(form.transposed(y, _SWAPPED) if groups else y, op.output)
        return form.ops

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        kinds = [op.kind for op in ops]
        root = kinds.index("RSQRT") if "RSQRT" in kinds[:11] else 0
        is_grouped = kinds[1:2] == ["TRANSPOSE"]
        if root < 3 or kinds[0] != "RESHAPE" or len(ops) <= (last := root + 8 + is_grouped):
            return None
        variance, _, epsilon, _, _, _, _, _, gain, offset = ops[root - 3 : root + 7]
        if any(op.inputs[-1].data is None for op in (epsilon, gain, offset)):
            return None
        options = {
            "Groups": gain.output.shape[1] if is_grouped else 0,
            "Centred": "SUB" in kinds[:root],
            "Epsilon": int(np.clip(4 * epsilon.inputs[1].values.item(), 1, 2**17)),
            "VarianceScale": variance.output.scale,
            "Shift": int(np.clip(-np.log2(offset.output.scale), 2, 24)),
        }
        constants = [Tensor.constant("", op.inputs[-1].values.ravel()) for op in (gain, offset)]
        op = Operator(self.name, [ops[0].source, *constants], ops[last].output, options)
        is_whole = (
            math.prod(sets_of(op)) == op.source.size and constants[0].size == op.source.shape[-1]
        )
        return op if is_whole and starts_with(ops, self.stored(op)) else None


def _inverse_deviations(form: StoredForm, op: Operator, x: Tensor) -> Tensor:
    """TFLM's only exact root is that of a float."""
    row = form.read_as(x, like(x, (1, x.shape[1], 1, x.shape[2] * x.shape[3])))
    variances = form.cast(form.dot_products(row, row, op.options["VarianceScale"]), "float32")
    epsilon = Tensor.constant("", [op.options["Epsilon"] / 4], "float32")
    variances = form.emit("ADD", [variances, epsilon], like(variances))
    inverses = form.emit("RSQRT", [variances], like(variances))
    inverses = form.emit("QUANTIZE", [inverses], on_grid(inverses.shape, "int16", 1 / _ROOT_UNIT))
    return form.cast(inverses, "int32")
