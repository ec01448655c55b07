"""Ops with weights or a window."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tflite

from wp_keras.from_tflite.arithmetic import activated, affine
from wp_keras.from_tflite.builder import Builder, Live, around
from wp_keras.from_tflite.moves import by_row, with_borders
from wp_keras.lowering import MAX_SIDE
from wp_tflite import Op
from wp_tflite.original import Shape

_NO_START: dict[str, Any] = {"kernel_initializer": "zeros"}  # a random one would take time


@dataclass(frozen=True)
class Batched:
    """After a SPACE_TO_BATCH_ND, with which the converter writes a dilated convolution."""

    shape: Shape
    source: Live  # as [1, height, width, channels]
    block: Shape
    padding: np.ndarray
    conv: tuple[Op, np.ndarray, Any] | None = None  # with its weights and its bias

    def reshaped(self, shape: Shape) -> "Batched":
        if [n for n in shape if n > 1] != [n for n in self.shape if n > 1]:
            raise ValueError("a batch of blocks is reshaped")
        return replace(self, shape=tuple(shape))


def _padding(op: Op) -> str:
    return {tflite.Padding.SAME: "same", tflite.Padding.VALID: "valid"}[op.options["Padding"]]


def _pair(op: Op, pattern: str, sides: tuple[str, str] = ("H", "W")) -> list[int]:
    pair = [op.options[pattern.format(side)] for side in sides]
    if not all(0 < n <= MAX_SIDE for n in pair):
        raise ValueError("a stride, a dilation or a window is out of range")
    return pair


def _image(b: Builder, x: Live) -> Any:
    if len(x.shape) != 4 or x.shape[0] != 1:
        raise b.refuse(f"its input of {x.shape} is not one image")
    return b.view(x, x.shape[1:])


def _weights(b: Builder, op: Op, kernel: Any, bias: Any, filters: int) -> list[np.ndarray]:
    stored, x = op.inputs[1], op.inputs[2 if op.kind == "TRANSPOSE_CONV" else 0]
    # With int8 weights and a float input, LiteRT rounds that input as it goes.
    b.is_approximate |= bool(stored and x and stored.is_quantized and not x.is_quantized)
    b.spend("weights", kernel.size)
    return [kernel, np.zeros(filters) if bias is None else b.constant(bias).reshape(filters)]


def convolution(b: Builder, x: Live | Batched, kernel: Any, bias: Any = None) -> Live | Batched:
    if b.constant(kernel).ndim != 4:
        raise ValueError("its filters do not have four axes")
    if isinstance(x, Live):
        return _convolved(b, b.op, x, kernel, bias, _pair(b.op, "Dilation{}Factor"))
    steps = _pair(b.op, "Stride{}") + _pair(b.op, "Dilation{}Factor")
    if x.conv or steps != [1] * 4 or _padding(b.op) != "valid":
        raise b.refuse("it reads a SPACE_TO_BATCH_ND, and is no dilated convolution")
    batch, height, width, _ = x.shape
    filters = kernel.shape[0 if b.op.kind == "CONV_2D" else 3]
    shape = (batch, height - kernel.shape[1] + 1, width - kernel.shape[2] + 1, filters)
    return replace(x, shape=shape, conv=(b.op, kernel, bias))


def _convolved(b: Builder, op: Op, x: Live, kernel: np.ndarray, bias: Any, dilations: Any) -> Live:
    image, size, channels = _image(b, x), kernel.shape[1:3], x.shape[3]
    strides = _pair(op, "Stride{}")
    dilations = [d if n > 1 else 1 for d, n in zip(dilations, size, strict=True)]
    reach = [side + (n - 1) * d for side, n, d in zip(x.shape[1:3], size, dilations, strict=True)]
    b.require_size([*reach, channels])
    for axis in (axis for axis in (0, 1) if reach[axis] == 1):  # where any stride does the same
        strides[axis] = strides[1 - axis]
    if max(strides) > 1 and max(dilations) > 1:
        raise b.refuse("it has both a stride and a dilation, which Keras does not allow")
    options = {"strides": strides, "padding": _padding(op), "dilation_rate": dilations}
    arguments: tuple[Any, ...]
    if op.kind == "CONV_2D":
        if channels % kernel.shape[3]:
            raise ValueError("its filters do not suit its input")
        weights = _weights(b, op, kernel.transpose(1, 2, 3, 0), bias, len(kernel))
        options |= {"groups": channels // kernel.shape[3], **_NO_START}
        arguments = "Conv2D", image, len(kernel), size
    else:
        if strides[0] != strides[1]:
            raise b.refuse("its two strides differ, which Keras does not allow")
        weights = _weights(b, op, kernel.reshape(*size, channels, -1), bias, kernel.shape[3])
        options |= {"depth_multiplier": weights[0].shape[3], "depthwise_initializer": "zeros"}
        arguments = "DepthwiseConv2D", image, size
    y = b.call(*arguments, weights=weights, name=f"{arguments[0].lower()}_{op.number}", **options)
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return activated(b, op, Live(y, (1, *y.shape[1:])))


def space_to_batch(b: Builder, x: Live, block: Any, padding: Any) -> Batched:
    sizes, amounts = b.whole_numbers(block), np.array(b.whole_numbers(padding))
    if x.shape[0] != 1 or len(x.shape) != len(sizes) + 2 or len(sizes) > 2 or min(sizes) < 1:
        raise b.refuse("it is not the start of a dilated convolution")
    sides = (np.array(x.shape[1:-1]) + amounts.sum(axis=1)) // sizes
    b.require_size(shape := (math.prod(sizes), *sides.tolist(), x.shape[-1]))
    lead = 2 - len(sizes)
    source = x.reshaped((1,) * lead + x.shape)
    return Batched(shape, source, (1,) * lead + (*sizes,), np.pad(amounts, ((lead, 0), (0, 0))))


def batch_to_space(b: Builder, x: Any, block: Any, crops: Any) -> Live:
    lead = 2 - len(b.whole_numbers(block))
    if not isinstance(x, Batched) or not x.conv or (1,) * lead + (*block.tolist(),) != x.block:
        raise b.refuse("it is not the end of a dilated convolution")
    amounts = np.pad(
        x.padding - np.pad(b.whole_numbers(crops), ((lead, 0), (0, 0))), ((1, 1), (0, 0))
    )
    image = with_borders(b, "Cropping2D", x.source, np.maximum(-amounts, 0).tolist())
    image = with_borders(b, "ZeroPadding2D", image, np.maximum(amounts, 0).tolist())
    y = _convolved(b, x.conv[0], image, *x.conv[1:], x.block)
    return y.reshaped(y.shape[lead:])


def transposed_convolution(b: Builder, shape: Any, kernel: Any, x: Any, bias: Any = None) -> Live:
    filters, *size, _ = b.constant(kernel).shape
    weights = _weights(b, b.op, kernel.transpose(1, 2, 0, 3), bias, filters)
    geometry = filters, size, _pair(b.op, "Stride{}"), _padding(b.op)
    y = b.call("Conv2DTranspose", _image(b, b.live(x)), *geometry, weights=weights, **_NO_START)
    if b.whole_numbers(shape)[1:] != list(y.shape[1:]):
        raise b.refuse("it has output padding")
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return activated(b, b.op, Live(y, (1, *y.shape[1:])))


def dense(b: Builder, x: Live, kernel: Any, bias: Any = None) -> Live:
    op, options = b.op, b.op.options
    if options.get("WeightsFormat") or options.get("AdjX"):
        raise b.refuse("its weights are shuffled, or its input is transposed")
    kernel = b.constant(kernel)
    if op.kind == "FULLY_CONNECTED" or options.get("AdjY"):
        kernel = kernel.swapaxes(-1, -2)
    depth, units = kernel.shape[-2:]
    if kernel.size != depth * units:
        raise b.refuse("it has a batch of matrices")
    weights = _weights(b, op, kernel.reshape(depth, units), bias, units)

    def step(y: Live) -> Live:
        rows = y.reshaped(np.broadcast_to(0, y.shape).reshape(-1, depth).shape)
        b.spend("multiply-adds", y.size * units)
        settings = {"weights": weights, **_NO_START}
        made = b.call("Dense", b.by_last_axis(rows), units, name=f"dense_{op.number}", **settings)
        keeps_axes = options.get("KeepNumDims", op.kind == "BATCH_MATMUL")
        return Live(made, (*(y if keeps_axes else rows).shape[:-1], units))

    key = tuple(np.asarray(each, np.float32).tobytes() for each in weights) if x.origin else None
    return activated(b, op, by_row(x, key, step))


def pooling(b: Builder, x: Live) -> Live:
    size = _pair(b.op, "Filter{}", ("Height", "Width"))
    kind = "MaxPooling2D" if b.op.kind == "MAX_POOL_2D" else "AveragePooling2D"
    y = b.call(kind, _image(b, x), size, _pair(b.op, "Stride{}"), _padding(b.op))
    b.spend("multiply-adds", math.prod(y.shape[1:]) * math.prod(size))
    return activated(b, b.op, Live(y, (1, *y.shape[1:])))


def reduction(b: Builder, x: Live, named: Any) -> Live:
    axes = {b.axis(axis, len(x.shape)) for axis in np.ravel(b.whole_numbers(named)).tolist()}
    keeps = b.op.options["KeepDims"]
    shape = tuple(1 if i in axes else n for i, n in enumerate(x.shape) if keeps or i not in axes)
    if not (wide := [axis for axis in axes if x.shape[axis] > 1]):
        return x.reshaped(shape)
    outer, count, inner = around(x.shape, min(wide), max(wide) + 1)
    if outer * inner != math.prod(shape):
        raise b.refuse("its axes do not adjoin")
    family = "Max" if b.op.kind == "REDUCE_MAX" else "Average"
    if outer > 1:
        y = b.call(f"{family}Pooling2D", b.view(x, (outer, count, inner)), (1, count))
    else:
        is_image = len(x.tensor.shape) == 4 and x.tensor.shape[-1] == inner
        y = b.call(
            f"Global{family}Pooling2D", x.tensor if is_image else b.view(x, (1, count, inner))
        )
    return affine(b, Live(y, shape), count if b.op.kind == "SUM" else 1, 0)
