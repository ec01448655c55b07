"""Picks the samples that stand for a whole set: a fair draw, and the rare extremes."""

from collections.abc import Sequence

import numpy as np

KEPT_EXTREMES = 9  # of a stream, at each end: enough to tell glitches from what lies under them
_MAX_CHANNELS, _MAX_CLASSES = 16, 64
_CHUNK = 1024
_SIFTED_BATCHES = 8  # at a time, which spares a small model's steps most of that work
_RUN = 125  # samples that stay in order


def shuffled_rows(count: int, in_runs: bool = False) -> np.ndarray:
    """Always the same order. A stateful model needs `in_runs`, as its samples follow on."""
    rng, runs = np.random.default_rng(0), count // _RUN
    if not in_runs:
        return rng.permutation(count)
    whole = rng.permutation(runs)[:, None] * _RUN + np.arange(_RUN)
    return np.append(whole, np.arange(whole.size, count))


def follow_on(x: np.ndarray) -> bool:
    """Whether some value, or its size, is more like that of the sample before than by chance."""
    values = np.hstack([flat := x.reshape(len(x), -1).astype(float), np.abs(flat)])
    values -= values.mean(axis=0)
    alike = np.abs(np.sum(values[1:] * values[:-1], axis=0))
    return bool(np.any(alike > 5 * np.sqrt(len(x)) * values.var(axis=0)))  # standard errors


def extreme_rows(arrays: Sequence[np.ndarray], depth: int = 1) -> np.ndarray:
    """Where each channel of inputs or targets is least and greatest, and one of each class.

    They give `depth` different values at either end.
    """
    found = [np.zeros(0, int)]
    for array in arrays:
        for measure in np.hstack([*channel_peaks(array, _MAX_CHANNELS)]).T:
            ranked = np.unique(measure, return_index=True)[1]
            found += [ranked[:depth], ranked[-depth:]]
        if array[0].size == 1 and array.dtype.kind in "iu":
            found.append(np.unique(array, return_index=True)[1][:_MAX_CLASSES])
    return np.unique(np.concatenate(found))


def channel_peaks(array: np.ndarray, most_channels: int) -> np.ndarray:
    """The least, the greatest and the mean value, each as [sample, channel]."""
    apart = array.ndim in (2, 3) and array.shape[-1] <= most_channels  # an image's are alike
    found = []
    for first in range(0, len(array), _CHUNK):
        chunk = np.asarray(array[first : first + _CHUNK])
        values = chunk.reshape(len(chunk), -1, chunk.shape[-1] if apart else 1)
        peaks = values.min(axis=1), values.max(axis=1), values.mean(axis=1)
        found.append(np.array(peaks, np.float32))
    return np.concatenate(found, axis=1)


class Reservoir:
    """Of a stream of batches, each a list of arrays. Every sample is as likely to be held."""

    def __init__(self, capacity: int, seed: int) -> None:
        self._unsifted: list[list[np.ndarray]] = []  # the extremes so far, and later batches
        self._capacity = capacity
        self._rng = np.random.default_rng(seed)
        self._seen = 0
        self._rows: list[list[np.ndarray]] = []

    def __bool__(self) -> bool:
        return bool(self._rows)

    def add(self, batch: list[np.ndarray]) -> None:
        for row in range(len(batch[0])):
            self._seen += 1
            is_full = self._seen > self._capacity
            place = self._rng.integers(self._seen) if is_full else self._seen - 1
            if place < self._capacity:
                self._rows[place : place + 1] = [[array[row].copy() for array in batch]]
        self._unsifted.append([array.copy() for array in batch])
        if len(self._unsifted) > _SIFTED_BATCHES:
            self._unsifted = [self.extremes]

    @property
    def extremes(self) -> list[np.ndarray]:
        arrays = [np.concatenate(each) for each in zip(*self._unsifted, strict=True)]
        rows = extreme_rows(arrays, KEPT_EXTREMES)
        return [array[rows] for array in arrays]

    def samples(self) -> list[np.ndarray]:
        chosen = shuffled_rows(len(self._rows))
        return [np.stack(each) for each in zip(*(self._rows[n] for n in chosen), strict=True)]
