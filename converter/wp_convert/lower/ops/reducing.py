"""Pooling, means and maxima."""

import math
from collections import Counter
from collections.abc import Iterator

from wp_convert.lower.calls import At, Step, Struct, single_call, unsupported, window_of
from wp_convert.lower.lowering import by_window, lowers
from wp_convert.targets import Board
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import Operator
from wp_graph.operators.reducing import mean_multiplier, reduced_axes

_MAX_LANE_BYTES = 257  # that a lane of 16 bits can sum


@lowers("MAX_POOL_2D", "AVERAGE_POOL_2D", rows=by_window)
def pool(op: Operator, board: Board) -> Iterator[Step]:
    if OutputRange.of(op)[1:] != (-128, 127):
        raise unsupported(op, "pooling with an activation")
    w, function = window_of(op), op.kind.removesuffix("_2D").lower()
    events = Counter({f"{function}_pixel": w.pixels})
    if function == "max_pool":
        merges = w.taps_inside() - w.pixels
        events.update(maxima_events(merges, w.channels), merge=merges, copied_byte=op.output.size)
    else:
        events.update(average=op.output.size, summed=w.taps_inside() * w.channels)
        events.update(averaged_row=len(w.row_taps()) * w.out_width * w.channels)
    yield single_call(op, function, Struct("Window", w), At(op.inputs[0]), At(op.output), **events)


def maxima_events(runs: int, length: int) -> dict[str, int]:
    words = runs * (length - length % 4)
    return {
        "unaligned_max" if length % 4 else "merged_max": words,
        "merged_odd_max": runs * length - words,
    }


@lowers("MEAN", "REDUCE_MAX")
def reduction(op: Operator, board: Board) -> Iterator[Step]:
    x, axes = op.inputs[0], reduced_axes(op)
    first, end = axes[0], axes[-1] + 1
    if len(axes) != end - first:
        raise unsupported(op, "reduction over axes that do not adjoin")
    sizes = tuple(math.prod(part) for part in (x.shape[:first], x.shape[first:end], x.shape[end:]))
    kind, multiplier = "mean" if op.is_mean else "max", mean_multiplier(op)
    parameters = Struct("Reduction", (*sizes, x.zero_point, multiplier, OutputRange.of(op)))
    if kind == "mean":
        in_fours = sizes[1] <= _MAX_LANE_BYTES and not sizes[2] % 4
        events = {"mean": op.output.size, "summed_in_lanes" if in_fours else "summed": x.size}
    else:
        events = {"merge": sizes[0] * sizes[1], **maxima_events(sizes[0] * sizes[1], sizes[2])}
    yield single_call(op, f"reduce_{kind}", parameters, At(x), At(op.output), **events)
