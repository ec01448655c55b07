"""Functions of one int8 value as tables of 256, by the fixed-point steps of TFLM's kernels."""

import math
from collections.abc import Callable

import numpy as np

from wp_convert.format.fixed_point import (
    apply_multiplier,
    multiply_q31,
    round_away,
    shift_rounding,
    split_multiplier,
)
from wp_convert.format.graph import Operator

_CODES = np.arange(-128, 128, dtype=np.int64)
_ONE = 2**31 - 1


def activation_table(op: Operator) -> np.ndarray:
    centred = ACTIVATIONS[op.kind](_CODES - op.inputs[0].zero_point, op)
    return np.clip(centred + op.output.zero_point, -128, 127).astype(np.int8)


def softmax_table(op: Operator) -> np.ndarray:
    """exp(-d * scale) in Q0.31, for a logit d codes below the largest."""
    factor = min(op.options["Beta"] * op.inputs[0].scale * 2**26, _ONE)
    mantissa, exponent = split_multiplier(factor)
    depths = np.arange(256)
    counted = depths <= (31 << 26) >> exponent
    exps = _exp(apply_multiplier(-depths * counted, mantissa, exponent), 5)
    return (exps * counted).astype(np.int32)


def _ratio(op: Operator, factor: float = 1.0) -> float:
    """Input scale over output scale, in the single precision that these kernels use."""
    return float(np.float32(op.inputs[0].scale) * np.float32(factor) / np.float32(op.output.scale))


def _requantize(x: np.ndarray, op: Operator) -> np.ndarray:
    return apply_multiplier(x, *split_multiplier(op.inputs[0].scale / op.output.scale))


def _relu(x: np.ndarray, op: Operator) -> np.ndarray:
    return np.maximum(apply_multiplier(x, *split_multiplier(_ratio(op))), 0)


def _relu6(x: np.ndarray, op: Operator) -> np.ndarray:
    six = int(round_away(np.float32(6) / np.float32(op.inputs[0].scale)))
    return np.clip(x, 0, six) + op.inputs[0].zero_point - op.output.zero_point


def _leaky_relu(x: np.ndarray, op: Operator) -> np.ndarray:
    factors = np.where(x >= 0, _ratio(op), _ratio(op, op.options["Alpha"]))
    return apply_multiplier(x, *split_multiplier(factors))


def _elu(x: np.ndarray, op: Operator) -> np.ndarray:
    real = np.float32(op.inputs[0].scale) * x.astype(np.float32)
    bent = np.exp(np.minimum(real, 0), dtype=float).astype(np.float32) - np.float32(1)
    steps = np.where(real < 0, bent, real) * (np.float32(1) / np.float32(op.output.scale))
    return round_away(np.clip(steps, -256, 256)).astype(np.int64)


def _in_q4(x: np.ndarray, op: Operator) -> tuple[np.ndarray, np.ndarray]:
    """x in Q4.27, and where it is too large for that."""
    mantissa, exponent = split_multiplier(op.inputs[0].scale * 2**27)
    saturated = np.abs(x) >= (15 << 27) >> exponent
    return apply_multiplier(x * ~saturated, mantissa, exponent), saturated


def _sigmoid(x: np.ndarray, op: Operator) -> np.ndarray:
    real, saturated = _in_q4(x, op)
    upper = _shift_saturating(_twice_reciprocal(_exp(-np.abs(real), 4)), 1)
    result = np.select([real > 0, real < 0], [upper, _ONE - upper], 2**30)
    return np.where(saturated, 256 * (x > 0), shift_rounding(result, 23))


def _tanh(x: np.ndarray, op: Operator) -> np.ndarray:
    real, saturated = _in_q4(x, op)
    size = _shift_saturating(_twice_reciprocal(_exp(-np.abs(real), 5)) - 2**29, 2)
    return np.where(saturated, np.where(x > 0, 128, -128), shift_rounding(np.sign(real) * size, 24))


def _hard_swish(x: np.ndarray, op: Operator) -> np.ndarray:
    def split16(factor: float) -> tuple[int, int]:
        mantissa, exponent = split_multiplier(factor)
        return min((int(mantissa) + 2**15) >> 16, 2**15 - 1), int(exponent)

    def saturated(values: np.ndarray) -> np.ndarray:
        return np.clip(values, -(2**15), 2**15 - 1)

    fine, fine_scale = x << 7, np.float32(op.inputs[0].scale) / 128
    out_mantissa, out_exponent = split16(_ratio(op, 1 / 128))
    mantissa, exponent = split16(float(fine_scale / np.float32(3 / 32768)))
    gate = (saturated(fine << max(exponent - 1, 0)) * mantissa + 2**14) >> 15
    gate = saturated(gate << 1) if exponent > 0 else shift_rounding(gate, -exponent)
    product = ((gate + 2**15) >> 1) * ((fine * out_mantissa + 2**14) >> 15)
    return shift_rounding(np.sign(product) * (np.abs(product) >> 15), -out_exponent)


def _shift_saturating(x: np.ndarray, shift: int) -> np.ndarray:
    return np.clip(x << shift, -_ONE - 1, _ONE)


def _q31(real: float) -> int:
    return round(real * 2**31)


def _exp(x: np.ndarray, integer_bits: int) -> np.ndarray:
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
    return np.where(x == 0, _ONE, result)


def _twice_reciprocal(x: np.ndarray) -> np.ndarray:
    """2 / (1 + x) in Q2.29, by three Newton steps."""
    half = (x + 2**31) // 2
    estimate = _q31(12 / 17) + multiply_q31(half, _q31(-8 / 17))
    for _ in range(3):
        error = 2**29 - multiply_q31(half, estimate)
        estimate = estimate + _shift_saturating(multiply_q31(estimate, error), 2)
    return estimate


ACTIVATIONS: dict[str, Callable[[np.ndarray, Operator], np.ndarray]] = {
    "QUANTIZE": _requantize,
    "RELU": _relu,
    "RELU6": _relu6,
    "LEAKY_RELU": _leaky_relu,
    "ELU": _elu,
    "LOGISTIC": _sigmoid,
    "TANH": _tanh,
    "HARD_SWISH": _hard_swish,
}
