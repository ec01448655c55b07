"""Tells channels that are in other units from those that are merely dead, by their spreads."""

import numpy as np

MAX_UNITS = 32  # among more channels than this, only whole blocks can be in other units
OTHER_UNITS = 10.0  # times the spread
_GAP = 3.0  # between the widest spread of one block and the narrowest of the other
# Ratios cannot tell scores beside pixels from dead channels beside scores, but sizes can.
_LEAST_OF_PIXELS, _LEAST_OF_SCORES = 5.0, 0.02
_LEAST_IMAGE_SIDE = 8


def unit_blocks(spreads: np.ndarray) -> list[np.ndarray]:
    """A mask of the channels for each kind of units. `spreads` are standard deviations."""
    ranked = np.sort(spreads)[::-1]
    for last in np.flatnonzero(ranked[:-1] > _GAP * ranked[1:]):
        faint = spreads < ranked[last]
        large, small = (np.sqrt(np.square(spreads[mask]).mean()) for mask in (~faint, faint))
        is_alive = large >= max(_LEAST_OF_PIXELS, OTHER_UNITS * small) and small >= _LEAST_OF_SCORES
        pattern = faint[: period_of(faint)]  # as a head repeats its blocks for each anchor
        if is_alive and len(_changes(pattern)) <= 2 and not is_border(pattern):
            return [~faint, faint]
    return [np.ones(len(spreads), bool)]


def is_border(faint: np.ndarray) -> bool:
    """Whether the faint channels are about as many at either end, like an image's margins."""
    if len(faint) < _LEAST_IMAGE_SIDE or not faint[0] or len(changes := _changes(faint)) != 2:
        return False
    return bool(abs(changes.sum() - len(faint)) <= 1)


def period_of(values: np.ndarray, step: int = 1) -> int:
    """The least multiple of `step` with which the values repeat along their last axis."""
    size = values.shape[-1]
    periods = np.arange(step, size + 1, step)
    return next(
        period
        for period in periods[size % periods == 0].tolist()
        if np.array_equal(values[..., period:], values[..., : size - period])
    )


def _changes(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask[1:] != mask[:-1]) + 1
