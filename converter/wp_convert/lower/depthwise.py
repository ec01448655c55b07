"""A depthwise layer on the fastest kernel that suits it."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wp_convert.lower.calls import (
    SCRATCH,
    At,
    Step,
    Struct,
    Structs,
    factors_of,
    filter_scales,
    requantizing,
    single_call,
    window_of,
)
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.kernel_model import LoopCounts
from wp_convert.targets import F207, Board
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import Operator
from wp_graph.short_factors import has_short_factors
from wp_graph.window import Window

_PACKED, _ROUND_TAPS, _MAX_FEW_TAPS, _MAX_PAIRED_TAPS = 4, 8, 9, 256  # as in wp/int8/
_BLOCK_BYTES = 36
_CALL_CYCLES, _FLASH_CYCLES = 65, 13  # of wp_filter_fours, and of the weights of four channels
_SCRATCH_SIZES = (4096, 2048, 1024, 512)  # larger tiles gain only a percent or two


def depthwise_steps(op: Operator, board: Board = F207) -> Iterator[Step]:
    """One for each kernel that can run it."""
    w = window_of(op)
    yield requantizing(_general(op, w))
    if not has_short_factors(op):
        return
    if w.channels >= _PACKED and 1 < w.taps <= _MAX_PAIRED_TAPS and op.filter_rows().min() > -128:
        scales = filter_scales(op, 0)
        for most in _SCRATCH_SIZES:
            yield from _paired(op, w, scales, most, board, "depthwise_paired")
            if board.core.has_dsp and (*w[6:12], w.filters) == (3, 3, 1, 1, 1, 1, w.channels):
                yield from _paired(op, w, scales, most, board, "depthwise_3x3")
    rectified = (op.inputs[0].zero_point, *OutputRange.of(op)) == (-128, -128, -128, 127)
    if rectified and w.filters == w.channels and w.channels >= _PACKED and w.taps <= 0xFFFF:
        spans = list(itertools.product(_spans(w), _spans(w.transposed())))
        if all(0 < down.taps * across.taps <= _MAX_FEW_TAPS for down, across in spans):
            yield dataclasses.replace(_small(op, w, spans), kernel="small")


def _general(op: Operator, w: Window) -> Step:
    x = op.inputs[0]
    fields = (w, x.zero_point, op.inputs[1].values, filter_scales(op))
    fours = w.filters // 4 if w.filters == w.channels else 0
    return single_call(
        op,
        "depthwise",
        *(Struct("Depthwise", fields), At(x), At(op.output), SCRATCH),
        scratch=4 * w.filters + 8 * w.taps,
        depthwise_pixel=w.pixels,
        depthwise_tap=w.out_height * w.taps * min(len(_spans(w.transposed())), w.out_width),
        depthwise_odd_four=w.taps_inside() * (fours % 2),
        **{"line_output" if has_short_factors(op) else "depthwise_output": op.output.size},
        listed_four=w.taps_inside() * fours,
        **factors_of(op).extras(op.output.size),
        depthwise_single=w.taps_inside() * (w.filters - 4 * fours),
    )


class _Span(NamedTuple):
    """Output rows that have the same taps inside the input."""

    first: int
    length: int
    first_tap: int
    taps: int
    first_input: int


def _spans(w: Window) -> list[_Span]:
    def row(y: int, tap: int) -> int:
        return y * w.stride_y + tap * w.dilation_y - w.pad_top

    def inside(y: int) -> list[int]:
        return [tap for tap in range(w.height) if 0 <= row(y, tap) < w.in_height]

    spans = []
    for taps, group in itertools.groupby(range(w.out_height), inside):
        rows, tap = list(group), min(taps, default=0)
        spans.append(_Span(rows[0], len(rows), tap, len(taps), row(rows[0], tap)))
    return spans


def _small(op: Operator, w: Window, spans: list[tuple[_Span, _Span]]) -> Step:
    fours, blocks, events = -(-w.channels // 4), [], Counter[str]()
    inputs = [w.stride_x * w.channels, w.stride_y * w.in_width * w.channels]
    outputs = [w.channels, w.out_width * w.channels]
    for down, across in spans:
        order = 1 if across.length >= down.length else -1
        length, runs = (across.length, down.length)[::order]
        calls = fours * (_CALL_CYCLES + _FLASH_CYCLES)
        by_pixel = w.channels % 4 or calls < length * (_CALL_CYCLES + fours * _FLASH_CYCLES)
        is_whole = by_pixel and w[6:8] == (down.taps, across.taps) == (3, 3)
        loop = "WholeWindows" if is_whole else "ByPixel" if by_pixel else "ByChannel"
        blocks.append(
            (
                (down.first_input * w.in_width + across.first_input) * w.channels,
                (down.first * w.out_width + across.first) * w.channels,
                *(inputs[::order], outputs[::order], length, runs),
                *(down.first_tap * w.width + across.first_tap, down.taps, across.taps),
                f"wp::PixelBlock::k{loop}",
            )
        )
        rounds, taps = fours * runs * length, down.taps * across.taps
        if is_whole:
            events.update(whole_four=fours, whole_run=fours * runs, whole_window=rounds)
            continue
        events.update(small_block=1, small_tap=taps, small_run=runs)
        events.update(small_output=4 * rounds, small_product=4 * rounds * taps)
        events["small_call"] += runs * (fours if by_pixel else length)
        events["small_fetch"] += runs * fours * (1 if by_pixel else length) * (fours > 1)
    channels = np.minimum(4 * np.arange(fours), w.channels - 4)[:, None] + np.arange(4)
    offsets, factors = filter_scales(op)[:2]
    lines = np.stack([factors, offsets], axis=1)[channels].astype(np.uint32)
    weights = op.filter_rows()[channels].transpose(0, 2, 1)
    fields = (w, weights, lines, Structs("PixelBlock", blocks, _BLOCK_BYTES), len(blocks))
    pointers = At(op.inputs[0]), At(op.output)
    return single_call(op, "depthwise_small", Struct("SmallDepthwise", fields), *pointers, **events)


def _paired(
    op: Operator, upright: Window, scales: object, most: int, board: Board, function: str
) -> Iterator[Step]:
    x = op.inputs[0]
    weights = op.filter_rows().reshape(-1, upright.height, upright.width)
    inputs = [upright.in_width * upright.channels, upright.channels]
    outputs = [upright.out_width * upright.filters, upright.filters]
    rectified = op.output.zero_point == -128
    kind = "paired" if function == "depthwise_paired" else "nine"
    for w, kernel, order in (
        (upright, weights, 1),
        (upright.transposed(), weights.swapaxes(1, 2), -1),
    ):
        if not (tiles := list(_tiles(w, most))):
            continue
        tile = min(tiles, key=lambda tile: cycles_of(_tile_events(w, tile, kind, rectified), board))
        stored = np.pad(kernel.reshape(w.filters, -1), ((0, 0), (0, _padded_taps(w) - w.taps)))
        fields = (w, inputs[::order], outputs[::order], *tile, x.zero_point, stored, scales)
        step = single_call(
            op,
            function,
            *(Struct("PairedDepthwise", fields), At(x), At(op.output), SCRATCH),
            scratch=_paired_scratch(w, *tile),
            **_tile_events(w, tile, kind, rectified),
        )
        yield dataclasses.replace(step, kernel=(function, most, order))


def _padded_taps(w: Window) -> int:
    return w.taps + (1 - w.taps) % _ROUND_TAPS


def _reach(w: Window, rows: int, columns: int) -> tuple[int, int]:
    """The input rows and columns of a tile."""
    return (
        (rows - 1) * w.stride_y + (w.height - 1) * w.dilation_y + 1,
        (columns - 1) * w.stride_x + (w.width - 1) * w.dilation_x + 1,
    )


def _paired_scratch(w: Window, rows: int, columns: int) -> int:
    height, width = _reach(w, rows, columns)
    return 4 * _PACKED * height * width + 8 * rows * columns + 4 * _padded_taps(w) + 8


def _tiles(w: Window, most: int) -> Iterator[tuple[int, int]]:
    """For each width that cuts the output evenly, the most rows that do too and fit the scratch."""

    def even_parts(length: int) -> list[int]:
        sizes = range(min(length, most // 24), 0, -1)
        return list(dict.fromkeys(-(-length // -(-length // size)) for size in sizes))

    heights = even_parts(-(-w.out_height // 2))
    for columns in even_parts(w.out_width):
        if fitting := [n for n in heights if _paired_scratch(w, n, columns) <= most]:
            yield fitting[0], columns


def _cut(length: int, size: int) -> list[int]:
    return [min(size, length - first) for first in range(0, length, size)]


@lru_cache(4096)
def _tile_events(w: Window, tile: tuple[int, int], kind: str, is_rectified: bool) -> LoopCounts:
    """Of depthwise_paired, or of depthwise_3x3 as "nine". Rows of a tile count in pairs."""
    heights, widths = _cut(-(-w.out_height // 2), tile[0]), _cut(w.out_width, tile[1])
    reaches = [_reach(w, 1, width)[1] for width in widths]
    lefts = [w.stride_x * x - w.pad_left for x in range(0, w.out_width, tile[1])]
    ends = zip(lefts, reaches, strict=True)
    inside = sum(max(min(left + reach, w.in_width) - max(left, 0), 0) for left, reach in ends)
    packed_rows = sum(rows + 1 if kind == "nine" else _reach(w, rows, 1)[0] for rows in heights)
    packs, tiles = -(-w.channels // _PACKED), len(heights) * len(widths)
    signed = "signed_" * (not is_rectified)
    events = Counter(
        tile=tiles,
        padding=packed_rows * (sum(reaches) - inside),
        packed_row=packs * packed_rows * len(widths),
        cell=packs * packed_rows * inside,
    )
    if kind == "nine":
        events["row"] = w.filters * sum(heights) * len(widths)
        events[f"{signed}filter"] = w.filters * tiles
        events[f"{signed}four"] = w.filters * sum(heights) * sum(n // 2 for n in widths)
        events[f"{signed}two"] = w.filters * sum(heights) * sum(n % 2 for n in widths)
    else:
        fours = w.filters * sum(-(-rows * n // 2) for rows in heights for n in widths)
        events.update(filter=w.filters * tiles, tile_tap=tiles * _padded_taps(w))
        events["position"] = sum(heights) * w.out_width
        events[f"{signed}four"] = fours
        events["round"] = fours * (_padded_taps(w) // _ROUND_TAPS - 1)
    return Counter({f"{kind}_{name}": count for name, count in events.items()})
