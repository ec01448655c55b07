"""Activations, and ops that work value by value."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.moves import Amounts, Row, broadcast, by_row, joined, padded
from wp_graph.formats.importing.transposes import (
    Value,
    along_last,
    computed,
    elementwise,
    inverse,
    moved_last,
    plain,
    reshaped,
    transposed,
)
from wp_graph.formulas import named_formula
from wp_graph.graph import Tensor, image_shape

CLAMPS = {"RELU": (0, np.inf), "RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
ON_CONSTANTS: dict[str, Any] = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
}
ON_CONSTANTS |= {"MAXIMUM": np.maximum, "MINIMUM": np.minimum}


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


@elementwise
def saturated(b: Importer, x: View, tensor: Tensor) -> View:
    """`x`, as the file's `tensor` can hold it."""
    low, high = tensor.limits
    if not tensor.is_quantized or not low <= 0 <= high:
        return x
    return View(b.clip(x.tensor, (low, high)), x.shape, x.origin)


@elementwise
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


@elementwise
def affine(b: Importer, x: View, scale: Any, offset: Any) -> View:
    terms = list(np.broadcast_arrays(np.asarray(scale, float), np.asarray(offset, float)))
    shape = np.broadcast_shapes(x.shape, terms[0].shape)
    if math.prod(shape) != x.size:
        x = plain(b, broadcast(b, x, shape))
    if (terms[0] == 1).all() and not terms[1].any():
        return x.reshaped(shape)
    while terms[0].ndim and all((term == term[:1]).all() for term in terms):
        terms = [term[0] for term in terms]
    period, tensor = shape[len(shape) - terms[0].ndim :], x.tensor
    if period:
        if tensor.shape[-1] % math.prod(period):
            rows, size = x.size // math.prod(period), math.prod(period)
            tensor = b.tensor(x, (rows, size) if rows > 1 else (size,))
        b.spend("weights", 2 * tensor.shape[-1])
        terms = [np.resize(np.broadcast_to(term, period), tensor.shape[-1]) for term in terms]
    return View(b.affine(tensor, *terms), shape)


@elementwise
def activation(b: Importer, x: View, kind: str) -> View:
    """Any function of one value that has no options, by its name in TFLite's schema."""
    if kind in CLAMPS:
        return clamped(b, x, *CLAMPS[kind])
    if kind == "NEG":
        return View(affine(b, x, -1, 0).tensor, x.shape, Negated(x))
    if kind == "ABS":
        return leaky_relu(b, x, -1.0)
    if kind == "SQUARE":
        return View(b.add("MUL", [x.tensor, x.tensor]), x.shape)
    if kind == "QUANTIZE":  # which does nothing in float, but marks where the file rounds anew
        return View(b.add(kind, [x.tensor]), x.shape, x.origin)
    return by_row(x, kind, lambda y: View(b.add(kind, [y.tensor]), y.shape))


@elementwise
def curve(b: Importer, x: View, formula: str) -> View:
    if formula == named_formula("elu"):  # which TFLM has a kernel for
        return activation(b, x, "ELU")
    return by_row(x, formula, lambda y: View(b.add("CURVE", [y.tensor], Formula=formula), y.shape))


def power(b: Importer, base: Any, exponent: Any) -> Value:
    x, number = (base, exponent) if isinstance(base, Value) else (exponent, base)
    if not isinstance(number, np.ndarray) or np.ptp(number):
        raise b.refuse("neither its base nor its exponent is one number")
    x, number = broadcast(b, x, np.broadcast_shapes(x.shape, number.shape)), float(number.flat[0])
    if not isinstance(base, Value):
        return curve(b, x, f"power({number}, x)")
    return activation(b, x, "SQUARE") if number == 2 else curve(b, x, f"power(x, {number})")


@elementwise
def leaky_relu(b: Importer, x: View, slope: float) -> View:
    if slope >= 0:
        return View(b.add("LEAKY_RELU", [x.tensor], Alpha=slope), x.shape)
    return prelu(b, x, np.array(slope))


@elementwise
def prelu(b: Importer, x: View, slopes: np.ndarray) -> View:
    slopes = np.broadcast_to(slopes, x.shape).reshape(x.tensor.shape[1:])
    for axis in range(slopes.ndim):
        if (slopes == slopes.take([0], axis)).all():
            slopes = slopes.take([0], axis)
    return View(b.add("PRELU", [x.tensor, Tensor.constant("", slopes, "float32")]), x.shape)


def normalized(b: Importer, x: Value, kind: str, beta: float = 1.0, axis: int = -1) -> Value:
    """Any op of the graph that works along one axis, such as softmax, on beta * x."""
    options: dict[str, Any] = {"Beta": 1.0} if kind == "SOFTMAX" else {}

    def step(y: View) -> View:
        return View(b.add(kind, [b.by_last_axis(affine(b, y, beta, 0))], **options), y.shape)

    def of_rows(rows: View) -> View:
        return by_row(rows, (kind, beta, rows.shape), step)

    order = moved_last(b.axis(axis, len(x.shape)), len(x.shape))
    return transposed(b, along_last(b, of_rows, transposed(b, x, order)), inverse(order))


def filled(b: Importer, x: Value, amounts: Amounts, value: float) -> Value:
    """Padded with that value."""
    return affine(b, padded(b, affine(b, x, 1, -value), amounts), 1, value)


def stacked(b: Importer, parts: Sequence[Any], axis: int) -> Value:
    shape = np.expand_dims(np.broadcast_to(0, parts[0].shape), axis).shape
    parts = [x.reshape(shape) if isinstance(x, np.ndarray) else reshaped(x, shape) for x in parts]
    return concatenated(b, parts, axis)


def concatenated(b: Importer, parts: Sequence[Any], axis: int) -> Value:
    """A constant part, such as a class token, is padding to which its values are added."""
    parts, axis = [x for x in parts if x.size], b.axis(axis, len(parts[0].shape))
    pieces: list[Value] = []
    waiting = 0  # places of constants, for the next tensor to make room for
    amounts = np.zeros((len(parts[0].shape), 2), int)
    for x in parts:
        if isinstance(x, np.ndarray):
            waiting += x.shape[axis]
        else:
            amounts[axis], waiting = (waiting, 0), 0
            pieces.append(padded(b, x, amounts.tolist()) if amounts.any() else x)
    amounts[axis] = 0, waiting
    whole = joined(b, pieces, axis)
    if len(pieces) == len(parts):
        return whole
    offsets = [x if isinstance(x, np.ndarray) else np.zeros(x.shape) for x in parts]
    return affine(b, padded(b, whole, amounts.tolist()), 1, np.concatenate(offsets, axis))


def combined(b: Importer, kind: str, *operands: Any) -> Any:
    """An ADD, SUB, MUL, DIV, MAXIMUM or MINIMUM of tensors and constants, from left to right."""
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    spare = [b.unexpanded.get(x, x) if isinstance(x, Value) else x for x in operands]
    is_enough = any(isinstance(x, Value) and x.shape == shape for x in spare)
    return _combined(b, kind, *(spare if is_enough else operands))  # `x * gate` needs no copies


@elementwise
def _combined(b: Importer, kind: str, result: Any, *others: Any) -> Any:
    for other in others:
        if isinstance(result, np.ndarray) and isinstance(other, np.ndarray):
            result = np.asarray(ON_CONSTANTS[kind](result, other))
        elif kind in ("MAXIMUM", "MINIMUM"):
            result = _bounded(b, kind, result, other)
        elif kind == "DIV" and isinstance(other, View):
            result = combined(b, "MUL", result, curve(b, other, "1 / x"))
        elif isinstance(result, np.ndarray) or isinstance(other, np.ndarray):
            result = _with_constant(b, kind, result, other)
        else:
            result = _merged(b, kind, result, other)
    return result


def _bounded(b: Importer, kind: str, *inputs: Any) -> View:
    x, limit = inputs[:: 1 if isinstance(inputs[0], View) else -1]
    if isinstance(limit, View) or limit.min() != limit.max():
        excess = clamped(b, combined(b, "SUB", x, limit), 0, np.inf)
        excess = View(excess.tensor, excess.shape)
        return (
            combined(b, "ADD", limit, excess)
            if kind == "MAXIMUM"
            else combined(b, "SUB", x, excess)
        )
    number = float(limit.min())
    ends = (number, np.inf) if kind == "MAXIMUM" else (-np.inf, number)
    return clamped(b, computed(b, x), *ends)


def _with_constant(b: Importer, kind: str, first: Any, second: Any) -> View:
    is_first = isinstance(first, View)
    x, constant = (first, second) if is_first else (computed(b, second), first)
    if kind == "DIV" and not constant.all():
        raise b.refuse("it divides by zero")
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


def _merged(b: Importer, kind: str, first: Any, second: Any) -> View:
    pair = computed(b, first), computed(b, second)
    b.require_size(shape := np.broadcast_shapes(first.shape, second.shape))
    for upper, leak in itertools.permutations(x.origin for x in pair):
        if kind != "ADD" or not (isinstance(upper, Clamped) and isinstance(leak, Leak)):
            continue
        is_prelu = upper[1:] == (0, np.inf) and upper.source.tensor is leak.source.tensor
        if is_prelu and first.size == math.prod(shape):
            b.is_approximate = True
            return prelu(b, upper.source.reshaped(shape), leak.slopes.reshape(shape))
    views = [b.tensor(x, sizes) for x, sizes in zip(pair, _in_three_axes(b, *pair), strict=True)]
    return View(b.add(kind, views), shape)


def _in_three_axes(b: Importer, first: View, second: View) -> list[Any]:
    """A shape for each, in which they broadcast as they did."""
    shape = np.broadcast_shapes(first.shape, second.shape)
    if first.size == second.size == math.prod(shape):
        own = [x.tensor.shape[1:] for x in (first, second)]
        return [max(own, key=lambda sizes: sizes[-1:] == shape[-1:])] * 2  # keeps the channels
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
