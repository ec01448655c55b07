"""Exponentials, reciprocals and roots, by the fixed-point steps of TFLM's kernels."""

import math

import numpy as np

from wp_graph.fixed_point import multiply_q31, shift_rounding

ONE = 2**31 - 1  # in Q0.31


def shift_saturating(x: np.ndarray, shift: int) -> np.ndarray:
    return np.clip(x << shift, -ONE - 1, ONE)


def _q31(real: float) -> int:
    return round(real * 2**31)


def exp(x: np.ndarray, integer_bits: int) -> np.ndarray:
    """exp(x) in Q0.31 for x <= 0: a polynomial for the last quarter, and a factor for each bit."""
    point = 31 - integer_bits
    quarter = 1 << (point - 2)
    part = (x & (quarter - 1)) - quarter
    t = (part << integer_bits) + 2**28  # about -1/8
    t2 = multiply_q31(t, t)
    higher = shift_rounding(multiply_q31(t2, t2), 2) + multiply_q31(t2, t)
    series = t + shift_rounding(multiply_q31(higher, _q31(1 / 3)) + t2, 1)
    result = _q31(math.exp(-1 / 8)) + multiply_q31(series, _q31(math.exp(-1 / 8)))
    for power in range(-2, integer_bits):
        scaled = multiply_q31(result, _q31(math.exp(-(2.0**power))))
        result = np.where((part - x) >> (point + power) & 1, scaled, result)
    return np.where(x == 0, ONE, result)


def twice_reciprocal(x: np.ndarray) -> np.ndarray:
    """2 / (1 + x) in Q2.29, by three Newton steps."""
    half = (x + 2**31) // 2
    estimate = _q31(12 / 17) + multiply_q31(half, _q31(-8 / 17))
    for _ in range(3):
        error = 2**29 - multiply_q31(half, estimate)
        estimate = estimate + shift_saturating(multiply_q31(estimate, error), 2)
    return estimate


def leading_zeros(x: np.ndarray) -> np.ndarray:
    """Of a uint32."""
    return 32 - np.frexp(x)[1].astype(np.int64)


def inverse_root(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """1 / sqrt(x) as a mantissa and an exponent, by five Newton steps in Q3.28."""
    fours = (leading_zeros(np.maximum(x, 1)) - 3) // 2  # bring it between 2**27 and 2**29
    half = shift_rounding(x << np.maximum(2 * fours, 0) >> np.maximum(-2 * fours, 0) + 1, 1)
    estimate = np.full_like(x, 1 << 28)
    for _ in range(5):
        cube = shift_saturating(multiply_q31(multiply_q31(estimate, estimate), estimate), 6)
        estimate = shift_saturating(multiply_q31(3 << 27, estimate) - multiply_q31(half, cube), 3)
    mantissa = multiply_q31(estimate, _q31(math.sqrt(0.5))) << np.maximum(fours - 11, 0)
    return np.where(x > 1, mantissa, ONE), np.minimum(fours - 11, 0) * (x > 1)
