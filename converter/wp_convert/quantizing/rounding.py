"""Rounds weights so that their errors cancel, as in SQuant (Guo et al., ICLR 2022).

Neighbouring pixels are alike and activations have a mean, so what reaches the output is mostly the
sum of a channel's errors over its taps, and of all errors over the filter. This needs no data.
"""

import numpy as np


def round_balanced(weights: np.ndarray) -> np.ndarray:
    """[filter, height, width, channel], each rounded up or down within int8."""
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
