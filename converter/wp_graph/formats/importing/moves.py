"""Ops that only move values."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wp_graph.formats.importing import transposes
from wp_graph.formats.importing.importer import Importer, View, around
from wp_graph.formats.importing.transposes import Value
from wp_graph.graph import image_shape

NEAREST = "RESIZE_NEAREST_NEIGHBOR"
_MAX_RUNS, _FEW_PLACES = 16, 4  # each costs an op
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


def padded(b: Importer, x: Value, amounts: Amounts) -> Value:
    """With zeros."""
    if len(amounts) != len(x.shape) or np.min(amounts, initial=0) < 0:
        raise b.refuse("its amounts do not suit its input")
    order = transposes.order_of(x)
    view, pairs = transposes.in_order(b, x, order), transposes.permuted(amounts, order)
    while axes := [axis for axis, pair in enumerate(pairs) if any(pair)]:
        is_image = len(pairs) == 4 and view.shape[0] == 1 and axes[0] in (1, 2)
        done = (1, 2) if is_image else axes[:1]
        shape = [n + sum(pairs[axis]) * (axis in done) for axis, n in enumerate(view.shape)]
        b.require_size(shape)
        sizes = view.shape[1:] if is_image else around(view.shape, axes[0], axes[0] + 1)
        sides = [(0, 0), *(pairs[axis] for axis in done)][-2:]
        view = View(b.borders("PAD", b.tensor(view, sizes), sides), tuple(shape))
        pairs = tuple((0, 0) if axis in done else pair for axis, pair in enumerate(pairs))
    return transposes.turned(view, order)


def cropped(b: Importer, x: Value, amounts: Amounts) -> Value:
    pairs = zip(x.shape, amounts, strict=True)
    return part_of(b, x, [slice(first, size - last) for size, (first, last) in pairs])


def continued(b: Importer, x: Value, amounts: Amounts, mode: Any) -> Value:
    """Padded with its own values, by one of NumPy's modes."""
    for axis, pair in enumerate(amounts):
        x = picked(b, x, axis, np.pad(np.arange(x.shape[axis]), pair, mode).tolist())
    return x


def gathered(b: Importer, x: Value, places: np.ndarray, axis: int) -> Value:
    axis = b.axis(axis, len(x.shape))
    y = picked(b, x, axis, places.ravel().tolist())
    return transposes.reshaped(y, (*x.shape[:axis], *places.shape, *x.shape[axis + 1 :]))


def picked(b: Importer, x: Value, axis: int, places: Sequence[int]) -> Value:
    """x.take(places, axis), as evenly spaced runs that are cut out and joined."""
    runs: list[range] = []
    for place in (range(x.shape[axis])[each] for each in places):
        step = place - runs[-1][-1] if runs else 0
        is_step = step > 0 or (step == -1 and len(places) > _FEW_PLACES)
        if is_step and (len(runs[-1]) == 1 or step == runs[-1].step):
            runs[-1] = range(runs[-1].start, place + step, step)
        else:
            runs.append(range(place, place + 1))
    if len(runs) > _MAX_RUNS:
        raise b.refuse(f"it picks more than {_MAX_RUNS} separate runs of values along an axis")
    before = [slice(None)] * axis
    parts = {
        r: part_of(b, x, [*before, slice(r.start, r.stop if r.stop >= 0 else None, r.step)])
        for r in dict.fromkeys(runs)
    }
    return joined(b, [parts[run] for run in runs], axis)


def part_of(b: Importer, x: Value, taken: Sequence[Any]) -> Value:
    """x[taken], where each is a number, a slice, None or an ellipsis."""
    shape = np.broadcast_to(0, x.shape)[tuple(taken)].shape
    whole = [each for each in taken if each is not None]
    at = whole.index(...) if ... in whole else len(whole)
    whole[at : at + 1] = [slice(None)] * (len(x.shape) - len(whole) + (... in whole))
    spans = []
    for axis, each in enumerate(whole):
        span = range(x.shape[axis])[each]
        span = span if isinstance(span, range) else range(span, span + 1)
        if span.step < 0 and len(span) > 1:
            taken = [*[slice(None)] * axis, slice(span[-1], span[0] + 1, -span.step)]
            x = reversed_steps(b, part_of(b, x, taken), axis)
            span = range(len(span))
        spans.append(span)
    order = transposes.order_of(x)
    part = _spanned(b, transposes.in_order(b, x, order), transposes.permuted(spans, order))
    return transposes.reshaped(transposes.turned(part, order), shape)


def _spanned(b: Importer, x: View, spans: Sequence[range]) -> View:
    b.require_size(sizes := tuple(map(len, spans)))
    cut = [axis for axis, size in enumerate(sizes) if size < x.shape[axis]]
    part = x
    if cut and len(sizes) == 4 and x.shape[0] == 1:
        part = View(b.sliced(b.tensor(x, x.shape[1:]), spans[1:]), sizes)
    for axis in (axis for axis in cut if part.shape[axis] != sizes[axis]):
        rows, _, rest = image = around(part.shape, axis, axis + 1)
        made = b.sliced(b.tensor(part, image), [range(rows), spans[axis], range(rest)])
        part = View(made, (*sizes[: axis + 1], *x.shape[axis + 1 :]))
    row = None
    if len(cut) == 1 and math.prod(sizes[: cut[0] + 1]) == 1:
        row = Row(x, spans[cut[0]][0], x.shape[cut[0]])
    return View(part.tensor, sizes, row)


def split(b: Importer, x: Value, axis: int, sizes: Sequence[int]) -> list[Value]:
    spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [part_of(b, x, [*[slice(None)] * axis, slice(*span)]) for span in spans]


def unstacked(b: Importer, x: Value, axis: int) -> list[Value]:
    before = [slice(None)] * b.axis(axis, len(x.shape))
    return [part_of(b, x, [*before, place]) for place in range(x.shape[axis])]


def flipped(b: Importer, x: Value, axes: Sequence[int]) -> Value:
    for axis in axes:
        x = reversed_steps(b, x, b.axis(axis, len(x.shape)))
    return x


def reversed_steps(b: Importer, x: Value, axis: int) -> Value:
    """The op turns its outermost axis round. A few places further in are quicker to pick."""
    length, order = x.shape[axis], sorted(range(len(x.shape)), key=lambda each: each != axis)
    if math.prod(x.shape[:axis]) > 1 and length <= _FEW_PLACES:
        return picked(b, x, axis, range(length)[::-1])
    order = order if math.prod(x.shape[:axis]) > 1 else sorted(order)
    view = transposes.in_order(b, x, order)
    made = b.add("REVERSE", [b.tensor(view, (length, x.size // length))])
    return transposes.turned(View(made, view.shape), order)


def joined(b: Importer, parts: Sequence[Value], axis: int) -> Value:
    are_vectors = all(x.size == x.shape[axis] for x in parts)
    if are_vectors and any(isinstance(x, transposes.LazyTranspose) and x.is_merged for x in parts):
        return _joined_as_stored(b, parts, axis)
    order = transposes.order_of(
        max(parts, key=lambda x: (isinstance(x, transposes.LazyTranspose), x.size))
    )
    views = [transposes.in_order(b, x, order) for x in parts]
    return transposes.turned(_joined(b, views, order.index(axis)), order)


def _joined_as_stored(b: Importer, parts: Sequence[Value], axis: int) -> Value:
    """For a dense layer, which can take its inputs in any order."""
    spans = [*itertools.pairwise(itertools.accumulate((x.size for x in parts), initial=0))]
    views, places = [], []
    for x, span in zip(parts, spans, strict=True):
        views.append(
            (x.stored if isinstance(x, transposes.LazyTranspose) else x).reshaped((x.size,))
        )
        places.append(
            x.as_stored(np.arange(*span))
            if isinstance(x, transposes.LazyTranspose)
            else range(*span)
        )

    def in_place(stored: View) -> View:
        pieces = [_spanned(b, stored, [range(*span)]) for span in spans]
        for number, x in enumerate(parts):
            if isinstance(x, transposes.LazyTranspose):
                piece = replace(x, stored=pieces[number].reshaped(x.stored.shape))
                pieces[number] = transposes.plain(b, piece).reshaped((x.size,))
        return _joined(b, pieces, 0)

    whole = _joined(b, views, 0)
    shape = (*parts[0].shape[:axis], whole.size, *parts[0].shape[axis + 1 :])
    return transposes.Shuffled(whole, (0,), shape, np.concatenate(places, axis=None), in_place)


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


def broadcast(b: Importer, x: Value, shape: Sequence[int]) -> Value:
    """Also a tiling, if an axis that grows has more than one place."""
    x = transposes.reshaped(x, (1,) * (len(shape) - len(x.shape)) + x.shape)
    order = transposes.order_of(x)
    counts = [shape[axis] // x.shape[axis] for axis in order]
    y = transposes.turned(_tiled(b, transposes.in_order(b, x, order), counts), order)
    if all(size in (1, wanted) for size, wanted in zip(x.shape, shape, strict=True)):
        b.unexpanded[y] = x
    return y


def shuffled_pixels(
    b: Importer, x: Value, size: int, to_space: bool, channels_lead: bool = False
) -> Value:
    """Between an image's channels and blocks of its pixels, whose sides have that size.

    With `channels_lead`, the places of a block are innermost among the channels, as in PyTorch.
    """
    batch, height, width, depth = x.shape
    # The axes of [batch, row, row in a block, column, column in a block, channel].
    deep = (0, 1, 3, 5, 2, 4) if channels_lead else (0, 1, 3, 2, 4, 5)
    if to_space:
        sizes = batch, height, size, width, size, depth // size**2
        x = transposes.reshaped(x, transposes.permuted(sizes, deep))
        x = transposes.in_order(b, x, transposes.inverse(deep))
        return transposes.reshaped(x, (batch, height * size, width * size, sizes[-1]))
    x = transposes.reshaped(x, (batch, height // size, size, width // size, size, depth))
    x = transposes.in_order(b, x, deep)
    return transposes.reshaped(x, (batch, height // size, width // size, depth * size**2))


def _tiled(b: Importer, x: View, counts: Sequence[int]) -> View:
    """Keras 3's nearest upsampling is written as two of these."""
    b.require_size([n * times for n, times in zip(x.shape, counts, strict=True)])
    for axis, times in ((axis, times) for axis, times in enumerate(counts) if times > 1):
        rows, _, rest = around(x.shape, axis, axis)
        shape = (*x.shape[:axis], x.shape[axis] * times, *x.shape[axis + 1 :])
        if isinstance(first := x.origin, Tiled) and not rows % (first.rows * first.times):
            image = b.tensor(first.source, (first.rows, rows // first.rows // first.times, rest))
            x = View(b.enlarge(NEAREST, image, (first.times, times)), shape)
        else:
            made = b.enlarge(NEAREST, b.tensor(x, (1, rows, rest)), (1, times))
            x = View(made, shape, Tiled(x, rows, times))
    return x


def resized(b: Importer, x: View, kind: str, wanted: Sequence[int]) -> View:
    """With half-pixel centres."""
    batch, *sides, channels = x.shape
    b.require_size(shape := (batch, *wanted, channels))
    if [*wanted] == sides:
        return x
    if batch != 1 or any(new % old for new, old in zip(wanted, sides, strict=True)):
        raise b.refuse("it does not enlarge by whole factors")
    factors = [new // old for new, old in zip(wanted, sides, strict=True)]
    return View(b.enlarge(kind, b.tensor(x, x.shape[1:]), factors), shape)
