"""Float weights to int8: their scales, their rounding, and the tensors that hold them."""

import numpy as np

from wp_graph.graph import Tensor
from wp_graph.short_factors import is_faint, short_scales

_MAX_BIAS = 2**29  # leaves int32 room for the dot product


def int8_scales(
    wanted: np.ndarray,
    bias: np.ndarray,
    input_scale: float,
    output_scale: float,
    is_pooled: bool = False,
    one_scale: bool = False,
) -> np.ndarray:
    """The nearest with short factors. Faint pooled filters keep theirs until after pruning."""
    # A filter of next to nothing takes a coarser scale, or its bias would overflow.
    least = np.maximum(np.abs(bias) / _MAX_BIAS, output_scale * 2**-30)
    scales = np.maximum(wanted, least / input_scale)
    scales = scales.max(keepdims=True) if one_scale else scales
    short = short_scales(scales, input_scale, output_scale, not is_pooled, one_scale)
    return np.where(is_faint(scales, input_scale, output_scale) & is_pooled, scales, short)


def int8_constants(
    x: Tensor, weights: np.ndarray, scales: np.ndarray, bias: np.ndarray
) -> list[Tensor]:
    """For an op that reads `x`. The weights are whole numbers already, and the bias is real."""
    scales = scales.astype(np.float32).astype(float)
    products, zeros = scales * x.scale, (0,) * len(scales)
    return [
        Tensor.constant("", weights, "int8", scales=tuple(scales), zero_points=zeros),
        Tensor.constant("", np.round(bias / products), scales=tuple(products), zero_points=zeros),
    ]


def round_balanced(weights: np.ndarray) -> np.ndarray:
    """Rounds a bank of filters so that errors cancel, as in SQuant (Guo et al., ICLR 2022).

    Neighbouring pixels are alike and activations have a mean. So what reaches the output is mostly
    the sum of a channel's errors over its taps, and of all errors over the filter.
    """
    filters, height, width, channels = weights.shape
    taps = weights.reshape(filters, -1, channels).transpose(0, 2, 1)
    sums = taps.sum(axis=2)
    rounded = _round_to_totals(taps, _round_to_totals(sums, np.round(sums.sum(axis=1))))
    return np.clip(rounded, -127, 127).transpose(0, 2, 1).reshape(filters, height, width, channels)


def _round_to_totals(values: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Along the last axis, the largest remainders go up until the total is met."""
    floors = np.floor(values)
    ranks = np.argsort(np.argsort(floors - values))
    return floors + (ranks < (totals - floors.sum(axis=-1))[..., None])
