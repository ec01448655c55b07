"""A step on a band of its output's rows. The rows of a signal are its time steps."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from wp_convert.lower.calls import (
    PUSH,
    SINK,
    SPLICE,
    WINDOW,
    Addition,
    Step,
    conv_call,
    window_of,
)
from wp_convert.lower.depthwise import depthwise_steps
from wp_convert.lower.steps import BUILDERS, add_pooling
from wp_convert.lower.streaming import push_step
from wp_convert.targets import Board
from wp_graph.graph import WP_CONV, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation
from wp_graph.window import Window

_WINDOWED = (WP_CONV, "CONV_2D", "DEPTHWISE_CONV_2D", "MAX_POOL_2D", "AVERAGE_POOL_2D")
_BROADCASTING = ("ADD", "SUB", "MUL", "PRELU", "CONCATENATION")
_BY_PIXEL = ("SOFTMAX", "LOG_SOFTMAX", "L2_NORMALIZATION", "GATHER", "FULLY_CONNECTED")


class Band(NamedTuple):
    first: int
    rows: int


class ReceptiveField(NamedTuple):
    """Output row y reads `span` rows from y * stride - pad on, of an input that has `length`."""

    stride: int
    span: int
    pad: int
    length: int

    @classmethod
    def of(cls, w: Window) -> "ReceptiveField":
        return cls(w.stride_y, (w.height - 1) * w.dilation_y + 1, w.pad_top, w.in_height)

    def under(self, band: Band) -> tuple[Band, int]:
        """The input's rows, and the rows of padding before them."""
        top = band.first * self.stride - self.pad
        end = top + (band.rows - 1) * self.stride + self.span
        first, last = (min(max(row, 0), self.length) for row in (top, end))
        return Band(first, last - first), min(max(-top, 0), end - top)


class Read(NamedTuple):
    """A tensor that a step reads. Tensors are numbered, and a reshape's two have one number."""

    tensor: int
    size: int
    row_bytes: int  # 0 if every band reads all of it
    is_under: bool  # its rows are those under the windows, and not the band's own
    is_spent_in_step: bool  # each value is read before the one in its place is written


class RowRule(NamedTuple):
    """Which bytes a band of a step reads and writes. A step that has no bands has one row."""

    output: int
    rows: int
    row_bytes: int
    row_pixels: int
    axis: int
    reaches: tuple[ReceptiveField, ...]  # from the output back to the input
    reads: tuple[Read, ...]
    averages: bool  # then a band needs twice its bytes until it is done
    can_overwrite: bool  # its input, if the kernel makes one pass

    def levels(self, band: Band) -> list[tuple[Band, int]]:
        found = [(band, 0)]
        for reach in self.reaches:
            found.append(reach.under(found[-1][0]))
        return found

    def shape_of(self, band: Band) -> tuple[tuple[int, int], ...]:
        """Bands of one shape differ only in their addresses."""
        return tuple((each.rows, pad) for each, pad in self.levels(band))

    def spans(self, band: Band) -> list[range]:
        """The bytes of each of `reads`."""
        under, found = self.levels(band)[-1][0], []
        for read in self.reads:
            first, rows = under if read.is_under else band
            span = range(first * read.row_bytes, (first + rows) * read.row_bytes)
            found.append(span if read.row_bytes else range(read.size))
        return found

    def written(self, band: Band) -> range:
        return range(band.first * self.row_bytes, (band.first + band.rows) * self.row_bytes)


def rule_of(step: Step, numbers: Mapping[Tensor, int], can_overwrite: bool) -> RowRule:
    axis, reaches = _rows_of(step)
    y, reads = step.output, []
    shape = (step.pooling or step.op).output.shape
    rows = shape[axis] if axis >= 0 else 1
    # Sums of two bytes must be aligned in every band.
    if step.averages and y.size // rows % 2:
        axis, reaches, rows = -1, (), 1
    for place, x in enumerate(step.sources):
        is_added = bool(step.addition) and place > 0
        is_under = bool(reaches) and not is_added
        row_bytes = x.size // (reaches[-1].length if is_under else rows)
        if axis < 0 or not (reaches or _length(x, shape, axis) == rows):
            row_bytes = 0
        is_spent = (step.in_place or is_added) and x.size == y.size
        reads.append(Read(numbers[x], x.nbytes, row_bytes, is_under, is_spent))
    sizes = rows, y.nbytes // rows, math.prod(shape[axis + 1 : -1])
    return RowRule(numbers[y], *sizes, axis, reaches, tuple(reads), step.averages, can_overwrite)


def _rows_of(step: Step) -> tuple[int, tuple[ReceptiveField, ...]]:
    """The axis of its rows, or -1, and the reach of each window."""
    op, none = step.op, (-1, ())
    shape = (step.pooling or op).output.shape
    axis = next((axis for axis, size in enumerate(shape[:-1]) if size > 1), -1)
    if op.kind in (SPLICE, PUSH):
        return (1, ()) if op.kind == PUSH and len(shape) > 1 and shape[0] == 1 < shape[1] else none
    if op.kind in (*_WINDOWED, "PAD"):
        images = [each.shape for each in (op.source, op.output, (step.pooling or op).output)]
        if axis < 1 or any(len(image) != 4 or math.prod(image[:axis]) > 1 for image in images):
            return none
        if op.kind == "PAD":
            return axis, (
                ReceptiveField(1, 1, int(op.inputs[1].values[axis, 0]), op.source.shape[axis]),
            )
        windows = [Window.of(step.pooling)] if step.pooling else []
        windows.append(step.conv.window if step.conv else Window.of(op))
        return axis, tuple(ReceptiveField.of(w if axis == 1 else w.transposed()) for w in windows)
    if op.kind in _BROADCASTING:
        is_along = op.kind == "CONCATENATION" and op.options["Axis"] % len(shape) <= axis
        constants = (x for x in op.inputs if x.data is not None)
        is_sliced = any(_length(x, shape, axis) > 1 for x in constants)
        is_whole = all(_length(x, shape, axis) in (1, shape[axis]) for x in op.inputs)
        is_aligned = all(
            math.prod(x.shape[: max(axis - len(shape), -len(x.shape))]) == 1 for x in op.inputs
        )
        return (axis, ()) if is_whole and is_aligned and not (is_along or is_sliced) else none
    is_by_pixel = op.kind in _BY_PIXEL or isinstance(KINDS[op.kind], Activation)
    return (axis, ()) if is_by_pixel and op.source.shape[:-1] == shape[:-1] else none


def _length(x: Tensor, shape: tuple[int, ...], axis: int) -> int:
    """Along an axis of the `shape` that it is broadcast to."""
    return x.shape[axis - len(shape)] if len(shape) - axis <= len(x.shape) else 1


def steps_on(step: Step, rule: RowRule, band: Band, board: Board) -> Iterator[Step]:
    """One for each kernel that can run the band. A pooled one has yet to get its schedule."""
    op, is_whole = step.op, band.rows == rule.rows
    if is_whole and op.kind != "DEPTHWISE_CONV_2D":
        yield step
        return
    if not is_whole:
        op = _banded(step, rule, band)
    if op.kind == "DEPTHWISE_CONV_2D":
        yield from depthwise_steps(op, board)
        return
    if step.conv:
        own = Step(op, conv=dataclasses.replace(step.conv, window=window_of(op)))
    else:
        builder = push_step if op.kind == PUSH else BUILDERS[op.kind]
        own = conv_call(op, window_of(op), SINK) if op.kind == "CONV_2D" else builder(op)
    if step.pooling:
        w = _narrowed(Window.of(step.pooling), rule.axis, band)
        output = _sliced(step.output, rule.axis, band.rows)
        add_pooling(own, Operator(step.pooling.kind, [op.output], output, {WINDOW: w}))
    if added := step.addition:
        other, output = (dataclasses.replace(op.output) for _ in range(2))
        own.addition = Addition(dataclasses.replace(added.op, output=output), other, added.plane)
        own.events += Counter(fused_addend=output.size)
    yield own


def _banded(step: Step, rule: RowRule, band: Band) -> Operator:
    op, levels = step.op, rule.levels(band)
    axis = rule.axis - len(op.output.shape)  # from the end, where broadcasting aligns shapes
    (band, _), (under, pad) = levels[-2:] if rule.reaches else levels * 2
    reads = iter(rule.reads)
    inputs = [
        _sliced(x, axis, under.rows) if x.data is None and next(reads).row_bytes else x
        for x in op.inputs
    ]
    options = dict(op.options)
    if op.kind == "PAD":
        amounts = np.array(op.inputs[1].values)
        amounts[axis] = pad, band.rows - pad - under.rows
        inputs[1] = Tensor.constant("", amounts)
    elif rule.reaches:
        options[WINDOW] = _narrowed(
            step.conv.window if step.conv else Window.of(op), rule.axis, band
        )
    output = _sliced(op.output, axis, band.rows)
    return dataclasses.replace(op, inputs=inputs, output=output, options=options)


def _sliced(x: Tensor, axis: int, rows: int) -> Tensor:
    shape = list(x.shape)
    shape[axis] = rows
    return dataclasses.replace(x, shape=tuple(shape))


def _narrowed(w: Window, axis: int, band: Band) -> Window:
    if axis == 2:
        return _narrowed(w.transposed(), 1, band).transposed()
    under, pad = ReceptiveField.of(w).under(band)
    return w._replace(in_height=under.rows, out_height=band.rows, pad_top=pad)
