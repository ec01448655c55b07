"""Ops with weights or a window. An image is [1, height, width, channels]."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.formats.importing import transposes
from wp_graph.formats.importing.arithmetic import activation, affine, combined, curve
from wp_graph.formats.importing.importer import Importer, View, around
from wp_graph.formats.importing.moves import by_row, part_of
from wp_graph.formats.importing.transposes import Value
from wp_graph.formulas import plain_key
from wp_graph.graph import MAX_SIDE, Tensor
from wp_graph.recurrence.cells import Cell
from wp_graph.window import window_options

Pair = Sequence[int]  # down and across


def _image(b: Importer, x: Value, *steps: int) -> Tensor:
    if len(x.shape) != 4 or x.shape[0] != 1:
        raise b.refuse(f"its input of {x.shape} is not one image")
    if not all(0 < n <= MAX_SIDE for n in steps):
        raise b.refuse("a stride, a dilation or a window is out of range")
    return b.tensor(transposes.plain(b, x), x.shape[1:])


def _weights(b: Importer, kernel: np.ndarray, bias: Any, filters: int) -> tuple[np.ndarray, Any]:
    b.spend("weights", kernel.size)
    return kernel, np.zeros(filters) if bias is None else b.constant(bias).reshape(filters)


def convolution(
    b: Importer,
    x: Value,
    kind: str,
    kernel: np.ndarray,
    bias: Any,
    *,
    same: bool,
    strides: Pair,
    dilations: Pair,
) -> View:
    """A CONV_2D or a DEPTHWISE_CONV_2D, with its kernel laid out as in a .tflite."""
    image, size = _image(b, x, *strides, *dilations), kernel.shape[1:3]
    dilations = [d if n > 1 else 1 for d, n in zip(dilations, size, strict=True)]
    reach = [side + (n - 1) * d for side, n, d in zip(x.shape[1:3], size, dilations, strict=True)]
    b.require_size([*reach, x.shape[3]])
    if 1 in reach:  # along which any stride does the same
        strides = [strides[1 - reach.index(1)]] * 2
    if max(strides) > 1 and max(dilations) > 1:
        raise b.refuse("it has both a stride and a dilation, which Keras could not train")
    if kind == "DEPTHWISE_CONV_2D" and strides[0] != strides[1]:
        raise b.refuse("its two strides differ, which Keras could not train")
    weights = _weights(b, kernel, bias, kernel.shape[0 if kind == "CONV_2D" else 3])
    y = b.filters(kind, image, *weights, **window_options(same, strides, dilations))
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return View(y, y.shape)


def transposed_convolution(
    b: Importer, x: Value, kernel: np.ndarray, bias: Any, *, same: bool, strides: Pair
) -> View:
    weights = _weights(b, kernel, bias, len(kernel))
    y = b.filters(
        "TRANSPOSE_CONV", _image(b, x, *strides), *weights, **window_options(same, strides)
    )
    b.spend("multiply-adds", math.prod(y.shape[1:3]) * kernel.size)
    return View(y, y.shape)


def dense(b: Importer, x: Value, kernel: np.ndarray, bias: Any = None) -> Value:
    """Along the last axis, with a row of `kernel` for each unit."""
    units, depth = kernel.shape[-2:]
    if kernel.size != depth * units:
        raise b.refuse("it has a batch of matrices")
    if x.shape[-1] != depth:
        raise b.refuse("its weights do not suit its input")
    kernel = kernel.reshape(units, depth)
    if shuffled := transposes.shuffled_rows(x):  # as after flattening a channels-first image
        x, kernel = shuffled[0], kernel[:, shuffled[1]]
    weights = _weights(b, kernel, bias, units)

    def step(y: View) -> View:
        rows = y.reshaped((y.size // depth, depth))
        b.spend("multiply-adds", y.size * units)
        made = b.filters("FULLY_CONNECTED", b.by_last_axis(rows), *weights, KeepNumDims=True)
        return View(made, (*y.shape[:-1], units))

    def of_rows(y: View) -> View:
        key = y.origin and tuple(np.asarray(each, np.float32).tobytes() for each in weights)
        return by_row(y, key, step)

    return transposes.along_last(b, of_rows, x)


def recurrent(b: Importer, x: Value, cell: Cell, *weights: Any, starts: Any = ()) -> list[Any]:
    """A tensor of the state after every step, and then each part of the last state.

    The matrices' rows are as in `cells.BLOCKS`. `passes/last_step.py` drops the unread steps.
    """
    kernel, bias, matrix, *own = weights
    steps, size, units = x.size // x.shape[-1], kernel.size + matrix.size, matrix.shape[1]
    b.spend("weights", size)
    b.spend("multiply-adds", steps * size)
    if not any(isinstance(each, Value) or np.any(each) for each in starts):
        starts = ()
    elif not all(isinstance(each, Value) for each in starts):
        raise b.refuse("it starts from a constant other than zeros, or only in part from an input")
    given = [b.tensor(transposes.plain(b, each), (units,)) for each in starts]
    sequence = b.tensor(transposes.plain(b, x), (steps, x.shape[-1]))
    given.insert(0, b.filters("FULLY_CONNECTED", sequence, kernel, bias, KeepNumDims=True))
    y = b.recurrence(given, cell, matrix, sum(own), Sequences=True)
    ends = [part_of(b, View(y, (steps, units)), [slice(-1, None)])]
    if cell.kind == "lstm":
        ends.append(View(b.recurrence(given, cell, matrix, sum(own), ShowsCell=True), (1, units)))
    return [y, *ends]


def pooling(b: Importer, x: Value, kind: str, size: Pair, *, same: bool, strides: Pair) -> View:
    y = b.pool(kind, _image(b, x, *size, *strides), size, **window_options(same, strides))
    b.spend("multiply-adds", y.size * math.prod(size))
    return View(y, y.shape)


def reduction(b: Importer, x: Value, kind: str, named: Sequence[int], keeps_axes: bool) -> Value:
    """`kind` is any format's name, such as Mean, ReduceMean or REDUCE_MAX."""

    def of(other: str, y: Value, keeps: bool = keeps_axes) -> Value:
        return reduction(b, y, other, named, keeps)

    match kind := plain_key(kind).removeprefix("reduce"):
        case "min" | "amin":
            return affine(b, of("max", affine(b, x, -1, 0)), -1, 0)
        case "l1" | "sumsquare":
            return of("sum", activation(b, x, "ABS" if kind == "l1" else "SQUARE"))
        case "l2" | "std":
            return curve(b, of("sumsquare" if kind == "l2" else "var", x), "sqrt(x)")
        case "var":
            return of("mean", activation(b, combined(b, "SUB", x, of("mean", x, True)), "SQUARE"))
    axes = {b.axis(axis, len(x.shape)) for axis in named}
    order = transposes.order_of(x)
    y = _reduced(b, transposes.in_order(b, x, order), kind, {order.index(axis) for axis in axes})
    shape = [1 if i in axes else n for i, n in enumerate(x.shape) if keeps_axes or i not in axes]
    return transposes.reshaped(transposes.turned(y, order), shape)


def _reduced(b: Importer, x: View, kind: str, axes: set[int]) -> View:
    shape = tuple(1 if i in axes else n for i, n in enumerate(x.shape))
    if not (wide := [axis for axis in axes if x.shape[axis] > 1]):
        return x.reshaped(shape)
    outer, count, inner = around(x.shape, min(wide), max(wide) + 1)
    if outer * inner != math.prod(shape):  # the axes do not adjoin
        return _reduced(b, _reduced(b, x, kind, {min(wide)}), kind, axes)
    is_max = kind in ("max", "amax")
    if outer > 1:
        pool, size = "MAX_POOL_2D" if is_max else "AVERAGE_POOL_2D", (1, count)
        y = b.pool(pool, b.tensor(x, (outer, count, inner)), size, **window_options(False, size))
    else:
        is_image = len(x.tensor.shape) == 4 and x.tensor.shape[-1] == inner
        image = x.tensor if is_image else b.tensor(x, (1, count, inner))
        y = b.over_pixels("REDUCE_MAX" if is_max else "MEAN", image)
    return affine(b, View(y, shape), count if kind == "sum" else 1, 0)
