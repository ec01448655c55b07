"""Transposes that are put off, so that those of a channels-first model cancel.

A transpose only changes how a value is read. Most ops can work on the stored order just as well,
and a dense layer reorders its weights. Values move only for an op that needs them in another order.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wp_graph.formats.importing.importer import Importer, View
from wp_graph.graph import Shape

_MOST_AXES = 4  # of one op, beside the batch: TFLM's limit


@dataclass(frozen=True, eq=False)
class LazyTranspose:
    """A tensor of the file, whose values the graph holds in another order."""

    stored: View
    order: Shape  # for each stored axis, its place among `axes`
    shape: Shape  # in the file

    @property
    def axes(self) -> Shape:
        """The file's shape, before any reshape that merged axes which are stored apart."""
        return permuted(self.stored.shape, inverse(self.order))

    @property
    def is_merged(self) -> bool:
        return self.shape != self.axes

    @property
    def size(self) -> int:
        return self.stored.size

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """`values` are in the file's order."""
        return values.reshape(self.axes).transpose(self.order)


@dataclass(frozen=True, eq=False)
class Shuffled(LazyTranspose):
    """A vector that was joined from flattened images. Its `order` says nothing."""

    places: np.ndarray  # in the file, of each stored value
    in_place: Callable[[View], View]  # adds the ops that undo that

    @property
    def is_merged(self) -> bool:
        return True

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        return values.ravel()[self.places].reshape(self.stored.shape)


Value = View | LazyTranspose


def computed(b: Importer, value: Any) -> Any:
    if not isinstance(value, Value):
        raise b.refuse("it takes a constant, or a batch, where a tensor is expected")
    return value


def permuted(items: Sequence[Any], order: Sequence[int]) -> tuple[Any, ...]:
    return tuple(items[axis] for axis in order)


def inverse(order: Sequence[int]) -> Shape:
    return tuple(np.argsort(order).tolist())


def moved_last(axis: int, rank: int) -> Shape:
    return *(other for other in range(rank) if other != axis), axis


def turned(stored: View, order: Sequence[int]) -> Value:
    if list(order) == sorted(order):
        return stored
    return LazyTranspose(stored, tuple(order), permuted(stored.shape, inverse(order)))


def order_of(x: Value) -> Shape:
    """The order of its axes that costs nothing, if there is one."""
    return (
        x.order if isinstance(x, LazyTranspose) and not x.is_merged else tuple(range(len(x.shape)))
    )


def in_order(b: Importer, x: Value, order: Sequence[int]) -> View:
    return plain(b, transposed(b, x, order))


def plain(b: Importer, x: Any) -> Any:
    """In the file's own order."""
    if not isinstance(x, LazyTranspose):
        return x
    if isinstance(x, Shuffled):
        return x.in_place(x.stored).reshaped(x.shape)
    return _moved(b, x.stored, inverse(x.order)).reshaped(x.shape)


def transposed(b: Importer, x: Value, order: Sequence[int]) -> Value:
    shape = np.broadcast_to(0, x.shape).transpose(order).shape
    if isinstance(x, View):
        return turned(x, inverse(order))
    if not x.is_merged:
        return turned(x.stored, permuted(inverse(order), x.order))
    if isinstance(x, Shuffled) or not {*_ends(x.shape)} <= {1, *_ends(x.axes)}:
        return transposed(b, plain(b, x), order)
    owners = np.searchsorted(_ends(x.shape), _ends(x.axes))  # of each axis that was merged
    parts = sorted(range(len(owners)), key=lambda part: order.index(owners[part]))
    return reshaped(turned(x.stored, permuted(inverse(parts), x.order)), shape)


def reshaped(x: Value, shape: Sequence[int]) -> Value:
    if not isinstance(x, LazyTranspose):
        return x.reshaped(shape)
    if isinstance(x, Shuffled):
        return replace(x, shape=tuple(shape))
    if tuple(shape) == x.axes:
        return turned(x.stored, x.order)
    # Both shapes fall into runs of axes that hold the same values. Each run must be stored whole.
    ends = sorted({*_ends(x.axes)} & {*_ends(shape)} - {1})
    wide = [axis for axis in x.order if x.axes[axis] > 1]
    runs = itertools.groupby(wide, lambda axis: int(np.searchsorted(ends, _ends(x.axes)[axis])))
    places = [(run, list(axes)) for run, axes in runs]
    if len(places) > len(ends) or any(axes != sorted(axes) for _, axes in places):
        return LazyTranspose(x.stored, x.order, tuple(shape))

    def place(axis: int) -> int:
        """An axis of one goes with the run after it."""
        if _ends(shape)[axis] == 1:
            return -1
        run = min(int(np.searchsorted(ends, math.prod(shape[:axis]), "right")), len(ends) - 1)
        return [run for run, _ in places].index(run)

    order = sorted(range(len(shape)), key=place)
    return turned(x.stored.reshaped(permuted(shape, order)), order)


def elementwise(step: Callable[..., View]) -> Callable[..., Any]:
    """For a step that broadcasts its tensors and arrays, and is blind to the order of their axes.

    It then takes any Value, and itself sees only Views. Other arguments reach it as they are.
    """

    @functools.wraps(step)
    def lazily(b: Importer, *arguments: Any) -> Value:
        if not any(isinstance(x, LazyTranspose) for x in arguments):
            return step(b, *arguments)
        operands = [x for x in arguments if isinstance(x, Value | np.ndarray)]

        def on(views: Iterator[Any]) -> View:
            given = (next(views) if isinstance(x, Value | np.ndarray) else x for x in arguments)
            return step(b, *given)

        return _in_stored_order(b, on, operands)

    return lazily


def _in_stored_order(b: Importer, step: Callable[[Iterator[Any]], View], operands: Any) -> Value:
    computed = [x for x in operands if isinstance(x, Value)]
    lead = max(computed, key=lambda x: (x.size, isinstance(x, LazyTranspose)))
    shape = np.broadcast_shapes(*(x.shape for x in operands))
    if isinstance(lead, LazyTranspose) and lead.is_merged and lead.shape == shape:
        views = [_stored_like(lead, x) for x in operands]
        if all(x is not None for x in views):
            return replace(lead, stored=step(iter(views)))
    if not isinstance(lead, LazyTranspose) or lead.is_merged or len(lead.shape) < len(shape):
        return step(plain(b, x) for x in operands)

    def ordered(x: Any) -> Any:
        sizes = (1,) * (len(shape) - len(x.shape)) + x.shape
        if isinstance(x, np.ndarray):
            return x.reshape(sizes).transpose(lead.order)
        return in_order(b, reshaped(x, sizes), lead.order)

    return turned(step(map(ordered, operands)), lead.order)


def along_last(b: Importer, step: Callable[[View], View], x: Value) -> Value:
    """step(x), for a step that treats each run along the last axis by itself."""
    last = len(x.shape) - 1
    order = sorted(order_of(x), key=lambda axis: axis == last)
    return turned(step(in_order(b, x, order)), order)


def shuffled_rows(x: Value) -> tuple[View, np.ndarray] | None:
    """If it is stored in rows that are each shuffled alike: those, and each stored column's own."""
    if not isinstance(x, LazyTranspose):
        return None
    places = x.as_stored(np.arange(x.size)).reshape(-1, x.shape[-1])
    is_alike = (places == places[0] + np.arange(0, x.size, x.shape[-1])[:, None]).all()
    return (x.stored.reshaped(x.shape), places[0]) if is_alike else None


def _stored_like(lead: LazyTranspose, x: Any) -> Any:
    if isinstance(x, np.ndarray):
        return lead.as_stored(np.broadcast_to(x, lead.shape))
    places = np.arange(lead.size)
    is_alike = isinstance(x, LazyTranspose) and x.shape == lead.shape
    is_alike = is_alike and np.array_equal(x.as_stored(places), lead.as_stored(places))
    return x.stored if is_alike else None


def _ends(shape: Sequence[int]) -> list[int]:
    return np.cumprod(shape, dtype=int).tolist()


def _moved(b: Importer, x: View, order: Shape) -> View:
    wide = [axis for axis, n in enumerate(x.shape) if n > 1]
    runs: list[list[int]] = []  # of axes that stay side by side, in their new order
    for axis in (axis for axis in order if axis in wide):
        if runs and wide.index(axis) == wide.index(runs[-1][-1]) + 1:
            runs[-1].append(axis)
        else:
            runs.append([axis])
    if len(runs) < 2:
        return x.reshaped(permuted(x.shape, order))
    if len(runs) > _MOST_AXES:  # moving one run next to its neighbour leaves fewer
        first = sorted(runs)
        first.remove(runs[-1])
        first.insert(first.index(runs[-2]) + 1, runs[-1])
        step = (*(axis for axis in range(len(order)) if axis not in wide), *itertools.chain(*first))
        return _moved(b, _moved(b, x, step), tuple(map(step.index, order)))
    view = b.tensor(x, [math.prod(x.shape[axis] for axis in run) for run in sorted(runs)])
    moves = (0, *(1 + sorted(runs).index(run) for run in runs))
    return View(b.transposed(view, moves), permuted(x.shape, order))
