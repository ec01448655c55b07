"""Activations, and ops that work value by value."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wp_graph.fixed_point import FUSED_RANGES, NO_ACTIVATION
from wp_graph.formats.importing import turns
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.moves import Row, by_row
from wp_graph.graph import Operator, Tensor, image_shape

_FUSED_TANH = 4
CLAMPS = {"RELU": (0, np.inf), "RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
_KEEP_SIGNS = ("ADD", "MUL", "MAX_POOL_2D", "AVERAGE_POOL_2D")


class Clamped(NamedTuple):
    source: View
    low: float
    high: float


class Negated(NamedTuple):
    source: View


class Leak(NamedTuple):
    """slopes * min(source, 0), with a slope for each value: one half of a PReLU."""

    source: View
    slopes: np.ndarray


def _alike(b: Importer, kind: str, x: View, **options: Any) -> View:
    return View(b.add(kind, [x.tensor], **options), x.shape)


def activated(b: Importer, op: Operator, x: View) -> View:
    """After the op's fused activation, and the ReLU that its output's range may stand for."""
    fused = op.options.get("FusedActivationFunction", NO_ACTIVATION)
    if fused == _FUSED_TANH:
        return _alike(b, "TANH", x)
    low, high = FUSED_RANGES[fused]
    least, most = op.output.limits
    stays_positive = op.kind in _KEEP_SIGNS and all(t.limits[0] == 0 for t in op.inputs)
    if op.output.is_quantized and least == 0 and not stays_positive:
        low = 0
    if low == 0 and math.isclose(most, 6, rel_tol=1e-3):
        high = 6
    return clamped(b, x, low, high)


def saturated(b: Importer, tensor: Tensor, x: View) -> View:
    """`x`, as the file's `tensor` can hold it."""
    low, high = tensor.limits
    if not tensor.is_quantized or not low <= 0 <= high:
        return x
    return View(b.clip(x.tensor, (low, high)), x.shape, x.origin)


def clamped(b: Importer, x: View, low: float, high: float) -> View:
    if (low, high) == (-np.inf, np.inf):
        return x
    if isinstance(x.origin, Row):
        return by_row(x, (low, high), lambda y: clamped(b, View(y.tensor, y.shape), low, high))
    if isinstance(before := x.origin, Clamped) and before.low < high and low < before.high:
        low, high = max(low, before.low), min(high, before.high)
        x, b.is_approximate = before.source.reshaped(x.shape), True
    if low == -np.inf:
        result = affine(b, clamped(b, affine(b, x, -1, high), 0, np.inf), -1, high)
    else:
        above = b.relu(affine(b, x, 1, -low).tensor, high - low)
        result = affine(b, View(above, x.shape), 1, low)
    if isinstance(x.origin, Negated) and (low, high) == (0, np.inf):
        return View(result.tensor, x.shape, Leak(x.origin.source, np.full(x.size, -1, np.float32)))
    if (low, high) == (-np.inf, 0):
        return View(result.tensor, x.shape, Leak(x, np.ones(x.size, np.float32)))
    return View(result.tensor, x.shape, Clamped(x, low, high))


def affine(b: Importer, x: View, scale: Any, offset: Any) -> View:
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
            tensor = b.tensor(x, (x.size // math.prod(period), math.prod(period)))
        b.spend("weights", 2 * tensor.shape[-1])
        terms = [np.resize(np.broadcast_to(term, period), tensor.shape[-1]) for term in terms]
    return View(b.affine(tensor, *terms), shape)


def clamp(b: Importer, x: View) -> View:
    return clamped(b, x, *CLAMPS[b.op.kind])


def bound(b: Importer, *inputs: Any) -> View:
    x, limit = inputs[:: 1 if isinstance(inputs[0], View) else -1]
    if isinstance(limit, View) and limit.shape == x.shape:
        pair = x.tensor, b.tensor(limit, x.tensor.shape[1:])
        excess = b.relu(b.add("SUB", pair))
        merge, start = ("ADD", pair[1]) if b.op.kind == "MAXIMUM" else ("SUB", pair[0])
        return View(b.add(merge, [start, excess]), x.shape)
    if not isinstance(limit, np.ndarray) or limit.min() != limit.max():
        raise b.refuse("it compares with other than one number, or a tensor of its own shape")
    number = float(limit.min())
    ends = (number, np.inf) if b.op.kind == "MAXIMUM" else (-np.inf, number)
    return clamped(b, b.computed(x), *ends)


def curve(b: Importer, x: View) -> View:
    """Any function of one value that the graph has an op for."""
    kind = b.op.kind
    return by_row(x, kind, lambda y: _alike(b, kind, y))


def leaky_relu(b: Importer, x: View) -> View:
    slope = b.op.options["Alpha"]
    return _alike(b, "LEAKY_RELU", x, Alpha=slope) if slope >= 0 else prelu(b, x, np.array(slope))


def prelu(b: Importer, x: View, slopes: Any) -> View:
    slopes = np.broadcast_to(b.constant(slopes), x.shape).reshape(x.tensor.shape[1:])
    for axis in range(slopes.ndim):
        if (slopes == slopes.take([0], axis)).all():
            slopes = slopes.take([0], axis)
    return View(b.add("PRELU", [x.tensor, Tensor.constant("", slopes, "float32")]), x.shape)


def normalized(b: Importer, x: turns.Value) -> turns.Value:
    """Any op of the graph that works along the last axis, such as softmax."""
    op, beta = b.op, b.op.options.get("Beta", 1.0)
    options: dict[str, Any] = {"Beta": 1.0} if "Beta" in op.options else {}

    def step(y: View) -> View:
        return View(b.add(op.kind, [b.by_last_axis(affine(b, y, beta, 0))], **options), y.shape)

    def of_rows(rows: View) -> View:
        y = by_row(rows, (op.kind, beta, rows.shape), step)
        return activated(b, op, y) if op.options.get("FusedActivationFunction") else y

    return turns.along_last(b, of_rows, x)


def negate(b: Importer, x: View) -> View:
    return View(affine(b, x, -1, 0).tensor, x.shape, Negated(x))


def square(b: Importer, x: View) -> View:
    return View(b.add("MUL", [x.tensor, x.tensor]), x.shape)


def requantize(b: Importer, x: View) -> View:
    """It does nothing in float. As an op, it marks where the file rounds anew."""
    return View(b.add("QUANTIZE", [x.tensor]), x.shape, x.origin)


def cast(b: Importer, x: View) -> View:
    if not b.op.output.is_float or (b.op.kind == "CAST" and b.op.inputs[0].is_quantized):
        raise b.refuse("it does more than turn numbers into floats")
    return x


def binary(b: Importer, *inputs: Any) -> View:
    if not b.op.output.is_float and not b.op.output.is_quantized:
        raise b.refuse("it computes in whole numbers")
    result = inputs[0]
    for other in inputs[1:]:
        has_constant = isinstance(result, np.ndarray) or isinstance(other, np.ndarray)
        result = (_with_constant if has_constant else _merged)(b, result, other)
    return activated(b, b.op, b.computed(result))


def _with_constant(b: Importer, first: Any, second: Any) -> View:
    kind, is_first = b.op.kind, isinstance(first, View)
    x, constant = (first, second) if is_first else (b.computed(second), first)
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
    return View(result.tensor, result.shape, leak._replace(slopes=slopes))


def _merged(b: Importer, first: Any, second: Any) -> View:
    if b.op.kind == "DIV":
        raise b.refuse("it divides by a tensor")
    pair = b.computed(first), b.computed(second)
    b.require_size(shape := np.broadcast_shapes(first.shape, second.shape))
    for upper, leak in itertools.permutations(x.origin for x in pair):
        is_prelu = isinstance(upper, Clamped) and isinstance(leak, Leak) and b.op.kind == "ADD"
        is_prelu = (
            is_prelu and upper[1:] == (0, np.inf) and upper.source.tensor is leak.source.tensor
        )
        if is_prelu and first.size == math.prod(shape):
            b.is_approximate = True
            return prelu(b, upper.source.reshaped(shape), leak.slopes.reshape(shape))
    views = [b.tensor(x, sizes) for x, sizes in zip(pair, _in_three_axes(b, *pair), strict=True)]
    return View(b.add(b.op.kind.removesuffix("_N"), views), shape)


def _in_three_axes(b: Importer, first: View, second: View) -> list[Any]:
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
