"""Convolutions and dense layers, with their weights laid out for wp/int8.h."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wp_convert.lower import calls
from wp_convert.lower.calls import SCRATCH, SINK, WINDOW, At, Call, Step, Struct, single_call
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.depthwise import depthwise_steps
from wp_convert.lower.int8_model import int8_conv_events
from wp_convert.lower.kernel_scratch import CONV_FILTERS, int8_conv_scratch, pair_bytes
from wp_convert.lower.loops import conv_loops
from wp_convert.lower.lowering import by_pixel, by_window, lowers
from wp_convert.targets import Board
from wp_graph.graph import WP_CONV, Operator, Tensor
from wp_graph.short_factors import has_short_factors
from wp_graph.window import Window

_UNITS_AT_ONCE = 4  # of wp::dense and wp::dense_paired

lowers("DEPTHWISE_CONV_2D", rows=by_window)(depthwise_steps)


@lowers(WP_CONV, rows=by_window)
def pooled(op: Operator, board: Board) -> Iterator[Step]:
    """Its call depends on its schedule, which the planner has yet to choose."""
    yield Step(op)


@lowers("CONV_2D", rows=by_window)
def convolution(op: Operator, board: Board) -> Iterator[Step]:
    w = calls.window_of(op)
    covers_all = op.filter_rows().shape[1] == op.source.size and w.height == w.in_height
    if w.pixels == 1 and covers_all and not (w.pad_top or w.pad_left or WINDOW in op.options):
        yield from dense(op, board)
    else:
        yield from _conv_steps(op, w, SINK, _spares(board))


@lowers("FULLY_CONNECTED", rows=by_pixel)
def dense(op: Operator, board: Board) -> Iterator[Step]:
    steps = [_plain_dense(op)]
    # All bands must share one layout of the weights.
    if WINDOW not in op.options and op.source.size == op.filter_rows().shape[1]:
        if op.output.size < _UNITS_AT_ONCE:
            steps.append(_dense_by_unit(op))
        if board.core.has_dsp and (paired := _paired_dense(op)):
            steps.append(paired)
    yield min(steps, key=lambda step: cycles_of(step.events, board))


def _spares(board: Board) -> tuple[int, ...]:
    """Bytes of scratch beyond the least, with which wp::conv takes more pixels at once."""
    return (0, 1024, 2560, 6144, 14336) if board.core.has_dsp else (0,)


def _conv_steps(op: Operator, w: Window, sink: object, spares: tuple[int, ...]) -> Iterator[Step]:
    """wp::conv, with the filters of `op` over that window, for each size of spare scratch."""
    x, weights, groups = op.inputs[0], op.filter_rows(), w.channels // op.inputs[1].shape[3]
    rows = weights.reshape(groups, -1, weights.shape[1])
    spare = (0, 0), (0, rows.shape[1] % 2), (0, pair_bytes(w, groups) // 2 - rows.shape[2])
    pairs = _unsigned(np.pad(rows, spare)).reshape(-1, 2, pair_bytes(w, groups) // 2)
    stored = np.pad(pairs.swapaxes(1, 2).ravel(), (0, 28))  # which loads of vectors may touch
    fields = (w, groups, x.zero_point, stored, calls.filter_scales(op, 128), "nullptr", 1)
    factors, scratch = calls.factors_of(op), int8_conv_scratch(w, groups)
    loops = conv_loops(factors.are_short, op.output.zero_point)
    for extra in spares:
        arguments = (Struct("Int8Conv", (*fields, extra)), At(x), sink, SCRATCH)
        events = int8_conv_events(w, groups, factors, extra)
        step = single_call(op, "conv", *arguments, scratch=scratch + extra, **events)
        yield dataclasses.replace(step, kernel=extra, loops=loops)


def _plain_dense(op: Operator) -> Step:
    x, weights = op.source, op.filter_rows()
    units, depth = weights.shape
    rows = x.size // depth
    fours = _unsigned(np.pad(weights, ((0, -units % 4), (0, 0)))).reshape(-1, 4, depth)
    stored = np.ascontiguousarray(fours.transpose(0, 2, 1)).view("<u4")
    step = single_call(
        op,
        "dense",
        Struct("Dense", (rows, depth, units, stored, calls.filter_scales(op, 128))),
        *(At(x), At(op.output)),
        dense_input=x.size,
        **{"dense_lines" if has_short_factors(op) else "dense_four": rows * len(fours)},
        dense_word=rows * stored.size,
        dense_odd_word=rows * len(fours) * (depth % 16),  # which vectors leave
        **calls.factors_of(op).extras(op.output.size),
    )
    return calls.requantizing(step)


def _dense_by_unit(op: Operator) -> Step:
    rows = op.filter_rows().astype(np.int8)
    units, depth = rows.shape
    stored = np.pad(rows.ravel(), (0, -rows.size % 4)).view("<u4")
    step = single_call(
        op,
        "dense_by_unit",
        Struct("Dense", (1, depth, units, stored, calls.filter_scales(op, 0))),
        *(At(op.source), At(op.output)),
        **{"lone_unit" if has_short_factors(op) else "lone_long_unit": units},
        lone_weight=rows.size,
        **calls.factors_of(op).extras(units),
    )
    return calls.requantizing(step)


def _paired_dense(op: Operator) -> Step | None:
    """For a dense layer, if wp::dense_paired can run it."""
    x, rows = op.source, op.filter_rows().astype(np.int16)
    units, depth = rows.shape
    is_small = 128 * np.abs(rows).sum(axis=1).max() < 1 << 23
    if depth % 4 or not is_small or rows.min() < -127:
        return None
    rows = np.pad(rows, ((0, -units % 4), (0, 0)))
    halves = (256 * rows[1::2] + rows[::2]).reshape(-1, 2, depth // 4, 2, 2)
    stored = np.ascontiguousarray(halves.transpose(0, 2, 4, 1, 3), "<i2").view("<u4")
    step = single_call(
        op,
        "dense_paired",
        Struct("Dense", (1, depth, units, stored, calls.filter_scales(op, 0))),
        *(At(x), At(op.output)),
        **{"paired_unit" if has_short_factors(op) else "paired_long_unit": units},
        paired_units=len(rows) // 4,
        paired_word=stored.size,
        paired_pass=stored.size // (4 if depth % 32 else 32),
        **calls.factors_of(op).extras(units),
    )
    return calls.requantizing(step)


def _unsigned(weights: np.ndarray) -> np.ndarray:
    return (weights.astype(np.int16) + 128).astype(np.uint8)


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
        outputs = len(range(first, size, stride))
        found.append(_Phase(first, outputs, own[::-1], len(own) - 1 - ahead))
    return found


@lowers("TRANSPOSE_CONV")
def transposed_convolution(op: Operator, board: Board) -> Iterator[Step]:
    return (_transposed_step(op, spare) for spare in _spares(board))


def _transposed_step(op: Operator, spare: int) -> Step:
    """Each phase of the stride is a small convolution, so no product is of a zero put between."""
    _, kernel, x, *bias = op.inputs
    (_, height, width, filters), back = op.output.shape, Window.of(op)
    strides = back.stride_y, back.stride_x
    padded = np.pad(kernel.values, ((0, 0), (0, 1), (0, 1), (0, 0)))
    step = Step(op, kernel=spare)
    for down, across in itertools.product(
        _phases(height, back.height, strides[0], back.pad_top),
        _phases(width, back.width, strides[1], back.pad_left),
    ):
        weights = padded[:, down.taps][:, :, across.taps]
        part = Tensor.constant("", weights, "int8", scales=kernel.scales)
        sizes = down.outputs, across.outputs, filters, len(down.taps), len(across.taps)
        w = Window._make((*x.shape[1:], *sizes, 1, 1, 1, 1, down.pad, across.pad))
        spread = Struct("Spread", (w.out_width, strides[0] * width * filters, strides[1] * filters))
        corner = At(op.output, (down.first * width + across.first) * filters)
        plain = dataclasses.replace(op, kind="CONV_2D", inputs=[x, part, *bias])
        [phase] = _conv_steps(plain, w, Call("spread_output", (spread, corner)), (spare,))
        step.calls += phase.calls
        step.loops |= phase.loops
        step.events.update(phase.events, spread_pixel=w.pixels * -(-filters // CONV_FILTERS))
        step.scratch_bytes = max(step.scratch_bytes, phase.scratch_bytes)
    return step
