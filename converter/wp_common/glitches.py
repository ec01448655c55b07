"""Finds the few stray values that would take most of int8's range from all the others."""

from collections.abc import Sequence

import numpy as np

from wp_common.errors import warn
from wp_common.sampling import KEPT_EXTREMES, channel_peaks

_FAR = 4.0  # widths of the others' range; they would be left with a fifth of the steps
_MOST_VALUES = KEPT_EXTREMES - 1  # different ones; a real event passes through more
_MOST_SAMPLES = 0.05  # of all; windows that overlap repeat a glitch
_LEAST_SAMPLES = 30
_MAX_CHANNELS = 128  # more are a waveform or a flat image, whose values are alike

Arrays = Sequence[np.ndarray]


def sound_rows(
    parts: Sequence[Arrays], targets: Sequence[Arrays] = (), warns: bool = True
) -> list[np.ndarray]:
    """For each part of the data, a mask of the samples with no glitch.

    A part has an array for each input, and `targets` likewise has its labels or targets.
    """
    starts = np.cumsum([0, *(len(part[0]) for part in parts)])
    is_sound = np.ones(starts[-1], bool)
    known = [*zip(*targets, strict=True)] if len({*map(len, targets)}) == 1 else []
    for number, arrays in enumerate(zip(*parts, strict=True)):
        is_far, low, high = _far_samples(arrays)
        if not is_far.any() or is_far.mean() > _MOST_SAMPLES:
            continue
        pairs = zip(arrays, np.split(is_far, starts[1:-1]), strict=True)
        far = np.concatenate([array[np.flatnonzero(rows)] for array, rows in pairs])
        places = np.argwhere((far < low) | (far > high))
        values = far[*places.T]
        # An autoencoder's targets share the glitch, and so cannot vouch for it.
        vouching = (y for y in known if y[0][0].size != far[0].size)
        if len(np.unique(values)) > _MOST_VALUES or any(_single_out(y, is_far) for y in vouching):
            continue
        is_sound &= ~is_far
        if warns:
            warn(
                f"Input {number} has a glitch: {float(values[0]):.6g} at {places[0, 1:].tolist()} "
                "of a sample, far from all other values. Such samples are left out of the ranges; "
                "if the value is real, give more samples like it."
            )
    return np.split(is_sound, starts[1:-1])


def without_glitches(x: Arrays) -> list[np.ndarray]:
    [rows] = sound_rows([x])
    return list(x) if rows.all() else [array[rows] for array in x]


def _far_samples(arrays: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Those that a wide gap parts from the rest in some channel, and each channel's limits."""
    peaks = [channel_peaks(array, _MAX_CHANNELS) for array in arrays]
    lows, highs, _ = np.concatenate(peaks, axis=1)
    low, lower_quartile = np.quantile(lows, [_MOST_SAMPLES, 0.25], axis=0, method="lower")
    upper_quartile, high = np.quantile(highs, [0.75, 1 - _MOST_SAMPLES], axis=0, method="lower")
    is_sparse = upper_quartile <= lower_quartile  # mostly one value, so it shows no width
    while True:  # the bulk takes in all that is within its reach, and so reaches further
        widths = np.where(is_sparse, high.max() - low.min(), high - low)
        reach = np.where((widths > 0) & (len(lows) >= _LEAST_SAMPLES), _FAR * widths, np.inf)
        is_far = (lows < low - reach) | (highs > high + reach)
        least = np.min(lows, axis=0, where=~is_far, initial=np.inf)
        most = np.max(highs, axis=0, where=~is_far, initial=-np.inf)
        if not ((least < low) | (most > high)).any():
            return is_far.any(axis=1), low - reach, high + reach
        low, high = np.minimum(low, least), np.maximum(high, most)


def _single_out(targets: Arrays, is_far: np.ndarray) -> bool:
    """Whether the far samples are real: their targets are far too, or they are most of a class."""
    if _far_samples(targets)[0][is_far].mean() > 0.5:
        return True
    y = np.concatenate([each.reshape(len(each), -1) for each in targets])
    classes = np.unique(y, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(classes)
    are_classes = len(sizes) < len(y) / 4
    return bool(are_classes and (np.bincount(classes, is_far) > sizes / 2).any())
