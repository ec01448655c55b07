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
from wp_graph.operators.kind import Function, Kind, defines


class Normalizing(Kind):
    layout = "own"


def softmax_table(op: Operator) -> np.ndarray:
    """exp(-d * scale) in Q0.31, for a logit d codes below the largest."""
    factor = min(op.options.get("Beta", 1.0) * op.source.scale * 2**26, ONE)
    mantissa, exponent = split_multiplier(factor)
    depths = np.arange(256)
    counted = depths <= (31 << 26) >> exponent
    exps = exp(apply_multiplier(-depths * counted, mantissa, exponent), 5)
    return (exps * counted).astype(np.int32)


def _depths(x: np.ndarray) -> np.ndarray:
    return x.max(axis=-1, keepdims=True).astype(np.int64) - x


def _total(exps: np.ndarray) -> np.ndarray:
    """In Q12.19."""
    return shift_rounding(exps, 12).sum(axis=-1, keepdims=True) & 0xFFFFFFFF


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

        def function(x: np.ndarray) -> np.ndarray:
            zeros = leading_zeros(total := _total(exps := table[_depths(x)]))
            reciprocal = shift_saturating(twice_reciprocal((total << zeros) - 2**31), 1)
            shares = shift_rounding(multiply_q31(reciprocal, exps), 35 - zeros)
            return OutputRange(-128).place(shares)

        return function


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
