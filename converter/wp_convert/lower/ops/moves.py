"""Ops that change where values lie: crops, joins, padding, permutations and upsampling."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wp_convert.lower.calls import WINDOW, At, Call, Step, Struct, single_call, unsupported
from wp_convert.lower.lowering import Rows, by_broadcast, by_pixel, by_window, lowers, row_axis
from wp_convert.targets import Board
from wp_graph.graph import Operator
from wp_graph.operators import KINDS
from wp_graph.operators.moves import bilinear_taps
from wp_graph.window import Window

_AXES = 4  # of a wp::Strided, beside its run


@lowers("RESHAPE", view_offset=lambda _: 0)
def reshape(op: Operator, board: Board) -> Iterator[Step]:
    yield Step(op)


def _pitches(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _strided(op: Operator, sizes: Sequence[int], strides: Sequence[int], offset: int = 0) -> Step:
    x = op.source
    axes: list[tuple[int, int]] = []
    reach = offset + sum((size - 1) * stride for size, stride in zip(sizes, strides, strict=True))
    if math.prod(sizes) != op.output.size or not 0 <= offset <= reach < x.size:
        raise ValueError("its shapes disagree")
    for size, stride in ((n, s) for n, s in zip(sizes, strides, strict=True) if n > 1):
        if axes and axes[-1][1] == size * stride:
            size *= axes.pop()[0]
        axes.append((size, stride))
    run = axes.pop()[0] if axes and axes[-1][1] == 1 else 1
    if len(axes) > _AXES:
        raise unsupported(op, f"{op.kind} of so many axes")
    outer = list(zip(*[(1, 0)] * (_AXES - len(axes)), *axes, strict=True))
    runs = op.output.size // run
    events = {"strided_byte": runs} if run == 1 else {"copy": runs, "copied_byte": op.output.size}
    events["strided_row"] = runs // outer[0][-1]
    events["unaligned_byte"] = op.output.size if run > 1 and run % 4 else 0
    pointers = At(x, offset), At(op.output)
    return single_call(op, "copy_strided", Struct("Strided", (*outer, run)), *pointers, **events)


def _goes_forward(op: Operator) -> bool:
    _, begin, _, steps = op.inputs
    return not any(op.options.values()) and steps.values.min() > 0 and begin.values.min() >= 0


def _crop_offset(op: Operator) -> int | None:
    shape = op.source.shape
    axis = next((axis for axis, size in enumerate(shape) if size > 1), 0)
    is_crop = _goes_forward(op) and op.inputs[3].values.max() == 1
    is_run = is_crop and shape[axis + 1 :] == op.output.shape[axis + 1 :]
    return int(op.inputs[1].values[axis]) * _pitches(shape)[axis] if is_run else None


def _uncropped_rows(step: Step) -> Rows | None:
    shape, axis = step.output.shape, row_axis(step.output.shape)
    are_whole = axis >= 0 and step.op.source.shape[: axis + 1] == shape[: axis + 1]
    return Rows.own(axis, shape[axis]) if are_whole else None


@lowers("STRIDED_SLICE", rows=_uncropped_rows, view_offset=_crop_offset)
def crop(op: Operator, board: Board) -> Iterator[Step]:
    x, begin, _, steps = op.inputs
    whole = replace(op, options={key: op.options[key] for key in op.options if key != WINDOW})
    if not _goes_forward(whole):
        raise unsupported(op, "slice that has masks or goes backwards")
    pitches, sizes = _pitches(x.shape), KINDS[op.kind].shape(whole)
    yield _strided(op, sizes, (steps.values * pitches).tolist(), int(begin.values @ pitches))


@lowers("TRANSPOSE")
def permutation(op: Operator, board: Board) -> Iterator[Step]:
    shape, order = op.inputs[0].shape, op.inputs[1].values.tolist()
    yield _strided(op, [shape[axis] for axis in order], [_pitches(shape)[axis] for axis in order])


@lowers("REVERSE")
def reversal(op: Operator, board: Board) -> Iterator[Step]:
    steps, row = op.source.shape[-2:]
    arguments = At(op.source), steps, row, At(op.output, (steps - 1) * row), -row
    yield single_call(op, "copy_rows", *arguments, copy=steps, copied_byte=steps * row)


@lowers("RESIZE_NEAREST_NEIGHBOR")
def nearest(op: Operator, board: Board) -> Iterator[Step]:
    (_, height, width, channels), (_, *sides, _) = op.inputs[0].shape, op.output.shape
    sizes = height, sides[0] // height, width, sides[1] // width, channels
    yield _strided(op, sizes, (width * channels, 0, channels, 0, 1))


@lowers("RESIZE_BILINEAR")
def bilinear(op: Operator, board: Board) -> Iterator[Step]:
    x, (_, height, width, channels) = op.inputs[0], op.output.shape
    pairs = zip(bilinear_taps(op), (x.shape[2] * channels, channels), strict=True)
    rows, columns = (
        (np.transpose(taps) * (pitch, pitch, 1)).astype(np.int32) for taps, pitch in pairs
    )
    parameters = Struct("Bilinear", (height, width, channels, rows, columns))
    events = {"blended_pixel": height * width, "blended": op.output.size}
    yield single_call(op, "resize_bilinear", parameters, At(x), At(op.output), **events)


def _joined_rows(step: Step) -> Rows | None:
    shape = step.output.shape
    return by_broadcast(step) if step.op.options["Axis"] % len(shape) > row_axis(shape) else None


@lowers("CONCATENATION", rows=_joined_rows)
def concatenation(op: Operator, board: Board) -> Iterator[Step]:
    rows = math.prod(op.output.shape[: op.options["Axis"] % len(op.output.shape)])
    step, offset = Step(op), 0
    for x in op.inputs:
        arguments = (At(x), rows, x.size // rows, At(op.output, offset), op.output.size // rows)
        step.calls.append(Call("copy_rows", arguments))
        step.events.update(call=1, copy=rows, copied_byte=x.size)
        offset += x.size // rows
    yield step


@lowers("GATHER", rows=by_pixel)
def gather(op: Operator, board: Board) -> Iterator[Step]:
    x, picks = op.inputs[0], op.inputs[1].values
    if op.options["Axis"] % len(x.shape) != len(x.shape) - 1 or op.options.get("BatchDims"):
        raise unsupported(op, "gather of other than channels")
    pixels = x.size // x.shape[-1]
    arguments = (picks, picks.size, pixels, At(x), x.shape[-1], At(op.output))
    yield single_call(
        op, "pick_channels", *arguments, picked_channel=picks.size, picked=op.output.size
    )


def _pad_window(op: Operator) -> Window:
    sides = *op.source.shape[1:], *op.output.shape[1:]
    return Window._make((*sides, 1, 1, 1, 1, 1, 1, *op.inputs[1].values[1:3, 0].tolist()))


@lowers("PAD", rows=lambda step: by_window(step, _pad_window))
def pad(op: Operator, board: Board) -> Iterator[Step]:
    x, out, amounts = op.inputs[0], op.output, op.inputs[1].values
    if len(out.shape) != 4 or amounts[0].any():
        raise unsupported(op, "padding of other than an image")
    w = op.options.get(WINDOW) or _pad_window(op)
    line, pitch = w.in_width * w.channels, w.out_width * w.filters
    corner = w.pad_top * pitch + w.pad_left * w.filters + int(amounts[3, 0])
    copies = [(At(x), w.in_height, line, At(out, corner), pitch)]
    if w.channels != w.filters:
        copies = [
            (At(x, y * line), w.in_width, w.channels, At(out, corner + y * pitch), w.filters)
            for y in range(w.in_height)
        ]
    step = single_call(op, "fill", At(out), out.zero_point, out.size, filled=out.size)
    for arguments in copies if x.size else ():
        step.calls.append(Call("copy_rows", arguments))
        step.events.update(call=1, copy=arguments[1], copied_byte=arguments[1] * arguments[2])
    yield step
