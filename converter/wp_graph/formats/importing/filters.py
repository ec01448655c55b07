"""Ops with weights or a window."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wp_graph.formats.importing import turns
from wp_graph.formats.importing.arithmetic import activated, affine
from wp_graph.formats.importing.importer import Importer, View, around
from wp_graph.formats.importing.moves import by_row, with_borders
from wp_graph.formats.importing.turns import Value
from wp_graph.graph import MAX_SIDE, Operator, Shape, Tensor
from wp_graph.window import SAME, VALID, window_options


@dataclass(frozen=True)
class Batched:
    """After a SPACE_TO_BATCH_ND, with which the converter writes a dilated convolution."""

    shape: Shape
    source: View  # as [1, height, width, channels]
    block: Shape
    padding: np.ndarray
    conv: tuple[Operator, np.ndarray, Any] | None = None  # with its weights and its bias

    def reshaped(self, shape: Shape) -> "Batched":
        if [n for n in shape if n > 1] != [n for n in self.shape if n > 1]:
            raise ValueError("a batch of blocks is reshaped")
        return replace(self, shape=tuple(shape))


def _is_same(op: Operator) -> bool:
    return {SAME: True, VALID: False}[op.options["Padding"]]


def _pair(op: Operator, pattern: str, sides: tuple[str, str] = ("H", "W")) -> list[int]:
    pair = [op.options[pattern.format(side)] for side in sides]
    if not all(0 < n <= MAX_SIDE for n in pair):
        raise ValueError("a stride, a dilation or a window is out of range")
    return pair


def _image(b: Importer, x: View) -> Tensor:
    if len(x.shape) != 4 or x.shape[0] != 1:
        raise b.refuse(f"its input of {x.shape} is not one image")
    return b.tensor(x, x.shape[1:])


def _weights(
    b: Importer, op: Operator, kernel: Any, bias: Any, filters: int
) -> tuple[np.ndarray, np.ndarray]:
    stored, x = op.inputs[1], op.inputs[2 if op.kind == "TRANSPOSE_CONV" else 0]
    # With int8 weights and a float input, LiteRT rounds that input as it goes.
    b.is_approximate |= stored.is_quantized and not x.is_quantized
    b.spend("weights", kernel.size)
    return kernel, np.zeros(filters) if bias is None else b.constant(bias).reshape(filters)


def convolution(b: Importer, x: View | Batched, kernel: Any, bias: Any = None) -> View | Batched:
    if b.constant(kernel).ndim != 4:
        raise ValueError("its filters do not have four axes")
    if isinstance(x, View):
        return _convolved(b, b.op, x, kernel, bias, _pair(b.op, "Dilation{}Factor"))
    steps = _pair(b.op, "Stride{}") + _pair(b.op, "Dilation{}Factor")
    if x.conv or steps != [1] * 4 or _is_same(b.op):
        raise b.refuse("it reads a SPACE_TO_BATCH_ND, and is no dilated convolution")
    batch, height, width, _ = x.shape
    filters = kernel.shape[0 if b.op.kind == "CONV_2D" else 3]
    shape = (batch, height - kernel.shape[1] + 1, width - kernel.shape[2] + 1, filters)
    return replace(x, shape=shape, conv=(b.op, kernel, bias))


def _convolved(
    b: Importer, op: Operator, x: View, kernel: np.ndarray, bias: Any, dilations: Any
) -> View:
    image, size, channels = _image(b, x), kernel.shape[1:3], x.shape[3]
    strides = _pair(op, "Stride{}")
    dilations = [d if n > 1 else 1 for d, n in zip(dilations, size, strict=True)]
    reach = [side + (n - 1) * d for side, n, d in zip(x.shape[1:3], size, dilations, strict=True)]
    b.require_size([*reach, channels])
    for axis in (axis for axis in (0, 1) if reach[axis] == 1):  # where any stride does the same
        strides[axis] = strides[1 - axis]
    if max(strides) > 1 and max(dilations) > 1:
        raise b.refuse("it has both a stride and a dilation, which Keras could not train")
    if op.kind == "DEPTHWISE_CONV_2D" and strides[0] != strides[1]:
        raise b.refuse("its two strides differ, which Keras could not train")
    weights = _weights(b, op, kernel, bias, kernel.shape[0 if op.kind == "CONV_2D" else 3])
    y = b.filters(op.kind, image, *weights, **window_options(_is_same(op), strides, dilations))
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return activated(b, op, View(y, y.shape))


def space_to_batch(b: Importer, x: View, block: Any, padding: Any) -> Batched:
    sizes, amounts = b.whole_numbers(block), np.array(b.whole_numbers(padding))
    if x.shape[0] != 1 or len(x.shape) != len(sizes) + 2 or len(sizes) > 2 or min(sizes) < 1:
        raise b.refuse("it is not the start of a dilated convolution")
    sides = (np.array(x.shape[1:-1]) + amounts.sum(axis=1)) // sizes
    b.require_size(shape := (math.prod(sizes), *sides.tolist(), x.shape[-1]))
    lead = 2 - len(sizes)
    source = x.reshaped((1,) * lead + x.shape)
    return Batched(shape, source, (1,) * lead + (*sizes,), np.pad(amounts, ((lead, 0), (0, 0))))


def batch_to_space(b: Importer, x: Any, block: Any, crops: Any) -> View:
    lead = 2 - len(b.whole_numbers(block))
    if not isinstance(x, Batched) or not x.conv or (1,) * lead + (*block.tolist(),) != x.block:
        raise b.refuse("it is not the end of a dilated convolution")
    amounts = np.pad(
        x.padding - np.pad(b.whole_numbers(crops), ((lead, 0), (0, 0))), ((1, 1), (0, 0))
    )
    image = with_borders(b, "STRIDED_SLICE", x.source, np.maximum(-amounts, 0).tolist())
    image = with_borders(b, "PAD", image, np.maximum(amounts, 0).tolist())
    y = _convolved(b, x.conv[0], image, *x.conv[1:], x.block)
    return y.reshaped(y.shape[lead:])


def transposed_convolution(b: Importer, shape: Any, kernel: Any, x: Any, bias: Any = None) -> View:
    weights = _weights(b, b.op, b.constant(kernel), bias, len(kernel))
    options = window_options(_is_same(b.op), _pair(b.op, "Stride{}"))
    y = b.filters(b.op.kind, _image(b, b.computed(x)), *weights, **options)
    if b.whole_numbers(shape)[1:] != list(y.shape[1:]):
        raise b.refuse("it has output padding")
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return activated(b, b.op, View(y, y.shape))


def dense(b: Importer, x: Value, kernel: Any, bias: Any = None) -> Value:
    op, options = b.op, b.op.options
    if options.get("WeightsFormat") or options.get("AdjX"):
        raise b.refuse("its weights are shuffled, or its input is transposed")
    kernel = b.constant(kernel)
    if op.kind == "BATCH_MATMUL" and not options.get("AdjY"):
        kernel = kernel.swapaxes(-1, -2)
    units, depth = kernel.shape[-2:]
    if kernel.size != depth * units:
        raise b.refuse("it has a batch of matrices")
    kernel = kernel.reshape(units, depth)
    if not options.get("KeepNumDims", op.kind == "BATCH_MATMUL"):
        x = turns.reshaped(x, np.broadcast_to(0, x.shape).reshape(-1, depth).shape)
    if x.shape[-1] != depth:
        raise ValueError("its weights do not suit its input")
    if shuffled := turns.shuffled_rows(x):  # as after flattening a channels-first image
        x, kernel = shuffled[0], kernel[:, shuffled[1]]
    weights = _weights(b, op, kernel, bias, units)

    def step(y: View) -> View:
        rows = y.reshaped((y.size // depth, depth))
        b.spend("multiply-adds", y.size * units)
        made = b.filters("FULLY_CONNECTED", b.by_last_axis(rows), *weights, KeepNumDims=True)
        return View(made, (*y.shape[:-1], units))

    def of_rows(y: View) -> View:
        key = y.origin and tuple(np.asarray(each, np.float32).tobytes() for each in weights)
        return activated(b, op, by_row(y, key, step))

    return turns.along_last(b, of_rows, x)


def pooling(b: Importer, x: View) -> View:
    size = _pair(b.op, "Filter{}", ("Height", "Width"))
    options = window_options(_is_same(b.op), _pair(b.op, "Stride{}"))
    y = b.pool(b.op.kind, _image(b, x), size, **options)
    b.spend("multiply-adds", y.size * math.prod(size))
    return activated(b, b.op, View(y, y.shape))


def reduction(b: Importer, x: Value, named: Any) -> Value:
    axes = {b.axis(axis, len(x.shape)) for axis in np.ravel(b.whole_numbers(named)).tolist()}
    order = turns.order_of(x)
    y = _reduced(b, turns.in_order(b, x, order), {order.index(axis) for axis in axes})
    keeps = b.op.options["KeepDims"]
    shape = [1 if i in axes else n for i, n in enumerate(x.shape) if keeps or i not in axes]
    return turns.reshaped(turns.turned(y, order), shape)


def _reduced(b: Importer, x: View, axes: set[int]) -> View:
    shape = tuple(1 if i in axes else n for i, n in enumerate(x.shape))
    if not (wide := [axis for axis in axes if x.shape[axis] > 1]):
        return x.reshaped(shape)
    outer, count, inner = around(x.shape, min(wide), max(wide) + 1)
    if outer * inner != math.prod(shape):
        raise b.refuse("its axes do not adjoin")
    is_max = b.op.kind == "REDUCE_MAX"
    if outer > 1:
        kind, size = "MAX_POOL_2D" if is_max else "AVERAGE_POOL_2D", (1, count)
        y = b.pool(kind, b.tensor(x, (outer, count, inner)), size, **window_options(False, size))
    else:
        is_image = len(x.tensor.shape) == 4 and x.tensor.shape[-1] == inner
        image = x.tensor if is_image else b.tensor(x, (1, count, inner))
        y = b.over_pixels("REDUCE_MAX" if is_max else "MEAN", image)
    return affine(b, View(y, shape), count if b.op.kind == "SUM" else 1, 0)
