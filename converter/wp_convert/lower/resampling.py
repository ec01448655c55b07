"""Ops that change where pixels lie: crops, permutations, upsampling, transposed convolutions."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wp_convert.lower.calls import At, Call, Step, Struct, conv_call, single_call, unsupported
from wp_convert.lower.kernel_scratch import CONV_FILTERS
from wp_graph.graph import Operator, Tensor
from wp_graph.operators.moves import bilinear_taps
from wp_graph.window import Window

_AXES = 4  # of a wp::Strided, beside its run


def _pitches(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _strided(op: Operator, sizes: Sequence[int], strides: Sequence[int], offset: int = 0) -> Step:
    x, axes = op.inputs[0], list[tuple[int, int]]()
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
    events |= {
        "strided_row": runs // outer[0][-1],
        "unaligned_byte": runs * run * (run > 1 and run % 4 > 0),
    }
    pointers = At(x, offset), At(op.output)
    return single_call(op, "copy_strided", Struct("Strided", (*outer, run)), *pointers, **events)


def crop(op: Operator) -> Step:
    x, begin, end, steps = op.inputs
    if any(op.options.values()) or (steps.values != 1).any() or begin.values.min() < 0:
        raise unsupported(op, "slice other than a crop")
    pitches = _pitches(x.shape)
    return _strided(op, (end.values - begin.values).tolist(), pitches, int(begin.values @ pitches))


def permutation(op: Operator) -> Step:
    shape, order = op.inputs[0].shape, op.inputs[1].values.tolist()
    return _strided(op, [shape[axis] for axis in order], [_pitches(shape)[axis] for axis in order])


def nearest(op: Operator) -> Step:
    (_, height, width, channels), (_, *sides, _) = op.inputs[0].shape, op.output.shape
    sizes = height, sides[0] // height, width, sides[1] // width, channels
    return _strided(op, sizes, (width * channels, 0, channels, 0, 1))


def bilinear(op: Operator) -> Step:
    x, (_, height, width, channels) = op.inputs[0], op.output.shape
    pairs = zip(bilinear_taps(op), (x.shape[2] * channels, channels), strict=True)
    rows, columns = (
        (np.transpose(taps) * (pitch, pitch, 1)).astype(np.int32) for taps, pitch in pairs
    )
    parameters = Struct("Bilinear", (height, width, channels, rows, columns))
    events = {"blended_pixel": height * width, "blended": op.output.size}
    return single_call(op, "resize_bilinear", parameters, At(x), At(op.output), **events)


class _Phase(NamedTuple):
    """The output rows first, first + stride and so on, as a plain convolution along that axis."""

    first: int
    outputs: int
    taps: list[int]  # of the transposed filter, or -1 for a weight of zero
    pad: int


def _phases(size: int, taps: int, stride: int, pad: int) -> list[_Phase]:
    found = []
    for first in range(min(stride, size)):
        ahead, tap = divmod(first + pad, stride)
        own = list(range(tap, taps, stride))
        own += [-1] * (ahead + 1 - len(own))  # a window cannot start inside the input
        found.append(
            _Phase(first, len(range(first, size, stride)), own[::-1], len(own) - 1 - ahead)
        )
    return found


def transposed_convolution(op: Operator) -> Step:
    """Each phase of the stride is a small convolution, so no product is of a zero put between."""
    _, kernel, x, *bias = op.inputs
    (_, height, width, filters), back = op.output.shape, Window.of(op)
    strides = back.stride_y, back.stride_x
    padded, step = np.pad(kernel.values, ((0, 0), (0, 1), (0, 1), (0, 0))), Step(op)
    for down, across in itertools.product(
        _phases(height, back.height, strides[0], back.pad_top),
        _phases(width, back.width, strides[1], back.pad_left),
    ):
        weights = padded[:, down.taps][:, :, across.taps]
        part = Tensor.constant("", weights, "int8", scales=kernel.scales)
        sizes = down.outputs, across.outputs, filters, len(down.taps), len(across.taps)
        w = Window._make((*x.shape[1:], *sizes, 1, 1, 1, 1, down.pad, across.pad))
        spread = Struct("Spread", (w.out_width, strides[0] * width * filters, strides[1] * filters))
        sink = Call(
            "spread_output", (spread, At(op.output, (down.first * width + across.first) * filters))
        )
        phase = conv_call(dataclasses.replace(op, kind="CONV_2D", inputs=[x, part, *bias]), w, sink)
        step.calls, step.loops = step.calls + phase.calls, step.loops | phase.loops
        step.events.update(phase.events, spread_pixel=w.pixels * -(-filters // CONV_FILTERS))
        step.scratch_bytes = max(step.scratch_bytes, phase.scratch_bytes)
    return step
