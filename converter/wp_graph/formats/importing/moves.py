"""Ops that only move values."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wp_graph.formats.importing import turns
from wp_graph.formats.importing.importer import Importer, View, around
from wp_graph.formats.importing.turns import Value
from wp_graph.graph import Shape, image_shape

_NEAREST = "RESIZE_NEAREST_NEIGHBOR"
Amounts = Sequence[Sequence[int]]  # before and after each axis


class Tiled(NamedTuple):
    """Each row of `source`, seen as [rows, rest], comes `times` times."""

    source: View
    rows: int
    times: int


class Row(NamedTuple):
    """One of the equal rows of `source`, after some steps that would work on all rows at once.

    The converter writes a TimeDistributed layer as a copy for each row.
    """

    source: View
    number: int
    total: int
    keys: tuple[Any, ...] = ()
    steps: tuple[Callable[[View], View], ...] = ()


def by_row(x: View, key: Any, step: Callable[[View], View]) -> View:
    """step(x), for a step that treats each run along the last axis by itself, and alike."""
    result = step(x)
    if not isinstance(row := x.origin, Row):
        return result
    sized = (*row.steps, lambda whole: step(whole.reshaped((row.total, *x.shape))))
    return View(result.tensor, result.shape, row._replace(keys=(*row.keys, key), steps=sized))


def new_shape(b: Importer, shape: Shape, argument: Any = None) -> Shape:
    options = b.op.options
    if b.op.kind == "EXPAND_DIMS":
        axis = b.axis(np.ravel(b.whole_numbers(argument))[0], len(shape) + 1)
        return (*shape[:axis], 1, *shape[axis:])
    if b.op.kind == "SQUEEZE":
        axes = [b.axis(axis, len(shape)) for axis in options.get("SqueezeDims", ())]
        return tuple(n for i, n in enumerate(shape) if n > 1 or (axes and i not in axes))
    is_listed = argument is not None and b.constant(argument).ndim == 1
    sizes = b.whole_numbers(argument) if is_listed else options["NewShape"]
    return np.broadcast_to(0, shape).reshape(sizes).shape


def slices(b: Importer, shape: Shape, *arguments: Any) -> tuple[Any, ...]:
    """What a SLICE or a STRIDED_SLICE takes of each axis."""
    lists, options = list(map(b.whole_numbers, arguments)), b.op.options
    if b.op.kind == "SLICE":
        return tuple(slice(at, None if n < 0 else at + n) for at, n in zip(*lists, strict=True))
    if options["EllipsisMask"] or options["NewAxisMask"] or options["Offset"]:
        raise b.refuse("it has an ellipsis, a new axis or offsets")

    def taken(axis: int, begin: Any, end: Any, step: int) -> Any:
        begin = None if options["BeginMask"] >> axis & 1 else begin
        if options["ShrinkAxisMask"] >> axis & 1:
            return begin or 0
        return slice(begin, None if options["EndMask"] >> axis & 1 else end, step)

    return tuple(taken(axis, *each) for axis, each in enumerate(zip(*lists, strict=True)))


def reshape(b: Importer, x: Value, argument: Any = None) -> Value:
    return turns.reshaped(x, new_shape(b, x.shape, argument))


def with_borders(b: Importer, kind: str, x: View, amounts: Amounts) -> View:
    """A PAD or a STRIDED_SLICE, along any axes."""
    sign, waiting = -1 if kind == "STRIDED_SLICE" else 1, dict(enumerate(map(tuple, amounts)))
    if len(amounts) != len(x.shape) or np.min(amounts, initial=0) < 0:
        raise ValueError("its amounts do not suit its input")
    while axes := [axis for axis, pair in waiting.items() if any(pair)]:
        is_image = len(x.shape) == 4 and x.shape[0] == 1 and axes[0] in (1, 2)
        done = (1, 2) if is_image else axes[:1]
        pairs = {axis: waiting.pop(axis) for axis in done}
        shape = [n + sign * sum(pairs.get(axis, ())) for axis, n in enumerate(x.shape)]
        b.require_size(shape)
        image = b.tensor(x, x.shape[1:] if is_image else around(x.shape, axes[0], axes[0] + 1))
        x = View(b.borders(kind, image, ((0, 0), *pairs.values())[-2:]), tuple(shape))
    return x


def pad(b: Importer, x: Value, amounts: Any, value: Any = None) -> Value:
    if value is not None and b.constant(value).any():
        raise b.refuse("it pads with other than zero")
    return padded(b, x, b.whole_numbers(amounts))


def padded(b: Importer, x: Value, amounts: Amounts) -> Value:
    order = turns.order_of(x)
    view = with_borders(b, "PAD", turns.in_order(b, x, order), turns.permuted(amounts, order))
    return turns.turned(view, order)


def part_of(b: Importer, x: Value, taken: Sequence[Any]) -> Value:
    """x[taken]"""
    whole = [*taken, *[slice(None)] * (len(x.shape) - len(taken))]
    kept = [range(n)[each] for n, each in zip(x.shape, whole, strict=True)]
    spans = [each if isinstance(each, range) else range(each, each + 1) for each in kept]
    order = turns.order_of(x)
    part = _spanned(b, turns.in_order(b, x, order), turns.permuted(spans, order))
    shape = [len(each) for each in kept if isinstance(each, range)]
    return turns.reshaped(turns.turned(part, order), shape)


def _spanned(b: Importer, x: View, spans: Sequence[range]) -> View:
    b.require_size(sizes := tuple(map(len, spans)))
    if any(span.step != 1 and len(span) > 1 for span in spans):
        raise b.refuse("it skips or reverses values")
    amounts = [(span[0], n - 1 - span[-1]) for n, span in zip(x.shape, spans, strict=True)]
    part = with_borders(b, "STRIDED_SLICE", x, amounts)
    cut = [axis for axis, pair in enumerate(amounts) if any(pair)]
    row = None
    if len(cut) == 1 and math.prod(sizes[: cut[0] + 1]) == 1:
        row = Row(x, amounts[cut[0]][0], x.shape[cut[0]])
    return View(part.tensor, sizes, row)


def slice_(b: Importer, x: Value, *arguments: Any) -> Value:
    return part_of(b, x, slices(b, x.shape, *arguments))


def split(b: Importer, *inputs: Any) -> list[Value]:
    kind, count = b.op.kind, len(b.op.outputs)
    x = turns.computed(b, inputs[kind == "SPLIT"])
    named = (
        b.op.options["Axis"] if kind == "UNPACK" else b.whole_numbers(inputs[-(kind != "SPLIT")])
    )
    axis = b.axis(np.ravel(named)[0], len(x.shape))
    sizes = b.whole_numbers(inputs[1]) if kind == "SPLIT_V" else [x.shape[axis] // count] * count
    sizes = [x.shape[axis] - sum(sizes) - 1 if n < 0 else n for n in sizes]
    bounds = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    pieces = [first if kind == "UNPACK" else slice(first, end) for first, end in bounds]
    return [part_of(b, x, [*[slice(None)] * axis, piece]) for piece in pieces]


def concatenate(b: Importer, *inputs: Any) -> Value:
    parts = [turns.computed(b, x) for x in inputs]
    axis = b.axis(b.op.options["Axis"], len(parts[0].shape) + (b.op.kind == "PACK"))
    if b.op.kind == "PACK":
        parts = [turns.reshaped(x, (*x.shape[:axis], 1, *x.shape[axis:])) for x in parts]
    return joined(b, parts, axis)


def joined(b: Importer, parts: Sequence[Value], axis: int) -> Value:
    are_vectors = all(x.size == x.shape[axis] for x in parts)
    if are_vectors and any(isinstance(x, turns.LazyTranspose) and x.is_merged for x in parts):
        return _joined_as_stored(b, parts, axis)
    order = turns.order_of(max(parts, key=lambda x: (isinstance(x, turns.LazyTranspose), x.size)))
    views = [turns.in_order(b, x, order) for x in parts]
    return turns.turned(_joined(b, views, order.index(axis)), order)


def _joined_as_stored(b: Importer, parts: Sequence[Value], axis: int) -> Value:
    """For a dense layer, which can take its inputs in any order."""
    spans = [*itertools.pairwise(itertools.accumulate((x.size for x in parts), initial=0))]
    views, places = [], []
    for x, span in zip(parts, spans, strict=True):
        views.append((x.stored if isinstance(x, turns.LazyTranspose) else x).reshaped((x.size,)))
        places.append(
            x.as_stored(np.arange(*span)) if isinstance(x, turns.LazyTranspose) else range(*span)
        )

    def in_place(stored: View) -> View:
        pieces = [_spanned(b, stored, [range(*span)]) for span in spans]
        for number, x in enumerate(parts):
            if isinstance(x, turns.LazyTranspose):
                piece = replace(x, stored=pieces[number].reshaped(x.stored.shape))
                pieces[number] = turns.plain(b, piece).reshaped((x.size,))
        return _joined(b, pieces, 0)

    whole = _joined(b, views, 0)
    shape = (*parts[0].shape[:axis], whole.size, *parts[0].shape[axis + 1 :])
    return turns.Shuffled(whole, (0,), shape, np.concatenate(places, axis=None), in_place)


def _joined(b: Importer, parts: list[View], axis: int) -> View:
    shape = list(parts[0].shape)
    shape[axis] = sum(x.shape[axis] for x in parts)
    if len(parts) == 1:
        return parts[0]
    if math.prod(shape[:axis]) == 1 and (whole := _rejoined(b, parts)):
        return whole.reshaped(shape)
    if axis < len(shape) - 1:
        views, along = [b.tensor(x, around(x.shape, axis, axis + 1)) for x in parts], -2
    else:
        rank = 1 if math.prod(shape[:-1]) == 1 else 3
        views, along = [b.tensor(x, image_shape(x.shape)[-rank:]) for x in parts], -1
    return View(b.add("CONCATENATION", views, Axis=along), tuple(shape))


def _rejoined(b: Importer, parts: list[View]) -> View | None:
    if not isinstance(first := parts[0].origin, Row) or first.total != len(parts):
        return None
    for number, row in enumerate(x.origin for x in parts):
        is_next = isinstance(row, Row) and (row.number, row.total) == (number, first.total)
        if not is_next or row.source.tensor is not first.source.tensor or row.keys != first.keys:
            return None
    whole, b.is_approximate = first.source, True
    for step in first.steps:
        whole = step(whole)
    return whole


def transpose(b: Importer, x: Value, order: Any) -> Value:
    return turns.transposed(b, x, [b.axis(axis, len(x.shape)) for axis in b.whole_numbers(order)])


def tile(b: Importer, x: View, argument: Any) -> View:
    """Keras 3's nearest upsampling is written as two of these."""
    counts = b.whole_numbers(argument)
    if b.op.kind == "BROADCAST_TO":
        x = x.reshaped((1,) * (len(counts) - len(x.shape)) + x.shape)
        counts = [wanted // n for wanted, n in zip(counts, x.shape, strict=True)]
    b.require_size([n * times for n, times in zip(x.shape, counts, strict=True)])
    for axis, times in ((axis, times) for axis, times in enumerate(counts) if times > 1):
        rows, _, rest = around(x.shape, axis, axis)
        shape = (*x.shape[:axis], x.shape[axis] * times, *x.shape[axis + 1 :])
        if isinstance(first := x.origin, Tiled) and not rows % (first.rows * first.times):
            image = b.tensor(first.source, (first.rows, rows // first.rows // first.times, rest))
            x = View(b.enlarge(_NEAREST, image, (first.times, times)), shape)
        else:
            made = b.enlarge(_NEAREST, b.tensor(x, (1, rows, rest)), (1, times))
            x = View(made, shape, Tiled(x, rows, times))
    return x


def resize(b: Importer, x: View, size: Any) -> View:
    (batch, *sides, channels), wanted = x.shape, b.whole_numbers(size)
    b.require_size(shape := (batch, *wanted, channels))
    if wanted == sides:
        return x
    is_bilinear, options = b.op.kind == "RESIZE_BILINEAR", b.op.options
    if batch != 1 or any(new % old for new, old in zip(wanted, sides, strict=True)):
        raise b.refuse("it does not enlarge by whole factors")
    if options.get("AlignCorners") or (is_bilinear and not options.get("HalfPixelCenters")):
        raise b.refuse("it does not place its pixels as Keras's UpSampling2D does")
    factors = [new // old for new, old in zip(wanted, sides, strict=True)]
    return View(b.enlarge(b.op.kind, b.tensor(x, x.shape[1:]), factors), shape)
