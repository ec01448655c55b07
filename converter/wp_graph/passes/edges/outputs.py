"""Gives an output an edge, if one int8 grid is too coarse for its channels or its parts.

Each part is brought to the range -1 to 1 before the parts are joined, and the edge undoes that.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from wp_common.edges import WORTH_AN_EDGE, Edge
from wp_common.units import MAX_UNITS, period_of
from wp_graph.builder import Builder
from wp_graph.graph import MAX_TENSORS, Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.parts import SCALINGS, OutputPart, channel_blocks, joining_step, parts_of
from wp_graph.passes.edges.tables import shared_bounds
from wp_graph.quantization import Quantization, grid_of

_HEADROOM = 1.1
_RANGE = (-1.0, 1.0)
_GRID = Quantization.covering(*_RANGE)
_NEARLY_WHOLE = 0.05  # of a step


class _Needs(NamedTuple):
    """What a part's grids must hold, in the model's units."""

    bounds: np.ndarray  # of each strand: -low, high, and 1 if it has been rounded to a grid before
    strands: np.ndarray  # of each value


def take_out_last_steps(graph: Graph, number: int) -> None:
    parts = parts_of(graph, output := graph.outputs[number])
    layers = [_layer_at_fault(graph, part) for part in parts]
    if not any(layers) and not any(_is_too_coarse(graph, output, part) for part in parts):
        return
    needs = [
        _needs_of_layer(part) if layer else _needs_of_grid(part)
        for part, layer in zip(parts, layers, strict=True)
    ]
    scales, offsets, run = _table(parts, needs)
    ends = []
    for part, layer in zip(parts, layers, strict=True):
        entries = part.places // run % len(scales)
        terms = np.array([part.factors, part.shifts - offsets[entries]]) / scales[entries]
        ops = [_folded(layer, terms)] if layer else _scaled(part, terms)
        _insert(graph, graph.maker(part.tensor), ops)
        ends.append(ops[-1].output)
    graph.outputs[number] = _joined_again(graph, output, ends)
    graph.outputs[number].edge = Edge.of(scales, offsets, run)
    graph.operators = graph.used_operators()


def _width(tensor: Tensor) -> float:
    return 255 * grid_of(tensor).scale


def _channel_ends(tensor: Tensor) -> np.ndarray:
    grid_of(tensor)  # refuses a tensor with no range
    return np.array(tensor.channel_ranges or [tensor.range] * tensor.shape[-1]).T


def _least_span(tensor: Tensor) -> float:
    """Of a channel that matters. In a wide tensor, one that hardly moves is dead."""
    lows, highs = _channel_ends(tensor)
    spans = highs - lows
    if len(spans) <= MAX_UNITS or not spans.any():
        return float(spans.min(initial=np.inf, where=spans > 0))
    return min(float(np.median(spans[block & (spans > 0)])) for block in channel_blocks(spans))


def _is_at_fault(op: Operator) -> bool:
    """Whether its grid is too coarse because of its bias, or of the sizes of its filters."""
    lows, highs = _channel_ends(op.output)
    needed = _least_span(op.output)
    if needed == np.inf or (op.relu is not None and (op.relu < np.inf or not (lows > 0).all())):
        return False
    if op.clip and not op.clip[0] < lows.min() <= highs.max() < op.clip[1]:
        return False  # the ends of its grid do the clipping
    sizes = np.linalg.norm(op.filter_rows() * op.filter_scales()[:, None], axis=1)[highs > lows]
    own = max(np.abs(op.bias()).max(), needed * sizes.max() / max(sizes.min(), 1e-30))
    return min(own, _width(op.output)) >= WORTH_AN_EDGE * needed


def _layer_at_fault(graph: Graph, part: OutputPart) -> Operator | None:
    """The layer that makes the part, if each of its channels needs a grid and can have one."""
    op, channels = graph.maker(part.tensor), part.tensor.shape[-1]
    if not op or not isinstance(KINDS[op.kind], Filters):
        return None
    reads = [*graph.outputs, *(x for each in graph.operators for x in each.inputs)]
    is_alone = all(reads.count(each.output) == 1 for each in (op, *part.path))
    is_by_channel = period_of(np.array([part.factors, part.shifts]), channels) == channels
    return op if is_alone and is_by_channel and _is_at_fault(op) else None


def _is_too_coarse(graph: Graph, output: Tensor, part: OutputPart) -> bool:
    """Whether the part loses its resolution on the way to the output."""
    if any(op.kind == "AFFINE" and _is_at_fault(op) for op in part.path):
        return True
    joins = [op for op in part.path if op.kind == "CONCATENATION"]
    if (span := _least_span(part.tensor)) == np.inf:  # it is constant
        return False
    span = span if joins else _width(part.tensor)
    factors = np.unique(np.abs(part.factors[part.factors != 0]))
    factor = factors.min(initial=np.inf) if len(factors) <= MAX_UNITS else np.median(factors)
    return _width(output) >= WORTH_AN_EDGE * factor * span or any(
        _width(op.output) >= WORTH_AN_EDGE * _width(x)
        for op in joins
        for x in op.inputs
        if _least_span(x) < np.inf
    )


def _needs_of_layer(part: OutputPart) -> _Needs:
    """A strand for each channel."""
    lows, highs = _channel_ends(part.tensor)
    spans, count = highs - lows, len(lows)
    blocks = channel_blocks(spans)
    # A class that no sample has shown may yet reach the scores of the others.
    for block in blocks if count > MAX_UNITS and len(blocks) > 1 else ():
        low, high = lows[block].min(), highs[block].max()
        if high - low < WORTH_AN_EDGE * np.median(spans[block]):
            lows[block], highs[block] = low, high
    factors, shifts = part.factors[:count], part.shifts[:count]
    spans = np.where(highs > lows, highs - lows, spans[spans > 0].min())
    halves, middles = _HEADROOM * spans / 2 * np.abs(factors), (lows + highs) / 2 * factors + shifts
    bounds = np.array([halves - middles, halves + middles, np.zeros(count)])
    return _Needs(bounds, np.arange(part.tensor.size) % count)


def _needs_of_grid(part: OutputPart) -> _Needs:
    """A strand for each way in which the values of the part's one grid are scaled."""
    grid, terms = grid_of(part.tensor), part.factors + 1j * part.shifts
    kinds, strands = np.unique(terms, return_inverse=True)
    ends = (np.array([[-128], [127]]) - grid.zero_point) * grid.scale * kinds.real + kinds.imag
    bounds = np.array([-ends.min(axis=0), ends.max(axis=0), np.ones(len(kinds))])
    for factor in np.unique(kinds.real):
        alike = kinds.real == factor
        whole = bounds[:, alike].max(axis=1, keepdims=True)
        # Ranges that adjoin, such as those of a box's centre from cell to cell, are one range.
        if whole[:2].sum() <= _HEADROOM * bounds[:2, alike].sum():
            bounds[:, alike] = whole
    return _Needs(bounds, strands)


def _table(parts: list[OutputPart], needs: list[_Needs]) -> tuple[np.ndarray, np.ndarray, int]:
    """The edge's scales, offsets and run."""
    strands, first = np.empty(sum(part.tensor.size for part in parts), int), 0
    for part, own in zip(parts, needs, strict=True):
        strands[part.places], first = first + own.strands, first + own.bounds.shape[1]
    channels = sum(part.tensor.shape[-1] for part in parts)
    bounds, run, count = shared_bounds(
        np.hstack([own.bounds for own in needs]),
        strands,
        min(max(channels, MAX_UNITS), MAX_TENSORS),
    )
    below, highs, is_rounded = bounds[:, strands[: run * count : run]]
    lows, scales = -below, np.where(highs + below > 0, (highs + below) / 2, 1.0)
    # The codes of a grid can stay as they are only if zero is one of them.
    steps = np.where(is_rounded, (highs - lows) / 255, 0)
    has_zero = (steps > 0) & (lows <= 0) & (highs >= 0)
    lows[has_zero] = np.round(lows[has_zero] / steps[has_zero]) * steps[has_zero]
    scales = np.where(steps > 0, steps / _GRID.scale, scales)
    offsets = np.where(steps > 0, lows + (128 + _GRID.zero_point) * steps, (highs - below) / 2)
    return scales, offsets.astype(np.float32).astype(float), run


def _folded(op: Operator, terms: np.ndarray) -> Operator:
    factors, shifts = terms[:, : op.output.shape[-1]]
    within = op.with_filters(op.filter_scales() * factors, op.bias() * factors + shifts)
    return dataclasses.replace(within, relu=None, clip=None, output=_in_range(op.output))


def _scaled(part: OutputPart, terms: np.ndarray) -> list[Operator]:
    """Ops that multiply the part by terms[0] and add terms[1]. Most need no arithmetic in int8."""
    x = part.tensor
    factor, shift = terms[:, 0]
    b = Builder()
    b.layer, b.name = part.path[-1].layer, x.name
    zero_point = _GRID.zero_point + shift / _GRID.scale
    is_alike = np.ptp(terms[0]) < 1e-6 * factor and np.ptp(terms[1]) < _NEARLY_WHOLE * _GRID.scale
    whole = np.clip(round(zero_point), -128, 127)
    if is_alike and abs(zero_point - whole) < _NEARLY_WHOLE:
        own = Quantization(float(np.float32(_GRID.scale / factor)), int(whole))
        b.add("RESCALE", [x], Factor=float(factor), Grids=(own, _GRID))
    elif (period := period_of(terms, x.shape[-1])) == x.shape[-1]:
        b.affine(x, *terms[:, :period])
    else:
        rows = b.add("RESHAPE", [x], (1, x.size // period, period))
        rows.range = x.range
        b.add("RESHAPE", [b.affine(rows, *terms[:, :period])], x.shape)
    for op in b.operators:
        op.output.range = op.output.range or _RANGE
    return b.operators


def _joined_again(graph: Graph, tensor: Tensor, ends: list[Tensor]) -> Tensor:
    """With the next of `ends` for each part. The ops are copies, as others may read the old."""
    if not (op := joining_step(graph, tensor)):
        return ends.pop(0)
    inputs = [_joined_again(graph, x, ends) if x.data is None else x for x in op.inputs]
    if op.kind in SCALINGS:
        return inputs[0]
    _insert(graph, op, [new := dataclasses.replace(op, inputs=inputs, output=_in_range(tensor))])
    return new.output


def _in_range(tensor: Tensor) -> Tensor:
    return dataclasses.replace(tensor, range=_RANGE, channel_ranges=())


def _insert(graph: Graph, after: Operator | None, ops: list[Operator]) -> None:
    place = graph.operators.index(after) + 1 if after else 0
    graph.operators[place:place] = ops
