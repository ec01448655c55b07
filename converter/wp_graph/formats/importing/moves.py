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


def with_borders(b: Importer, kind: str, x: View, amounts: Amounts) -> View:
    """A PAD or a STRIDED_SLICE, along any axes."""
    sign, waiting = -1 if kind == "STRIDED_SLICE" else 1, dict(enumerate(map(tuple, amounts)))
    if len(amounts) != len(x.shape) or np.min(amounts, initial=0) < 0:
        raise b.refuse("its amounts do not suit its input")
    while axes := [axis for axis, pair in waiting.items() if any(pair)]:
        is_image = len(x.shape) == 4 and x.shape[0] == 1 and axes[0] in (1, 2)
        done = (1, 2) if is_image else axes[:1]
        pairs = {axis: waiting.pop(axis) for axis in done}
        shape = [n + sign * sum(pairs.get(axis, ())) for axis, n in enumerate(x.shape)]
        b.require_size(shape)
        image = b.tensor(x, x.shape[1:] if is_image else around(x.shape, axes[0], axes[0] + 1))
        x = View(b.borders(kind, image, ((0, 0), *pairs.values())[-2:]), tuple(shape))
    return x


def padded(b: Importer, x: Value, amounts: Amounts) -> Value:
    order = transposes.order_of(x)
    view = with_borders(
        b, "PAD", transposes.in_order(b, x, order), transposes.permuted(amounts, order)
    )
    return transposes.turned(view, order)


def part_of(b: Importer, x: Value, taken: Sequence[Any]) -> Value:
    """x[taken]"""
    whole = [*taken, *[slice(None)] * (len(x.shape) - len(taken))]
    kept = [range(n)[each] for n, each in zip(x.shape, whole, strict=True)]
    spans = [each if isinstance(each, range) else range(each, each + 1) for each in kept]
    order = transposes.order_of(x)
    part = _spanned(b, transposes.in_order(b, x, order), transposes.permuted(spans, order))
    shape = [len(each) for each in kept if isinstance(each, range)]
    return transposes.reshaped(transposes.turned(part, order), shape)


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


def split(b: Importer, x: Value, axis: int, sizes: Sequence[int]) -> list[Value]:
    spans = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return [part_of(b, x, [*[slice(None)] * axis, slice(*span)]) for span in spans]


def reversed_steps(b: Importer, x: Value, axis: int) -> View:
    if math.prod(x.shape[:axis]) > 1:
        raise b.refuse("it reverses other than the steps of a sequence")
    sequence = b.tensor(transposes.plain(b, x), (x.shape[axis], x.size // x.shape[axis]))
    return View(b.add("REVERSE", [sequence]), x.shape)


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


def tiled(b: Importer, x: View, counts: Sequence[int]) -> View:
    """Keras 3's nearest upsampling is written as two of these."""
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
