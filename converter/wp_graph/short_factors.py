"""Scales whose requantizing takes one 32-bit multiply, and still gives TFLM's bytes.

A filter's factor is short if it is a multiple of 2**-16, but for an error that only breaks ties.
wp::Line in wp/requantize.h is the arithmetic. An add is linear if one plane gives all its results.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wp_graph.fixed_point import apply_multiplier, filter_multipliers, split_multiplier
from wp_graph.graph import Operator

_UNIT = 1 << 16
_LEAST = 2  # in units; it keeps the exponent at -15 or more
_MOST_INPUT = 255 + 127  # from the zero point, with half a step of the coarsest levels
_TRIES = 16
ADD_SHIFT = 20  # wp::kLinearAddShift
_ADD_TRIES, _ADD_NUDGE = 64, 1e-5


class LinearRequant(NamedTuple):
    """The arrays of a wp::FilterScales whose factors are short (docs/internals/format.md)."""

    offsets: np.ndarray
    factors: np.ndarray  # negative where the mantissa is
    dips: np.ndarray

    @classmethod
    def of(
        cls, bias: np.ndarray, mantissas: np.ndarray, exponents: np.ndarray, zero_point: int
    ) -> "LinearRequant":
        units, errors = _in_units(mantissas, exponents)
        powers, ties = np.minimum(exponents.astype(np.int64), 0) + 16, np.sign(errors)
        offsets = bias * units + _rounding(powers, ties, zero_point)
        factors = units * np.sign(mantissas)
        return cls(
            offsets.astype("<i4"), factors.astype("<i4"), (4 * powers + ties + 1).astype("i1")
        )

    def long_form(self, zero_point: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Biases, mantissas and exponents that give the same results."""
        units, ties = np.abs(self.factors.astype(np.int64)), self.dips.astype(np.int64) % 4 - 1
        if not (_LEAST <= units.min() <= units.max() < 2**29) or self.dips.min() < 0:
            raise ValueError("its factors are out of range")
        exponents = np.frexp(units - (ties < 0))[1].astype(np.int64) - 16
        mantissas = ((units << 15 - exponents) + ties) * np.sign(self.factors)
        rounding = _rounding(np.minimum(exponents, 0) + 16, ties, zero_point)
        return (self.offsets - rounding) // units, mantissas, exponents


def _rounding(powers: np.ndarray, ties: np.ndarray, zero_point: int) -> np.ndarray:
    """Half of each of TFLM's roundings. It makes only one where the factor is a half or more."""
    return zero_point * _UNIT + _UNIT // 2 + (1 << powers) % _UNIT // 2 - (ties < 0)


def _in_units(mantissas: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest short factors, and what is left of the mantissas."""
    sizes, shifts = np.abs(mantissas.astype(np.int64)), 15 - exponents.astype(np.int64)
    units = ((sizes >> np.maximum(shifts - 1, 0)) + 1) >> 1
    return units, sizes - (units << np.maximum(shifts, 0))


def _are_near(mantissas: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Outputs more than 255 steps from the zero point saturate, so errors end there."""
    errors = _in_units(mantissas, exponents)[1]
    sizes = np.abs(mantissas.astype(np.int64))
    usual = (sizes >= 1 << 30) & (exponents >= -15) & (exponents <= 12)
    return usual & (np.abs(errors) * 255 * _UNIT < sizes - errors)


def are_short(
    mantissas: np.ndarray, exponents: np.ndarray, bias: np.ndarray, norms: np.ndarray
) -> bool:
    """`norms` are the filters' sums of absolute weights, which bound their dot products."""
    reach = np.abs(bias.astype(float)) + _MOST_INPUT * norms.astype(float)
    fits = reach * _in_units(mantissas, exponents)[0] < 2**31 - 256 * _UNIT
    return bool((_are_near(mantissas, exponents) & fits).all())


def has_short_factors(op: Operator) -> bool:
    """Of a convolution, a depthwise or a dense layer."""
    norms = np.abs(op.filter_rows().astype(np.int32)).sum(axis=1)
    return are_short(*filter_multipliers(op), op.bias(), norms)


def is_faint(scales: np.ndarray, input_scale: float, output_scale: float) -> np.ndarray:
    """Whether a factor is well below the least that is short."""
    return scales * input_scale / output_scale * _UNIT < _LEAST - 0.5


def short_scales(
    scales: np.ndarray, input_scale: float, output_scale: float, round_up: bool, dense: bool = False
) -> np.ndarray:
    """Float32 scales of weights, as near to `scales` as short factors allow.

    Weights that are still to be rounded take the next scale up, and lose nothing by it. For others
    an output mostly moves by under 2**-17 of its dot product.
    """
    ratio = input_scale / output_scale * _UNIT
    units = np.maximum((np.ceil if round_up else np.round)(scales * ratio), _LEAST)
    for _ in range(_TRIES):  # float32 is a bit too coarse for a few
        chosen = (units / ratio).astype(np.float32).astype(float)
        products = chosen * input_scale
        products = products.astype(np.float32).astype(float) if dense else products
        exact = _are_near(*split_multiplier(products / output_scale))
        if exact.all():
            break
        units += ~exact
    return chosen


def add_multipliers(scales: tuple[float, float, float], subtracts: bool) -> np.ndarray:
    """TFLM's factors for each input, shifted left by 20, and for their sum."""
    a, b, output = scales
    twice = 2 * max(a, b)
    factors = np.array([a / twice, b / twice, twice / (2**20 * output)])
    return factors.astype(np.float32).astype(float) if subtracts else factors


@lru_cache(256)
def linear_add(
    scales: tuple[float, float, float], zero_points: tuple[int, int, int], subtracts: bool
) -> tuple[int, int, int] | None:
    """(p, q, r) such that saturate((a * p + b * q + r) >> 20) is TFLM's for every a and b."""
    codes, unit = np.arange(-128, 128, dtype=np.int64), 1 << ADD_SHIFT
    *inputs, last = zip(*split_multiplier(add_multipliers(scales, subtracts)), strict=True)
    sign = -1 if subtracts else 1
    a, b = (apply_multiplier((codes - zero_points[i]) << 20, *inputs[i]) for i in (0, 1))
    if last[1] > 0 or 255 * (scales[0] + scales[1]) / scales[2] + 256 >= 2**31 / unit:
        return None
    results = np.clip(apply_multiplier(a[:, None] + sign * b, *last) + zero_points[2], -128, 127)
    p, q = round(scales[0] / scales[2] * unit), sign * round(scales[1] / scales[2] * unit)
    floors = results * unit - (codes[:, None] * p + codes * q)
    low = floors[results > -128].max(initial=-(2**31))
    high = (floors + unit)[results < 127].min(initial=2**31)
    return (p, q, int(low + high) // 2) if low < high and high - low <= unit else None


def linear_add_scale(
    scales: tuple[float, float, float], zero_points: tuple[int, int, int], subtracts: bool
) -> float:
    """An output scale that makes the add linear, and is at most 0.1% larger. One in a few does."""
    for count in range(_ADD_TRIES):
        scale = float(np.float32(scales[2] * (1 + count * _ADD_NUDGE)))
        if linear_add((scales[0], scales[1], scale), zero_points, subtracts):
            return scale
    return scales[2]
