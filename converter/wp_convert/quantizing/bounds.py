"""The least and the most that each channel of a twin can hold, whatever int8 it is fed."""

import math
from typing import NamedTuple

import numpy as np

from wp_convert.format.fixed_point import (
    OutputRange,
    apply_multiplier,
    filter_multipliers,
    split_multiplier,
)
from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.short_factors import add_multipliers
from wp_convert.format.tables import ACTIVATIONS, activation_table
from wp_convert.format.window import Window

WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
POOLINGS = ("MAX_POOL_2D", "AVERAGE_POOL_2D", "REDUCE_MAX")


class Bounds(NamedTuple):
    """Value i of a tensor is from low[i % n] to high[i % n]."""

    low: np.ndarray
    high: np.ndarray

    def over(self, count: int) -> "Bounds":
        """The same, for n = `count`."""
        rounds = math.lcm(count, len(self.low)) // len(self.low)
        low, high = (np.tile(each, rounds).reshape(-1, count) for each in self)
        return Bounds(low.min(axis=0), high.max(axis=0))

    def including(self, value: int) -> "Bounds":
        return Bounds(np.minimum(self.low, value), np.maximum(self.high, value))


_ANY = Bounds(np.array([-128]), np.array([127]))


def bounds_of(graph: Graph) -> dict[Tensor, Bounds]:
    found = dict.fromkeys(graph.inputs, _ANY)
    for op in graph.operators:
        found[op.output] = _through(op, [found.get(x, _ANY) for x in op.inputs])
    return found


def is_padded(op: Operator) -> bool:
    if op.kind == "FULLY_CONNECTED":
        return False
    w = Window.of(op)
    return w.taps_inside() < w.pixels * w.taps


def _through(op: Operator, inputs: list[Bounds]) -> Bounds:
    x, channels = op.inputs[0], op.output.shape[-1]
    if op.kind == "RESHAPE":
        return inputs[0]
    if op.kind in WEIGHTED:
        return _weighted(op, inputs[0])
    if op.kind in POOLINGS:
        return inputs[0].over(channels)
    if op.kind == "PAD" and x.shape[-1] == channels:
        return inputs[0].over(channels).including(x.zero_point)
    if op.kind in ACTIVATIONS:
        table = activation_table(op).astype(np.int64)
        parts = [table[low + 128 : high + 129] for low, high in zip(*inputs[0], strict=True)]
        return Bounds(np.array([*map(np.min, parts)]), np.array([*map(np.max, parts)]))
    if op.kind == "ADD" and all(each.shape[-1] == channels for each in op.inputs):
        return _added(op, [each.over(channels) for each in inputs])
    return _ANY


def _weighted(op: Operator, bounds: Bounds) -> Bounds:
    """Requantizing never decreases, so the ends of the sums give the ends of the outputs."""
    x, rows = op.inputs[0], op.filter_rows()
    bounds = bounds.including(x.zero_point) if is_padded(op) else bounds
    if op.is_mean:
        ends = [(end - x.zero_point) * rows.size for end in bounds.over(x.shape[2])]
    else:
        positive, negative = np.maximum(rows, 0), np.minimum(rows, 0)
        depth = rows.shape[1] if op.kind == "FULLY_CONNECTED" else x.shape[-1]
        low, high = (end - x.zero_point for end in bounds.over(depth))
        ends = [
            _dots(op, positive, a) + _dots(op, negative, b) for a, b in ((low, high), (high, low))
        ]
    sums = np.array(ends) + op.bias()
    mantissas, exponents = filter_multipliers(op)
    if np.abs(sums * 2.0 ** np.maximum(exponents, 0)).max() >= 2**31:
        return _ANY
    return _placed(op, apply_multiplier(sums, mantissas, exponents))


def _dots(op: Operator, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each filter's dot product with an image whose channels hold `values`."""
    width = 1 if op.kind == "DEPTHWISE_CONV_2D" else op.inputs[1].shape[-1]
    groups = values.reshape(-1, width)
    sums = rows.reshape(len(groups), len(rows) // len(groups), -1, width).sum(
        axis=2, dtype=np.int64
    )
    return np.einsum("gfc,gc->gf", sums, groups).reshape(-1)


def _added(op: Operator, inputs: list[Bounds]) -> Bounds:
    a, b = op.inputs
    factors = split_multiplier(add_multipliers((a.scale, b.scale, op.output.scale), False))
    *first, last = zip(*factors, strict=True)
    parts = zip(inputs, op.inputs, first, strict=True)
    sums = sum(apply_multiplier((np.array(ends) - x.zero_point) << 20, *m) for ends, x, m in parts)
    return _placed(op, apply_multiplier(sums, *last))


def _placed(op: Operator, ends: np.ndarray) -> Bounds:
    zero_point, low, high = OutputRange.of(op)
    return Bounds(*np.clip(ends + zero_point, low, high))
