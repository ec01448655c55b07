"""A step on a band of its output's rows. The rows of a signal are its time steps."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from wp_convert.lower.calls import WINDOW, Addition, Step
from wp_convert.lower.kernel_scratch import straightened
from wp_convert.lower.lowering import LOWERINGS, Rows, turned
from wp_convert.lower.steps import fuse
from wp_convert.targets import Board
from wp_graph.graph import Operator, Tensor
from wp_graph.window import Window

Windows = tuple[Window, ...]  # from the output back to the input, with their heights along the rows


class Read(NamedTuple):
    """A tensor that a step reads. Tensors are numbered, and a reshape's two have one number."""

    tensor: int
    size: int
    row_bytes: int  # 0 if every band reads all of it
    is_added: bool  # to the result, so its rows are the band's own, not those under the windows
    is_spent_in_step: bool  # each value is read before the one in its place is written

    def span(self, band: range, under: range) -> range:
        rows = band if self.is_added else under
        if not self.row_bytes:
            return range(self.size)
        return range(rows.start * self.row_bytes, rows.stop * self.row_bytes)


class RowRule(NamedTuple):
    """Which bytes a band of a step reads and writes. A step that has no bands has one row."""

    output: int
    rows: int
    row_bytes: int
    row_pixels: int
    axis: int
    windows: Windows
    reads: tuple[Read, ...]
    averages: bool  # then a band needs twice its bytes until it is done
    can_overwrite: bool  # its input, if the kernel makes one pass


def span_of(w: Window) -> int:
    """The input rows from a window's first tap to its last."""
    return (w.height - 1) * w.dilation_y + 1


@lru_cache(1 << 14)
def narrowed(windows: Windows, band: range) -> tuple[Windows, range]:
    """The windows of a band, and the input's rows. Bands with equal windows differ in addresses."""
    found = []
    for w in windows:
        top = band.start * w.stride_y - w.pad_top
        end = top + (len(band) - 1) * w.stride_y + span_of(w)
        under = range(*(min(max(row, 0), w.in_height) for row in (top, end)))
        pad = min(max(-top, 0), end - top)
        found.append(w._replace(in_height=len(under), out_height=len(band), pad_top=pad))
        band = under
    return tuple(found), band


def rule_of(step: Step, numbers: Mapping[Tensor, int]) -> RowRule:
    axis, windows = _windows_of(step)
    y, shape, rows = step.output, (step.pooling or step.op).output.shape, windows[0].out_height
    in_place = step.op.kind in LOWERINGS and LOWERINGS[step.op.kind].in_place
    reads = []
    for place, x in enumerate(step.sources):
        is_added = bool(step.addition) and place > 0
        length = rows if is_added else windows[-1].in_height
        broadcast = (1,) * len(shape) + x.shape
        has_rows = axis >= 0 and (is_added or broadcast[axis - len(shape)] == length)
        is_spent = (in_place or is_added) and x.size == y.size
        row_bytes = x.size // length if has_rows else 0
        reads.append(Read(numbers[x], x.nbytes, row_bytes, is_added, is_spent))
    sizes = rows, y.nbytes // rows, math.prod(shape[axis + 1 : -1])
    return RowRule(
        numbers[y], *sizes, axis, windows, tuple(reads), step.averages, _overwrites(step)
    )


def _windows_of(step: Step) -> tuple[int, Windows]:
    """With the axis of the rows, or -1."""
    parts = [Step(step.pooling), step] if step.pooling else [step]
    found = [LOWERINGS[part.op.kind].rows(part) for part in parts if part.op.kind in LOWERINGS]
    rows = [each for each in found if each]
    splits = len(rows) == len(parts) and rows[0].axis == rows[-1].axis
    # Sums of two bytes must be aligned in every band.
    if not splits or (step.averages and step.output.size // rows[0].window.out_height % 2):
        rows = [Rows.own(-1, 1)]
    return rows[0].axis, tuple(each.window for each in rows)


def _overwrites(step: Step) -> bool:
    """Whether each pixel of a pooled output takes the place of the only pixel that it reads."""
    if not step.conv or step.last is not step.op:
        return False
    w = straightened(step.conv.window)
    return w.taps == w.in_height == w.stride_x == 1 and w.filters == w.channels


def steps_on(step: Step, rule: RowRule, windows: Windows, board: Board) -> Iterator[Step]:
    """One for each kernel that can run a band. A pooled one has yet to get its schedule."""
    op, conv, pooling, added = step.op, step.conv, step.pooling, step.addition
    if windows[0].out_height < rule.rows:
        w, axis = windows[-1], rule.axis - len(op.output.shape)
        cut = [x for x, read in zip(op.sources, rule.reads, strict=False) if read.row_bytes]
        inputs = [with_rows(x, axis, w.in_height) if x in cut else x for x in op.inputs]
        op = _band_of(op, inputs, w, rule.axis)
        if conv:
            conv = dataclasses.replace(conv, window=op.options[WINDOW])
        if pooling:
            pooling = _band_of(pooling, [op.output], windows[0], rule.axis)
        if added:
            other, output = (dataclasses.replace(op.output) for _ in range(2))
            added = Addition(dataclasses.replace(added.op, output=output), other, added.plane)
    for own in LOWERINGS[op.kind].kernels(op, board):
        own.conv = conv
        fuse(own, pooling, added)
        yield own


def _band_of(op: Operator, inputs: list[Tensor], w: Window, axis: int) -> Operator:
    options = op.options | {WINDOW: turned(w, axis)}
    output = with_rows(op.output, axis, w.out_height)
    return dataclasses.replace(op, inputs=inputs, output=output, options=options)


def with_rows(x: Tensor, axis: int, rows: int) -> Tensor:
    """Count `axis` from the end if `x` is broadcast."""
    shape = list(x.shape)
    shape[axis] = rows
    return dataclasses.replace(x, shape=tuple(shape))
