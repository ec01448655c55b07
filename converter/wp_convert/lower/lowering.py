"""The record of how an op runs on a device: its kernels, and how it splits into rows."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from wp_convert.lower.calls import Step, window_of
from wp_convert.targets import Board
from wp_graph.graph import Operator, Shape
from wp_graph.window import Window

Kernels = Callable[[Operator, Board], Iterable[Step]]


class Rows(NamedTuple):
    """The output's axis along which it splits, and a window whose height lies along that."""

    axis: int
    window: Window

    @classmethod
    def own(cls, axis: int, count: int) -> "Rows":
        """Each reads only the input row of its own number."""
        return cls(axis, Window.over((count, 1, 1), 1, (1, 1)))


class Lowering(NamedTuple):
    kernels: Kernels  # a step for each kernel that can run the op, or a band of it
    rows: Callable[[Step], Rows | None] = lambda _: None  # without them: no bands, whole hops
    in_place: bool = False  # each value is read before the one in its place is written
    view_offset: Callable[[Operator], int | None] = lambda _: None  # if it is a run of its input


LOWERINGS: dict[str, Lowering] = {}


def lowers(*kinds: str, **fields: object) -> Callable[[Kernels], Kernels]:
    """Makes a function the `kernels` of these kinds' Lowering."""

    def register(kernels: Kernels) -> Kernels:
        LOWERINGS.update(dict.fromkeys(kinds, Lowering(kernels, **fields)))  # type: ignore[arg-type]
        return kernels

    return register


def row_axis(shape: Shape) -> int:
    """The outermost that has any length, unless that is the channels. Then it is -1."""
    return next((axis for axis, size in enumerate(shape[:-1]) if size > 1), -1)


def by_pixel(step: Step) -> Rows | None:
    """For an op whose every pixel depends only on the same pixel of its input."""
    shape = step.op.output.shape
    axis = row_axis(shape)
    is_aligned = step.op.source.shape[:-1] == shape[:-1]
    return Rows.own(axis, shape[axis]) if axis >= 0 and is_aligned else None


def by_broadcast(step: Step) -> Rows | None:
    """For an op whose inputs have either its rows or one for all. No constant may have rows."""
    shape = step.op.output.shape
    if (axis := row_axis(shape)) < 0:
        return None
    for x in step.op.inputs:
        *outer, length = ((1,) * len(shape) + x.shape)[: axis - len(shape) + 1]
        if math.prod(outer) > 1 or length not in (1, shape[axis] if x.data is None else 1):
            return None
    return Rows.own(axis, shape[axis])


def by_window(step: Step, window: Callable[[Operator], Window] = window_of) -> Rows | None:
    """For an op on images. One of a single row splits along its width."""
    shapes = step.op.source.shape, step.op.output.shape
    axis = row_axis(shapes[1])
    if axis < 1 or any(len(shape) != 4 or math.prod(shape[:axis]) > 1 for shape in shapes):
        return None
    return Rows(axis, turned(step.conv.window if step.conv else window(step.op), axis))


def turned(window: Window, axis: int) -> Window:
    """Swaps the height with that axis of an image."""
    return window.transposed() if axis == 2 else window
