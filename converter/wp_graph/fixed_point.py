"""TFLM's integer arithmetic, on arrays of int64 that hold int32 values."""

from typing import Any, NamedTuple

import numpy as np

from wp_graph.graph import Operator

NO_ACTIVATION, RELU, RELU_N1_TO_1, RELU6 = range(4)  # the option FusedActivationFunction
FUSED_RANGES = {NO_ACTIVATION: (-np.inf, np.inf), RELU: (0, np.inf), RELU_N1_TO_1: (-1, 1)}
FUSED_RANGES[RELU6] = (0, 6)


class OutputRange(NamedTuple):
    zero_point: int
    low: int = -128
    high: int = 127

    @classmethod
    def of(cls, op: Operator) -> "OutputRange":
        """What the op's fused activation leaves of int8."""
        zero = op.output.zero_point
        low, high = FUSED_RANGES[op.options.get("FusedActivationFunction", NO_ACTIVATION)]
        codes = zero + round_away(np.array([low, high], np.float32) / np.float32(op.output.scale))
        return cls(zero, *np.clip(codes, -128, 127).astype(int).tolist())

    def place(self, steps: np.ndarray) -> np.ndarray:
        """The codes that lie so many steps from the zero point."""
        return np.clip(steps + self.zero_point, self.low, self.high).astype(np.int8)


def round_away(x: Any) -> np.ndarray:
    x = np.asarray(x, float)
    return np.sign(x) * np.floor(np.abs(x) + 0.5)


def split_multiplier(factor: Any) -> tuple[np.ndarray, np.ndarray]:
    """factor = mantissa / 2**31 * 2**exponent"""
    fraction, exponent = np.frexp(np.asarray(factor, float))
    mantissa = round_away(fraction * 2**31).astype(np.int64)
    carried = mantissa == 2**31
    mantissa, exponent = np.where(carried, 2**30, mantissa), exponent.astype(np.int64) + carried
    return np.where(exponent < -31, 0, mantissa), np.where(exponent < -31, 0, exponent)


def filter_multipliers(op: Operator) -> tuple[np.ndarray, np.ndarray]:
    """The factor from each filter's sum to the output of a convolution or a dense layer."""
    scales = op.filter_scales()
    products = op.source.scale * scales
    if op.kind == "FULLY_CONNECTED" and len(scales) == 1:
        products = products.astype(np.float32).astype(float)  # as TFLM rounds it there
    return split_multiplier(np.broadcast_to(products / op.output.scale, op.output.shape[-1:]))


def multiply_q31(a: Any, b: Any) -> np.ndarray:
    return np.minimum((np.asarray(a, np.int64) * b + 2**30) >> 31, 2**31 - 1)


def shift_rounding(x: Any, shift: Any) -> np.ndarray:
    mask = (np.int64(1) << shift) - 1
    return (x >> shift) + ((x & mask) > (mask >> 1) + (x < 0))


def apply_multiplier(x: Any, mantissa: Any, exponent: Any) -> np.ndarray:
    scaled = multiply_q31(np.asarray(x, np.int64) << np.maximum(exponent, 0), mantissa)
    return shift_rounding(scaled, np.maximum(-exponent, 0))


def int16_multiplier(a: float, b: float, output: float) -> tuple[int, int]:
    """Of an int16 BATCH_MATMUL with these scales: a factor of 15 bits, and a shift to the right."""
    mantissa, exponent = split_multiplier(float(np.float32(a) * np.float32(b)) / output)
    return min(int(mantissa) + 2**15 >> 16, 2**15 - 1), 15 - int(exponent)
