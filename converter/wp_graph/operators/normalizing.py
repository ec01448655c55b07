"""Operators that normalize each run of values along the last axis."""

import numpy as np

from wp_graph.fixed_functions import (
    ONE,
    exp,
    inverse_root,
    leading_zeros,
    shift_saturating,
    twice_reciprocal,
)
from wp_graph.fixed_point import (
    OutputRange,
    apply_multiplier,
    multiply_q31,
    shift_rounding,
    split_multiplier,
)
from wp_graph.graph import Operator
from wp_graph.operators.definition import Function, OpDefinition, defines


class Normalizing(OpDefinition):
    layout = "own"


def logit_multiplier(op: Operator) -> tuple[np.ndarray, np.ndarray]:
    """From steps of the input to Q5.26."""
    return split_multiplier(min(op.options.get("Beta", 1.0) * op.source.scale * 2**26, ONE))


def deepest_logit(op: Operator) -> int:
    """So many codes below the largest still count."""
    return int((31 << 26) >> logit_multiplier(op)[1])


def softmax_table(op: Operator) -> np.ndarray:
    """exp(-d * scale) in Q0.31, for a logit d codes below the largest."""
    mantissa, exponent = logit_multiplier(op)
    depths = np.arange(256)
    counted = depths <= deepest_logit(op)
    exps = exp(apply_multiplier(-depths * counted, mantissa, exponent), 5)
    return (exps * counted).astype(np.int32)


def _depths(x: np.ndarray) -> np.ndarray:
    return x.max(axis=-1, keepdims=True).astype(np.int64) - x


def _total(exps: np.ndarray) -> np.ndarray:
    """In Q12.19."""
    return shift_rounding(exps, 12).sum(axis=-1, keepdims=True) & 0xFFFFFFFF


def probabilities(exps: np.ndarray, bits: int) -> np.ndarray:
    """Each one's share of its row, with so many bits after the point."""
    zeros = leading_zeros(total := _total(exps))
    reciprocal = shift_saturating(twice_reciprocal((total << zeros) - 2**31), 1)
    return shift_rounding(multiply_q31(reciprocal, exps), 43 - bits - zeros)


@defines("SOFTMAX")
class Softmax(Normalizing):
    options_table = "SoftmaxOptions"
    fixed_range, head = (0.0, 255 / 256), "softmax"
    reach = 7.0  # a probability under 1/1000

    def in_float(self, op: Operator) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            exps = np.exp((x - x.max(axis=-1, keepdims=True)) * op.options["Beta"])
            return exps / exps.sum(axis=-1, keepdims=True)

        return function

    def in_integers(self, op: Operator) -> Function:
        table = softmax_table(op).astype(np.int64)

        return lambda x: OutputRange(-128).place(probabilities(table[_depths(x)], 8))


@defines("LOG_SOFTMAX")
class LogSoftmax(Normalizing):
    options_table = "LogSoftmaxOptions"
    fixed_range, head = (-255 / 16, 0.0), "logits"
    reach = 16.0

    def in_float(self, op: Operator) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            x = x - x.max(axis=-1, keepdims=True)
            return x - np.log(np.exp(x).sum(axis=-1, keepdims=True))

        return function

    def in_integers(self, op: Operator) -> Function:
        table, multiplier = softmax_table(op).astype(np.int64), logit_multiplier(op)

        def function(x: np.ndarray) -> np.ndarray:
            exps = table[depths := _depths(x)]
            logs = apply_multiplier(-depths * (exps > 0), *multiplier) - _logarithm(
                np.minimum(_total(exps), ONE)
            )
            return OutputRange(127).place(np.where(exps > 0, shift_rounding(logs, 22), -255))

        return function


def _logarithm(x: np.ndarray) -> np.ndarray:
    """From Q12.19 to Q5.26, by the steps of TFLM's kernel. wp/int8/softmax.cc explains them."""
    root, centre = (round(2**31 * 0.5**power) for power in (1 / 2, 1 / 4))
    a, b, c, d = (round(2**31 * k * 2**0.25) for k in (11 / 240, 1 / 20, 2**0.5 - 1, 1 / 4))
    whole, odd = leading_zeros(x), leading_zeros(multiply_q31(x, root)) - 1
    scaled = shift_saturating(multiply_q31(x << whole >> 1, root), 1)
    rest = np.minimum(scaled, np.minimum(x << odd, ONE))
    quarters = np.maximum(4 * (12 - whole) + 1, 4 * (12 - odd) - 1)
    mean, gap = (rest + centre + 1) // 2, 2 * (rest - centre)
    square = multiply_q31(gap, gap)
    above = multiply_q31(gap, rest) + multiply_q31(multiply_q31(gap, square), a)
    below = multiply_q31(mean, c + gap + multiply_q31(b, square)) + multiply_q31(d, gap)
    ratio = multiply_q31(shift_rounding(above, 6), shift_saturating(twice_reciprocal(below), 1))
    return 2 * (multiply_q31(quarters << 23, round(2**31 * np.log(2))) + ratio)


@defines("L2_NORMALIZATION")
class UnitLength(Normalizing):
    options_table = "L2NormOptions"
    fixed_range = (-1.0, 127 / 128)

    def in_float(self, op: Operator) -> Function:
        return lambda x: x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-12)

    def in_integers(self, op: Operator) -> Function:
        def function(x: np.ndarray) -> np.ndarray:
            steps = x.astype(np.int64) - op.source.zero_point
            mantissa, exponent = inverse_root(np.square(steps).sum(axis=-1, keepdims=True))
            return OutputRange(0).place(apply_multiplier(steps, mantissa, exponent + 7))

        return function
