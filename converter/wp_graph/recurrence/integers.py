"""A step in int16, with the very rounding of TFLM's kernels. Each scale is a power of two."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from wp_graph.recurrence.cells import CellArithmetic

MOST, UNIT_BITS = 32767, 15  # values within 1 have 15 bits after the point
LEAST_BITS, MOST_BITS = 2, 12  # of the rest; TFLM's sigmoid reads no more than 12
SIXTH, HALF = 5461, 16384
_RAISED = 0x800011009020440005C0467BAEFA7BD110  # a bit for each entry that TFLM has higher by one


class Bits(NamedTuple):
    """How many come after the point."""

    sums: int  # all that enters a gate or the curve
    state: int
    cell: int


class Fixed(NamedTuple):
    values: Any  # int32, which hold int16
    bits: int


@cache
def sigmoid_table() -> np.ndarray:
    """The sigmoid of i / 24, in 65,536ths. TFLM's int16 sigmoid and tanh interpolate in it."""
    raised = [_RAISED >> entry & 1 for entry in range(255)] + [1]
    return (np.round(65536 / (1 + np.exp(-np.arange(256) / 24))) + raised).astype(np.uint16)


def limit_code(limit: float, bits: int) -> int:
    """With no limit, a state has all of int16."""
    return min(round(limit * 2**bits), MOST) if limit else MOST + 1


@cache
def _curve(function: str, bits: int) -> np.ndarray:
    """For each int16, with the negative ones at the end."""
    x = np.arange(1 << 16).astype(np.int16).astype(np.int64) * (3 << MOST_BITS - bits)
    shift, table = 9 if function == "sigmoid" else 8, sigmoid_table().astype(np.int64)
    entry, rest = np.divmod(np.minimum(np.abs(x), (255 << shift) - 1), 1 << shift)
    y = (table[entry] << shift) + rest * (table[entry + 1] - table[entry])
    if function == "sigmoid":
        return (HALF + np.sign(x) * ((y + 512 >> 10) - HALF)).astype(np.int32)
    return (np.sign(x) * ((y + 128 >> 8) - 2 * HALF)).astype(np.int32)


def _saturated(x: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(x, -MOST - 1), MOST)  # on small arrays np.clip is slower


class Integers(CellArithmetic):
    one = Fixed(np.int32(MOST), UNIT_BITS)

    def __init__(self, weights: np.ndarray, factors: np.ndarray, bias: np.ndarray, bits: int):
        """A factor has 15 bits and a dot product 31, so float64 holds their product exactly."""
        self._exact, self._bits = CellArithmetic(weights.T * factors, bias + 0.5), bits
        self.units = self._exact.units

    def product(self, h: Fixed, rows: slice = slice(None)) -> Fixed:
        sums = np.floor(self._exact.product(h.values.astype(float), rows))
        return Fixed(sums.astype(np.int32), self._bits)

    def split(self, x: Fixed, count: int) -> Sequence[Fixed]:
        return [Fixed(part, x.bits) for part in super().split(x.values, count)]

    def add(self, a: Fixed, b: Fixed) -> Fixed:
        return Fixed(_saturated(a.values + b.values), a.bits)

    def times(self, a: Fixed, b: Fixed, of: Fixed) -> Fixed:
        # TFLM rounds twice: the last bit up, and then halves away from zero.
        y, shift = a.values * b.values + 1, a.bits + b.bits - of.bits
        return Fixed(_saturated(y + 2 * (y >> 31) + (1 << shift - 1) >> shift), of.bits)

    def complement(self, gate: Fixed) -> Fixed:
        return Fixed(MOST - gate.values, UNIT_BITS)

    def limited(self, x: Fixed, limit: float) -> Fixed:
        most = limit_code(limit, x.bits)
        return Fixed(np.minimum(np.maximum(x.values, -most), most), x.bits)

    def apply(self, function: str, x: Fixed) -> Fixed:
        if function in ("sigmoid", "tanh"):
            return Fixed(_curve(function, x.bits).take(x.values), UNIT_BITS)
        if function == "hard_sigmoid":
            x = self.add(self.times(x, Fixed(SIXTH, UNIT_BITS), self.one), Fixed(HALF, UNIT_BITS))
        return x if function == "linear" else Fixed(np.maximum(x.values, 0), x.bits)
