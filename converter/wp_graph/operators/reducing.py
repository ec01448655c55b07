"""Averages and maxima, over a window or along whole axes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.bounds import Bounds
from wp_graph.fixed_point import NO_ACTIVATION, OutputRange, apply_multiplier, split_multiplier
from wp_graph.graph import Operator, Shape, Tensor, image_shape
from wp_graph.operators.definition import (
    ChannelUse,
    Function,
    Int8Builder,
    OpDefinition,
    as_images,
    defines,
    new_images,
)
from wp_graph.operators.filters import windowed_shape
from wp_graph.weights import int8_constants
from wp_graph.window import Window, window_options


class Picking(OpDefinition):
    """Each output lies between the least and the most of its channel."""

    layout = "image"
    keeps_grid = True

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        return inputs[0].over(op.output.shape[-1])

    def channels(self, op: Operator) -> ChannelUse:
        return "kept" if op.source.shape[-1] == op.output.shape[-1] else ""


class OverWindow(Picking):
    options_table = "Pool2DOptions"

    def shape(self, op: Operator) -> Shape:
        return windowed_shape(op, op.source.shape[-1])

    def in_integers(self, op: Operator) -> Function:
        function, (_, low, high) = self.in_float(op), OutputRange.of(op)

        def rounded(x: np.ndarray) -> np.ndarray:
            y = function(x)
            if y.dtype != np.int8:  # halves go away from zero
                y = np.trunc(y + np.copysign(0.5, y))
            return np.clip(y, low, high).astype(np.int8)

        return rounded


def _merged(x: np.ndarray, w: Window, merge: np.ufunc, start: float, dtype: Any) -> np.ndarray:
    x, result = as_images(x), new_images(len(x), w[3:6], dtype, start)
    for _, _, outputs, inputs in w.tap_regions():
        merge(result[outputs], x[inputs], out=result[outputs])
    return result


@defines("MAX_POOL_2D")
class MaxPool(OverWindow):
    def in_float(self, op: Operator) -> Function:
        w, least = Window.of(op), -np.inf if op.source.is_float else -128
        return lambda x: _merged(x, w, np.maximum, least, x.dtype)


@defines("AVERAGE_POOL_2D")
class AveragePool(OverWindow):
    def in_float(self, op: Operator) -> Function:
        w, dtype = Window.of(op), np.float32 if op.source.is_float else np.float64
        counts = _merged(np.ones((1, *w[:3])), w, np.add, 0, dtype)  # padding does not count
        return lambda x: _merged(x, w, np.add, 0, dtype) / counts


def reduced_axes(op: Operator) -> list[int]:
    rank = range(len(op.source.shape))
    return sorted({rank[axis] for axis in op.inputs[1].values.ravel().tolist()})


def _along(op: Operator, reduce: Any, **options: Any) -> Function:
    axes = tuple(1 + axis for axis in reduced_axes(op))
    return lambda x: reduce(x, axis=axes, **options)


class AlongAxes(Picking):
    """Its second input lists the axes. In a float graph those are all the pixels."""

    options_table = "ReducerOptions"

    def shape(self, op: Operator) -> Shape:
        axes, keeps = reduced_axes(op), op.options.get("KeepDims")
        sizes = enumerate(op.source.shape)
        return tuple(1 if axis in axes else n for axis, n in sizes if keeps or axis not in axes)


@defines("REDUCE_MAX")
class Maximum(AlongAxes):
    def in_float(self, op: Operator) -> Function:
        return _along(op, np.max)

    in_integers = in_float

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        inputs = [quantizer.operand(op.source), Tensor.constant("", [1, 2])]
        return quantizer.emit(self.name, inputs, KeepDims=True)


def mean_multiplier(op: Operator) -> tuple[int, int]:
    """From the sum of the steps to the output's."""
    if scale := op.options.get("WeightScale"):
        mantissa, exponent = split_multiplier(op.source.scale * scale / op.output.scale)
        return int(mantissa), int(exponent)
    count = op.source.size // op.output.size
    whole, power = map(int, split_multiplier(op.source.scale / op.output.scale))
    shift = min(count.bit_length() - 1, 31 + power)  # TFLM folds in the division like this
    return (whole << shift) // count, power - shift


@defines("MEAN")
class Mean(AlongAxes):
    """TFLM's MEAN rounds differently from one version to the next.

    So ours is stored as a filter of ones down each channel of [1, pixels, channels, 1]. It then has
    the option WeightScale, which is that filter's scale.
    """

    keeps_grid = False

    def in_float(self, op: Operator) -> Function:
        return _along(op, np.mean)

    def _placed(self, sums: np.ndarray, op: Operator) -> np.ndarray:
        steps = sums - op.source.zero_point * (op.source.size // op.output.size)
        return OutputRange.of(op).place(apply_multiplier(steps, *mean_multiplier(op)))

    def in_integers(self, op: Operator) -> Function:
        summed = _along(op, np.sum, dtype=np.int64)
        return lambda x: self._placed(summed(x), op)

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        if "WeightScale" not in op.options:
            return OpDefinition.bounds(self, op, inputs)
        _, pixels, channels, _ = op.source.shape
        return Bounds.of(self._placed(np.array(inputs[0].over(channels)) * pixels, op))

    def channels(self, op: Operator) -> ChannelUse:
        return "kept" if op.output.is_float or "WeightScale" in op.options else ""

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        *sides, channels = image_shape(op.source.shape)
        x = quantizer.operand(op.source, "any")
        x = quantizer.reshaped(x, (1, pixels := math.prod(sides), channels, 1))
        return quantizer.emit(self.name, [x, _ROWS], **_as_filter(float(np.float32(1 / pixels))))

    def stored(self, op: Operator) -> list[Operator]:
        if not (scale := op.options.get("WeightScale")):
            return [op]
        x, ones = op.source, np.ones((1, op.source.shape[1], 1, 1))
        inputs = [x, *int8_constants(x, ones, np.array([scale]), np.zeros(1))]
        options = window_options(False, (1, 1), (1, 1))
        return [dataclasses.replace(op, kind="CONV_2D", inputs=inputs, options=options)]

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        op = ops[0]
        if op.kind != "CONV_2D" or any(tensor.data is None for tensor in op.inputs[1:]):
            return None
        x, weights, *_ = op.inputs
        is_mean = (
            weights.shape == (1, *x.shape[1:2], 1, 1)
            and op.output.shape == (1, 1, *x.shape[2:])
            and op.options.get("FusedActivationFunction", NO_ACTIVATION) == NO_ACTIVATION
            and Window.of(op) == Window.over(x.shape[1:], 1, (x.shape[1], 1), same=False)
            and (weights.values == 1).all()
            and not op.bias().any()
        )
        if not is_mean:
            return None
        return Operator(self.name, [x, _ROWS], op.output, _as_filter(weights.scale))


_ROWS = Tensor.constant("", [1])


def _as_filter(scale: float) -> dict[str, Any]:
    return {"KeepDims": True, "WeightScale": scale}
