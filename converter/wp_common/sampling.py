"""Picks the samples that stand for a whole set: a fair draw, and the rare extremes."""

from collections.abc import Sequence

import numpy as np

_MAX_CHANNELS, _MAX_CLASSES = 16, 64
_CHUNK = 1024
_RUN = 125  # samples that stay in order


def shuffled_rows(count: int, in_runs: bool = False) -> np.ndarray:
    """Always the same order. A stateful model needs `in_runs`, as its samples follow on."""
    rng, runs = np.random.default_rng(0), count // _RUN
    if not in_runs:
        return rng.permutation(count)
    whole = rng.permutation(runs)[:, None] * _RUN + np.arange(_RUN)
    return np.append(whole, np.arange(whole.size, count))


def extreme_rows(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Where each channel of inputs or targets is least and greatest, and one of each class."""
    found = [np.zeros(0, int)]
    for array in arrays:
        chunks = (array[first : first + _CHUNK] for first in range(0, len(array), _CHUNK))
        measures = np.concatenate([_measures(np.asarray(chunk)) for chunk in chunks])
        found += [measures.argmin(axis=0), measures.argmax(axis=0)]
        if array[0].size == 1 and array.dtype.kind in "iu":
            found.append(np.unique(array, return_index=True)[1][:_MAX_CLASSES])
    return np.unique(np.concatenate(found))


def _measures(chunk: np.ndarray) -> np.ndarray:
    apart = chunk.ndim in (2, 3) and chunk.shape[-1] <= _MAX_CHANNELS  # an image's are alike
    values = chunk.reshape(len(chunk), -1, chunk.shape[-1] if apart else 1)
    return np.hstack([values.min(axis=1), values.max(axis=1), values.mean(axis=1)])


class Reservoir:
    """Of a stream of batches, each a list of arrays. Every sample is as likely to be held."""

    def __init__(self, capacity: int, seed: int) -> None:
        self.extremes: list[np.ndarray] = []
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
        if self.extremes:
            batch = [np.concatenate(pair) for pair in zip(self.extremes, batch, strict=True)]
        rows = extreme_rows(batch)
        self.extremes = [array[rows] for array in batch]

    def samples(self, most: int | None = None) -> list[np.ndarray]:
        chosen = np.random.default_rng(0).permutation(len(self._rows))[:most]
        return [np.stack(each) for each in zip(*(self._rows[n] for n in chosen), strict=True)]
