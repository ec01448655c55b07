"""Chooses a pool entry for each weight vector.

Vectors are [filters, taps, groups, group size], and indices [filters, taps, groups]. `mask` is
[groups, group size], with 0 where the last group is padding. `head_start` is taken off the squared
distance to each entry.
"""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from wp_graph.pooling.terms import nearest_sums, summed

TINY = 1e-30  # keeps a length of zero from dividing
# Neighbouring taps see nearly the same input, so opposite errors in them cancel in the output.
# Carrying much more than half pushes the vectors out of a small pool's reach.
_CARRIED = 0.5
_MAX_TAPS = 49  # taps take turns, which would make a longer kernel slow to train
_BEAM = 6


def by_angle(
    vectors: tf.Tensor, pool: tf.Tensor, mask: np.ndarray, head_start: tf.Tensor
) -> tf.Tensor:
    """The paper's rule."""
    scale = 2 * tf.math.rsqrt(_squared_lengths(pool, mask) + TINY)
    return tf.argmax(_products(vectors, pool) * scale + head_start, -1, tf.int32)


def by_distance(
    vectors: tf.Tensor,
    pool: tf.Tensor,
    mask: np.ndarray,
    head_start: tf.Tensor,
    window: tuple[int, ...],
) -> tf.Tensor:
    """Tap by tap, each making up for the errors of its neighbours, as in dithering an image."""
    costs, doubled = _squared_lengths(pool, mask) - head_start, 2 * pool

    def nearest(wanted: tf.Tensor, costs: tf.Tensor) -> tf.Tensor:
        return tf.argmin(costs - _products(wanted, doubled), -1, tf.int32)

    if not 1 < np.prod(window) <= _MAX_TAPS:
        return nearest(vectors, costs)
    shares = _shares(window)
    indices: list[tf.Tensor] = []
    errors: list[tf.Tensor] = []
    turns = zip(tf.unstack(vectors, axis=1), tf.unstack(costs, axis=1), strict=True)
    for tap, (wanted, cost) in enumerate(turns):
        for earlier in np.flatnonzero(shares[tap, :tap]):
            wanted += shares[tap, earlier] * errors[earlier]
        indices.append(nearest(wanted, cost))
        errors.append((wanted - tf.gather(pool, indices[-1])) * mask)
    return tf.stack(indices, axis=1)


def by_terms(
    vectors: np.ndarray,
    pool: np.ndarray,
    coefficients: tuple[int, ...],
    channels: int,
    held: np.ndarray,
    head_start: float,
    window: tuple[int, ...],
) -> np.ndarray:
    """`by_distance` for sums of terms, with the terms as the indices' last axis.

    The search is narrow, so the `held` indices stay wherever it finds no better.
    """
    size = pool.shape[1]
    whole, rest = divmod(channels, size)
    carries = 1 < np.prod(window) <= _MAX_TAPS
    turns = vectors.shape[1] if carries else 1
    shares = _shares(window) if carries else np.zeros((1, 1))
    indices = held.copy()
    for groups, width in ((slice(whole), size), (slice(whole, None), rest)):
        part, entries = vectors[:, :, groups, :width], pool[:, :width]
        errors: list[np.ndarray] = []
        for turn, wanted in enumerate(np.split(part, turns, axis=1) if part.size else ()):
            for earlier in np.flatnonzero(shares[turn, :turn]):
                wanted = wanted + shares[turn, earlier] * errors[earlier]
            kept = indices[:, turn : turn + wanted.shape[1], groups]
            found = nearest_sums(wanted.reshape(-1, width), entries, coefficients, _BEAM)
            found = found.reshape(kept.shape)
            old, new = (wanted - summed(entries, coefficients, each) for each in (kept, found))
            wins = (np.square(old) - np.square(new)).sum(axis=-1, keepdims=True) > head_start
            kept[:] = np.where(wins, found, kept)
            errors.append(np.where(wins, new, old))
    return indices


def _shares(window: tuple[int, ...]) -> np.ndarray:
    """[tap, earlier tap]: how much of an error moves on.

    These are the best shares for inputs whose correlation falls by `_CARRIED` a tap on each axis.
    """
    axes: list[Any] = [np.eye(size) - _CARRIED * np.eye(size, k=-1) for size in window]
    return -functools.reduce(np.kron, axes).astype(np.float32)


def _squared_lengths(pool: tf.Tensor, mask: np.ndarray) -> tf.Tensor:
    return tf.matmul(mask, tf.square(pool), transpose_b=True)


def _products(vectors: tf.Tensor, pool: tf.Tensor) -> tf.Tensor:
    return tf.einsum("...d,pd->...p", vectors, pool)
