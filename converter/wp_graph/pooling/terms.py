"""Terms: a weight vector is c1 * pool[i1] + ... + cT * pool[iT]. This finds the indices."""

import math

import numpy as np

MAX_TERMS = 5
# Equal coefficients, and powers of two, reach fewer distinct sums.
COEFFICIENTS = {1: (1,), 2: (3, 2), 3: (4, 3, 2), 4: (6, 4, 3, 2), 5: (9, 6, 4, 3, 2)}
_SPREADS = {1: 1.0, 2: 1.3, 3: 1.48, 4: 1.53, 5: 1.57}  # of the least error on Gaussian weights
_MAX_SCORES = 1 << 18  # at a time, so that they stay in the cache


def step_share(coefficients: tuple[int, ...]) -> float:
    """The step of a sum of terms, as a share of the step of one."""
    return _SPREADS[len(coefficients)] / math.hypot(*coefficients)


def largest_entry(coefficients: tuple[int, ...]) -> int:
    """The bound on a pool's entries that keeps every sum of terms within the twin's int8."""
    return 127 // sum(coefficients)


def summed(pool: np.ndarray, coefficients: tuple[int, ...], indices: np.ndarray) -> np.ndarray:
    """[..., terms] indices -> [..., group size] vectors."""
    return np.asarray(coefficients, pool.dtype) @ pool[indices]


def nearest_sums(
    wanted: np.ndarray, pool: np.ndarray, coefficients: tuple[int, ...], beam: int
) -> np.ndarray:
    """[vectors, terms] indices for [vectors, group size], by a beam search over the terms.

    The coefficients are of like size, so the best first term is seldom part of the best sum.
    """
    if len(wanted) > (most := max(_MAX_SCORES // (beam * len(pool)), 1)):
        parts = np.array_split(wanted, -(-len(wanted) // most))
        return np.concatenate([nearest_sums(part, pool, coefficients, beam) for part in parts])
    rows, size = np.arange(len(wanted))[:, None], len(pool)
    # With a residual, its squared length and a 1 beside it, one product gives every distance.
    lengths, ones = np.square(pool).sum(axis=1), np.ones(size, pool.dtype)
    residuals, chosen = wanted[:, None], np.zeros((len(wanted), 1, 0), np.int32)
    for term, c in enumerate(coefficients):
        flat = residuals.reshape(-1, pool.shape[1])
        left = np.column_stack([flat, np.einsum("ij,ij->i", flat, flat), np.ones_like(flat[:, 0])])
        errors = (left @ np.vstack([-2 * c * pool.T, ones, c * c * lengths])).reshape(len(rows), -1)
        if term == len(coefficients) - 1:
            best = errors.argmin(axis=1)[:, None]
        else:
            best = np.argpartition(errors, min(beam, errors.shape[1]) - 1, axis=1)[:, :beam]
        parents, entries = np.divmod(best, size)
        residuals = residuals[rows, parents] - c * pool[entries]
        chosen = np.concatenate([chosen[rows, parents], entries[..., None]], axis=2)
    return chosen[:, 0].astype(np.int32)
