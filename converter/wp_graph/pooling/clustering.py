"""Finds the pool: clusters the network's weight vectors, ending on small integers."""

import itertools

import numpy as np

from wp_graph.pooling.settings import PoolSettings
from wp_graph.wp_conv.pool import CUBES

_MAX_VECTORS = 40_000  # more would not move 256 centres
_FLOAT_ROUNDS, _INTEGER_ROUNDS = 40, 10
_SPARSE_VECTORS, _SPARSE_CANDIDATES, _SWAP_ROUNDS = 8192, 448, 3


def find_pool(
    vectors: np.ndarray, settings: PoolSettings, seed: int, largest_entry: int = 127
) -> tuple[np.ndarray, float]:
    """Return integer vectors, and the step that takes them to the units of `vectors`."""
    rng = np.random.default_rng(seed)
    if not vectors.any():  # any pool will do, but its step must not be 0
        vectors = rng.standard_normal(vectors.shape, np.float32)
    if len(vectors) > _MAX_VECTORS:
        vectors = vectors[rng.choice(len(vectors), _MAX_VECTORS, replace=False)]
    mirrored = settings.mirrored and settings.pool_size % 2 == 0
    count = settings.pool_size // 2 if mirrored else settings.pool_size
    if settings.sparse and mirrored and (settings.pool_size, settings.group_size) == CUBES.shape:
        return CUBES.astype(float), float((vectors @ CUBES.T).max(axis=1).mean()) / 3
    if settings.sparse:
        return _sparse_pool(vectors, count, mirrored, rng)
    cosine = settings.distance == "cosine"

    def whole(centres: np.ndarray) -> np.ndarray:
        return np.concatenate([centres, -centres]) if mirrored else centres

    def recentre(centres: np.ndarray) -> np.ndarray:
        nearest = _nearest(vectors, whole(centres), cosine)
        sums = np.zeros_like(centres)
        np.add.at(sums, nearest % count, np.where((nearest < count)[:, None], vectors, -vectors))
        members = np.bincount(nearest % count, minlength=count)[:, None]
        fresh = vectors[rng.integers(len(vectors), size=count)]
        return np.where(members > 0, sums / np.maximum(members, 1), fresh).astype(np.float32)

    centres = rng.normal(0, 0.5, (count, settings.group_size)).astype(np.float32)
    for _ in range(_FLOAT_ROUNDS):
        centres = recentre(centres)
    limit = settings.largest_sum
    step = _best_step(centres, limit, largest_entry)
    for _ in range(_INTEGER_ROUNDS):
        centres = recentre(round_within(centres / step, limit, largest_entry) * step)
    return whole(round_within(centres / step, limit, largest_entry)), step


def _sparse_pool(
    vectors: np.ndarray, count: int, mirrored: bool, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Vectors of three ±1s. There are few, so each entry in turn is swapped for the best."""
    size = vectors.shape[1]
    # Gaussians fill up a small network's sample, or its pool might not span all directions.
    filling = rng.normal(size=(max(_SPARSE_VECTORS - len(vectors), 0), size))
    sample = np.concatenate([rng.permutation(vectors)[:_SPARSE_VECTORS], filling])
    signs = np.array(list(itertools.product((1,) if mirrored else (1, -1), (1, -1), (1, -1))))
    places = np.eye(size)[list(itertools.combinations(range(size), 3))]
    candidates = rng.permutation((signs @ places).reshape(-1, size))[:_SPARSE_CANDIDATES]
    # All are equally long, so the nearest is the one with the largest product.
    products = (candidates @ sample.T).astype(np.float32)
    products = np.abs(products) if mirrored else products
    chosen, by_vector = list(range(count)), np.ascontiguousarray(products.T)
    best, totals = np.full(len(sample), -np.inf, np.float32), by_vector.sum(axis=0, dtype=float)
    for _ in range(_SWAP_ROUNDS * count):
        del chosen[0]
        before, best = best, products[chosen].max(axis=0)
        # Each candidate's total, were it chosen. Few vectors change their nearest in one swap.
        moved = by_vector[rows := np.flatnonzero(best != before)]
        gains = np.maximum(moved, best[rows, None]) - np.maximum(moved, before[rows, None])
        totals += gains.sum(axis=0, dtype=float)
        chosen.append(next(int(c) for c in np.argsort(-totals, kind="stable") if c not in chosen))
    pool = candidates[chosen]
    step = float(products[chosen].max(axis=0).mean()) / 3
    return np.concatenate([pool, -pool]) if mirrored else pool, step


def round_within(vectors: np.ndarray, limit: int, largest_entry: int = 127) -> np.ndarray:
    """Round to whole numbers whose positive and negative parts each sum to `limit` at most."""
    rounded = np.clip(np.round(vectors), -largest_entry, largest_entry)
    rows = np.arange(len(vectors))
    for sign in (1, -1):
        while (over := np.maximum(sign * rounded, 0).sum(axis=1) > limit).any():
            overshoot = np.where(sign * rounded > 0, sign * (rounded - vectors), -np.inf)
            rounded[rows[over], overshoot.argmax(axis=1)[over]] -= sign
    return rounded


def _best_step(centres: np.ndarray, limit: int, largest_entry: int) -> float:
    """Trade the rounding of all centres against the shrinking of the longest."""
    sums = np.maximum(np.maximum(centres, 0).sum(axis=1), np.maximum(-centres, 0).sum(axis=1))
    widest = max(sums.max() / limit, np.abs(centres).max() / largest_entry, 1e-6)

    def error(step: float) -> float:
        rounded = round_within(centres / step, limit, largest_entry) * step
        return float(np.square(rounded - centres).sum())

    return min((float(widest * share) for share in np.linspace(0.5, 1, 21)), key=error)


def _nearest(vectors: np.ndarray, pool: np.ndarray, cosine: bool) -> np.ndarray:
    lengths = np.linalg.norm(pool, axis=1)
    if cosine:
        return (vectors @ (pool.T / np.maximum(lengths, 1e-9))).argmax(axis=1)
    return (vectors @ pool.T - lengths**2 / 2).argmax(axis=1)
