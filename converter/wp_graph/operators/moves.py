"""Operators that move values, and so keep their grid."""

import itertools
import math
from typing import Any

import numpy as np

from wp_graph.bounds import ANY, Bounds
from wp_graph.graph import Operator, Range, Shape, Tensor, image_shape
from wp_graph.operators.definition import (
    ChannelUse,
    Function,
    Int8Builder,
    OpDefinition,
    as_images,
    defines,
)
from wp_graph.quantization import Quantization

_MAX_CONCATENATED = 10  # TFLM's limit


class Move(OpDefinition):
    layout = "image"
    keeps_grid = True

    def in_integers(self, op: Operator) -> Function:
        return self.in_float(op)

    def settings(self, op: Operator, added: int) -> list[Any]:
        """Its constant inputs, for an image that has `added` more axes at the front."""
        return [tensor.values for tensor in op.inputs[1:]]

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        settings = [Tensor.constant("", s) for s in self.settings(op, 4 - len(op.source.shape))]
        return quantizer.emit(self.name, [quantizer.operand(op.source), *settings], **op.options)


@defines("RESHAPE")
class Reshape(Move):
    version = 1

    def shape(self, op: Operator) -> Shape:
        if op.output.size != op.source.size:
            raise ValueError("its shapes disagree")
        return op.output.shape

    def in_float(self, op: Operator) -> Function:
        return lambda x: x

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        return inputs[0]

    def channels(self, op: Operator) -> ChannelUse:
        return "ignored"

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        return quantizer.operand(op.source, "any")  # its readers ask for the shape that they need


@defines("RESCALE")
class Rescale(OpDefinition):
    """Times the positive option Factor. In int8 that is the same bytes, on another scale.

    The option Grids, which only the passes for edges set, also moves the zero point: the bytes that
    the input has on the first grid are then read on the second.
    """

    has_own_grid = False
    formula = "x * {Factor}"

    def in_float(self, op: Operator) -> Function:
        old, new = op.options.get("Grids", [Quantization(1, 0)] * 2)
        shift = np.float32((old.zero_point - new.zero_point) * new.scale)
        return lambda x: x * np.float32(op.options["Factor"]) + shift

    def output_range(self, op: Operator) -> Range | None:
        given, factor = op.source.range, op.options["Factor"]
        return given and (given[0] * factor, given[1] * factor)

    def channels(self, op: Operator) -> ChannelUse:
        return "ignored"

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        x = quantizer.operand(op.source)
        own, scaled = (
            Quantization(x.scale, x.zero_point),
            Quantization(x.scale * op.options["Factor"], x.zero_point),
        )
        old, new = op.options.get("Grids", (own, scaled))
        x = x if own == old else quantizer.emit("QUANTIZE", [x], old)
        return quantizer.reshaped(x, x.shape, grid=new)


@defines("PAD")
class Pad(Move):
    """With zeros. Its second input has the amounts before and after each axis."""

    def shape(self, op: Operator) -> Shape:
        _, amounts = op.inputs
        if amounts.shape != (len(op.source.shape), 2) or amounts.values.min() < 0:
            raise ValueError("its amounts do not suit its input")
        return tuple((amounts.values.sum(axis=1) + op.source.shape).tolist())

    def in_float(self, op: Operator) -> Function:
        zero = 0 if op.output.is_float else op.output.zero_point
        return lambda x: np.pad(x, [(0, 0), *op.inputs[1].values.tolist()], constant_values=zero)

    def settings(self, op: Operator, added: int) -> list[Any]:
        return [np.pad(op.inputs[1].values, ((added, 0), (0, 0)))]

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        if not self.channels(op):
            return ANY
        return inputs[0].over(op.output.shape[-1]).including(op.source.zero_point)

    def channels(self, op: Operator) -> ChannelUse:
        return "kept" if op.source.shape[-1] == op.output.shape[-1] else ""


@defines("STRIDED_SLICE")
class Crop(Move):
    """Its inputs after the first are the begin, the end and the step along each axis."""

    options_table = "StridedSliceOptions"

    def _slices(self, op: Operator) -> list[slice]:
        if any(op.options.values()):
            raise ValueError("it is no plain slice")
        return [*itertools.starmap(slice, np.array(self.settings(op, 0)).T.tolist())]

    def shape(self, op: Operator) -> Shape:
        pairs = zip(op.source.shape, self._slices(op), strict=True)
        return tuple(len(range(size)[taken]) for size, taken in pairs)

    def in_float(self, op: Operator) -> Function:
        taken = (slice(None), *self._slices(op))
        return lambda x: x[taken]

    def settings(self, op: Operator, added: int) -> list[Any]:
        pairs = zip((0, 1, 1), op.inputs[1:], strict=True)
        return [[first] * added + tensor.values.tolist() for first, tensor in pairs]


@defines("TRANSPOSE")
class Transpose(Move):
    def shape(self, op: Operator) -> Shape:
        return np.broadcast_to(0, op.source.shape).transpose(op.inputs[1].values).shape

    def in_float(self, op: Operator) -> Function:
        return lambda x: x.transpose(0, *(op.inputs[1].values % (x.ndim - 1) + 1))

    def settings(self, op: Operator, added: int) -> list[Any]:
        return [[*range(added), *(op.inputs[1].values + added)]]

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        if len(op.source.shape) <= 4:
            return super().quantize(op, quantizer)
        return quantizer.emit(self.name, [quantizer.operand(op.source, "own"), op.inputs[1]])


@defines("GATHER")
class Gather(Move):
    options_table = "GatherOptions"

    def shape(self, op: Operator) -> Shape:
        (x, picks), axis = op.inputs, range(len(op.source.shape))[op.options["Axis"]]
        is_inside = 0 <= picks.values.min() <= picks.values.max() < x.shape[axis]
        if not is_inside or op.options.get("BatchDims"):
            raise ValueError("a gather picks a channel that is not there")
        return (*x.shape[:axis], *picks.shape, *x.shape[axis + 1 :])

    def in_float(self, op: Operator) -> Function:
        return lambda x: x.take(op.inputs[1].values, 1 + op.options["Axis"] % (x.ndim - 1))


@defines("CONCATENATION")
class Concatenation(Move):
    options_table = "ConcatenationOptions"
    keeps_grid = False

    def operands(self, op: Operator) -> list[Tensor]:
        return op.inputs

    def shape(self, op: Operator) -> Shape:
        first = op.inputs[0].shape
        axis = range(len(first))[op.options["Axis"]]
        if len({x.shape[:axis] + x.shape[axis + 1 :] for x in op.inputs}) > 1:
            raise ValueError("its shapes disagree")
        return (*first[:axis], sum(x.shape[axis] for x in op.inputs), *first[axis + 1 :])

    def in_float(self, op: Operator) -> Function:
        return lambda *parts: np.concatenate(parts, 1 + op.options["Axis"] % len(op.output.shape))

    def output_range(self, op: Operator) -> Range | None:
        """Slices of one tensor then need no requantizing."""
        first, *others = {x.range for x in op.inputs}
        return None if others else first

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        grid, rank = quantizer.grid(op.output), len(op.output.shape)
        axis = op.options["Axis"] % rank + 4 - rank
        parts = [
            x if (x.scale, x.zero_point) == grid else quantizer.emit("QUANTIZE", [x])
            for x in map(quantizer.operand, op.inputs)
        ]
        while len(parts) > 1:
            joined, parts = parts[:_MAX_CONCATENATED], parts[_MAX_CONCATENATED:]
            parts.insert(0, quantizer.emit(self.name, joined, Axis=axis))
        return parts[0]


class Resize(Move):
    """Its second input is the new height and width."""

    def shape(self, op: Operator) -> Shape:
        height, width = op.inputs[1].values.tolist()
        if op.options.get("AlignCorners") or math.prod(op.source.shape[:-3]) > 1:
            raise ValueError("it aligns corners, or has a batch")
        return (1, height, width, op.source.shape[-1])[-len(op.source.shape) :]


def _sides(op: Operator) -> list[tuple[int, int]]:
    """The old and the new size along each axis."""
    return [*zip(image_shape(op.source.shape)[:2], op.inputs[1].values.tolist(), strict=True)]


@defines("RESIZE_NEAREST_NEIGHBOR")
class Nearest(Resize):
    options_table = "ResizeNearestNeighborOptions"

    def shape(self, op: Operator) -> Shape:
        if any(new % old for old, new in _sides(op)):
            raise ValueError("it does not enlarge by whole factors")
        return super().shape(op)

    def in_float(self, op: Operator) -> Function:
        down, across = (new // old for old, new in _sides(op))
        return lambda x: as_images(x).repeat(down, 1).repeat(across, 2)


def bilinear_taps(op: Operator) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Along each axis: the pixels either side of each new one, and the second's weight.

    In int8 the weights are in 1024ths, as TFLM has them.
    """
    found = []
    for old, new in _sides(op):
        if op.source.is_float:
            places, unit = (np.arange(new) + 0.5) * old / new - 0.5, 1
        else:
            step, unit = (1024 * old + new // 2) // new, 1024
            places = np.arange(new, dtype=float) * step + step // 2 - 512
        ends = places // unit, -(-places // unit)
        first, second = (np.clip(end, 0, old - 1).astype(int) for end in ends)
        found.append((first, second, (places - unit * first) * (first != second)))
    return found


@defines("RESIZE_BILINEAR")
class Bilinear(Resize):
    options_table, version = "ResizeBilinearOptions", 3

    def shape(self, op: Operator) -> Shape:
        if not op.options.get("HalfPixelCenters"):
            raise ValueError("it has no half-pixel centres")
        return super().shape(op)

    def _blended(self, op: Operator, unit: int, dtype: Any) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            y = as_images(x).astype(dtype)
            for axis, (first, second, weights) in enumerate(bilinear_taps(op), 1):
                a, b = y.take(first, axis), y.take(second, axis)
                y = a * unit + (b - a) * weights.astype(dtype).reshape(-1, *[1] * (3 - axis))
            return y

        return function

    def in_float(self, op: Operator) -> Function:
        return self._blended(op, 1, np.float32)

    def in_integers(self, op: Operator) -> Function:
        blended = self._blended(op, 1024, np.int32)
        return lambda x: (((y := blended(x)) + (1 << 19) - (y < 0)) >> 20).astype(np.int8)
