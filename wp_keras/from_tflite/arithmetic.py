"""Activations, and ops that work value by value."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import tflite

from wp_keras.from_tflite.builder import Builder, Live
from wp_keras.from_tflite.moves import Row, by_row
from wp_keras.ops import image_shape
from wp_tflite import Op

_FUSED = tflite.ActivationFunctionType
CLAMPS = {"RELU": (0, np.inf), "RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
CURVES = {"LOGISTIC": "sigmoid", "TANH": "tanh", "HARD_SWISH": "hard_silu", "ELU": "elu"}
_KEEP_SIGNS = ("ADD", "MUL", "MAX_POOL_2D", "AVERAGE_POOL_2D")
_MERGES = {"ADD": "Add", "ADD_N": "Add", "SUB": "Subtract", "MUL": "Multiply"}


class Clamped(NamedTuple):
    source: Live
    low: float
    high: float


class Negated(NamedTuple):
    source: Live


class Leak(NamedTuple):
    """slopes * min(source, 0), with a slope for each value: one half of a PReLU."""

    source: Live
    slopes: np.ndarray


def _alike(b: Builder, kind: str, x: Live, *arguments: Any, **options: Any) -> Live:
    return Live(b.call(kind, x.tensor, *arguments, **options), x.shape)


def activated(b: Builder, op: Op, x: Live) -> Live:
    """After the op's fused activation, and the ReLU that its output's range may stand for."""
    fused = op.options.get("FusedActivationFunction", _FUSED.NONE)
    if fused == _FUSED.TANH:
        return _alike(b, "Activation", x, "tanh")
    names = {_FUSED.RELU: "RELU", _FUSED.RELU6: "RELU6", _FUSED.RELU_N1_TO_1: "RELU_N1_TO_1"}
    low, high = CLAMPS[names[fused]] if fused else (-np.inf, np.inf)
    least, most = op.outputs[0].range
    stays_positive = op.kind in _KEEP_SIGNS and all(t and t.range[0] == 0 for t in op.inputs)
    if op.outputs[0].is_quantized and least == 0 and not stays_positive:
        low = 0
    if low == 0 and math.isclose(most, 6, rel_tol=1e-3):
        high = 6
    return clamped(b, x, low, high)


def clamped(b: Builder, x: Live, low: float, high: float) -> Live:
    if (low, high) == (-np.inf, np.inf):
        return x
    if isinstance(x.origin, Row):
        return by_row(x, (low, high), lambda y: clamped(b, Live(y.tensor, y.shape), low, high))
    if isinstance(before := x.origin, Clamped) and before.low < high and low < before.high:
        low, high = max(low, before.low), min(high, before.high)
        x, b.is_approximate = before.source.reshaped(x.shape), True
    if low == -np.inf:
        result = affine(b, clamped(b, affine(b, x, -1, high), 0, np.inf), -1, high)
    else:
        ceiling = None if high == np.inf else high - low
        result = affine(b, _alike(b, "ReLU", affine(b, x, 1, -low), ceiling), 1, low)
    if isinstance(x.origin, Negated) and (low, high) == (0, np.inf):
        return Live(result.tensor, x.shape, Leak(x.origin.source, np.full(x.size, -1, np.float32)))
    if (low, high) == (-np.inf, 0):
        return Live(result.tensor, x.shape, Leak(x, np.ones(x.size, np.float32)))
    return Live(result.tensor, x.shape, Clamped(x, low, high))


def affine(b: Builder, x: Live, scale: Any, offset: Any) -> Live:
    terms = list(np.broadcast_arrays(np.asarray(scale, float), np.asarray(offset, float)))
    shape = np.broadcast_shapes(x.shape, terms[0].shape)
    if math.prod(shape) != x.size:
        raise b.refuse("its constant is larger than its input")
    if (terms[0] == 1).all() and not terms[1].any():
        return x.reshaped(shape)
    while terms[0].ndim and all((term == term[:1]).all() for term in terms):
        terms = [term[0] for term in terms]
    period, tensor = shape[len(shape) - terms[0].ndim :], x.tensor
    if period:
        if tensor.shape[-1] % math.prod(period):
            tensor = b.view(x, (x.size // math.prod(period), math.prod(period)))
        b.spend("weights", 2 * tensor.shape[-1])
        terms = [np.resize(np.broadcast_to(term, period), tensor.shape[-1]) for term in terms]
    return Live(b.call("Rescaling", tensor, *(term.tolist() for term in terms)), shape)


def clamp(b: Builder, x: Live) -> Live:
    return clamped(b, x, *CLAMPS[b.op.kind])


def bound(b: Builder, *inputs: Any) -> Live:
    x, limit = inputs[:: 1 if isinstance(inputs[0], Live) else -1]
    if isinstance(limit, Live) and limit.shape == x.shape:
        pair = x.tensor, b.view(limit, x.tensor.shape[1:])
        excess = b.call("ReLU", b.call("Subtract", list(pair)))
        merge, start = ("Add", pair[1]) if b.op.kind == "MAXIMUM" else ("Subtract", pair[0])
        return Live(b.call(merge, [start, excess]), x.shape)
    if not isinstance(limit, np.ndarray) or limit.min() != limit.max():
        raise b.refuse("it compares with other than one number, or a tensor of its own shape")
    number = float(limit.min())
    ends = (number, np.inf) if b.op.kind == "MAXIMUM" else (-np.inf, number)
    return clamped(b, b.live(x), *ends)


def curve(b: Builder, x: Live) -> Live:
    name = CURVES[b.op.kind]
    return by_row(x, name, lambda y: _alike(b, "Activation", y, name))


def leaky_relu(b: Builder, x: Live) -> Live:
    slope = b.op.options["Alpha"]
    return _alike(b, "LeakyReLU", x, slope) if slope >= 0 else prelu(b, x, np.array(slope))


def prelu(b: Builder, x: Live, slopes: Any) -> Live:
    slopes = np.broadcast_to(b.constant(slopes), x.shape).reshape(x.tensor.shape[1:])
    shared = [axis for axis in range(slopes.ndim) if (slopes == slopes.take([0], axis)).all()]
    for axis in shared:
        slopes = slopes.take([0], axis)
    return _alike(b, "PReLU", x, shared_axes=[axis + 1 for axis in shared], weights=[slopes])


def softmax(b: Builder, x: Live) -> Live:
    beta = b.op.options["Beta"]

    def step(y: Live) -> Live:
        return Live(b.call("Softmax", b.by_last_axis(affine(b, y, beta, 0))), y.shape)

    return by_row(x, ("softmax", beta, x.shape), step)


def unit_length(b: Builder, x: Live) -> Live:
    return activated(b, b.op, Live(b.call("UnitNormalization", b.by_last_axis(x)), x.shape))


def negate(b: Builder, x: Live) -> Live:
    return Live(affine(b, x, -1, 0).tensor, x.shape, Negated(x))


def square(b: Builder, x: Live) -> Live:
    return Live(b.call("Multiply", [x.tensor, x.tensor]), x.shape)


def requantize(b: Builder, x: Live) -> Live:
    """It does nothing in float. As a layer, it marks where the file rounds anew."""
    return Live(b.call("Identity", x.tensor), x.shape, x.origin)


def cast(b: Builder, x: Live) -> Live:
    source = b.op.inputs[0]
    if b.op.outputs[0].dtype.kind != "f" or (
        source and b.op.kind == "CAST" and source.is_quantized
    ):
        raise b.refuse("it does more than turn numbers into floats")
    return x


def binary(b: Builder, *inputs: Any) -> Live:
    if b.op.outputs[0].dtype.kind != "f" and not b.op.outputs[0].is_quantized:
        raise b.refuse("it computes in whole numbers")
    result = inputs[0]
    for other in inputs[1:]:
        has_constant = isinstance(result, np.ndarray) or isinstance(other, np.ndarray)
        result = (_with_constant if has_constant else _merged)(b, result, other)
    return activated(b, b.op, b.live(result))


def _with_constant(b: Builder, first: Any, second: Any) -> Live:
    kind, is_first = b.op.kind, isinstance(first, Live)
    x, constant = (first, second) if is_first else (b.live(second), first)
    if kind == "DIV" and not (is_first and constant.all()):
        raise b.refuse("it divides by a tensor, or by zero")
    if kind == "SUB":
        return affine(b, x, 1, -constant) if is_first else affine(b, x, -1, constant)
    if kind not in ("MUL", "DIV"):
        return affine(b, x, 1, constant)
    scale = constant if kind == "MUL" else 1 / constant
    result = affine(b, x, scale, 0)
    if not isinstance(leak := x.origin, Leak):
        return result
    slopes = leak.slopes * np.broadcast_to(scale, result.shape).ravel()
    return Live(result.tensor, result.shape, leak._replace(slopes=slopes))


def _merged(b: Builder, first: Any, second: Any) -> Live:
    if b.op.kind not in _MERGES:
        raise b.refuse("it divides by a tensor")
    pair = b.live(first), b.live(second)
    b.require_size(shape := np.broadcast_shapes(first.shape, second.shape))
    for upper, leak in itertools.permutations(x.origin for x in pair):
        is_prelu = isinstance(upper, Clamped) and isinstance(leak, Leak) and b.op.kind == "ADD"
        is_prelu = (
            is_prelu and upper[1:] == (0, np.inf) and upper.source.tensor is leak.source.tensor
        )
        if is_prelu and first.size == math.prod(shape):
            b.is_approximate = True
            return prelu(b, upper.source.reshaped(shape), leak.slopes.reshape(shape))
    views = [b.view(x, sizes) for x, sizes in zip(pair, _in_three_axes(b, *pair), strict=True)]
    return Live(b.call(_MERGES[b.op.kind], views), shape)


def _in_three_axes(b: Builder, first: Live, second: Live) -> list[Any]:
    """A shape for each, in which they broadcast as they did."""
    shape = np.broadcast_shapes(first.shape, second.shape)
    if first.size == second.size == math.prod(shape):
        return [first.tensor.shape[1:]] * 2
    if math.prod(shape[:-3]) == 1:
        return [image_shape(x.shape) for x in (first, second)]
    axes = zip(
        *((1,) * (len(shape) - len(x.shape)) + x.shape for x in (first, second)), strict=True
    )
    runs = itertools.groupby(
        (pair for pair in axes if max(pair) > 1), lambda p: (p[0] > 1, p[1] > 1)
    )
    sizes = np.array([np.prod(list(run), axis=0) for _, run in runs])
    if len(sizes) > 3:
        raise b.refuse("it broadcasts over more than three axes")
    return sizes.T.tolist()
