"""Rounds a layer's weights to sums of pool vectors, for the least error in its outputs.

Groups of weights are rounded in turn, and each one's error is made up for by those still to come,
as in GPTQ (Frantar et al., ICLR 2023). Passes of block descent then improve on that.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from wp_graph.pooling.terms import nearest_sums, summed

_LAZY_COLUMNS = 128  # errors are handed on in blocks, which makes that a matrix product


class Effort(NamedTuple):
    beam: int
    scales: tuple[float, ...]  # tried for each filter, as shares of the usual one
    passes: int


class Block(NamedTuple):
    """Some of a filter's inputs. Blocks are taken to be uncorrelated."""

    weights: np.ndarray  # [filters, inputs]
    covariance: np.ndarray  # of the inputs, with a ridge
    widths: np.ndarray  # of each group: the group size, but for a pixel's last


class Rounded(NamedTuple):
    indices: np.ndarray  # [filters, groups, terms]
    whole: np.ndarray  # [filters, inputs]: the sums of the terms
    scales: np.ndarray
    errors: np.ndarray  # the variance of each filter's error

    @property
    def weights(self) -> np.ndarray:
        return self.whole * self.scales[:, None]


def round_layer(
    blocks: list[Block],
    pool: np.ndarray,
    coefficients: tuple[int, ...],
    step: float,
    effort: Effort,
) -> Rounded:
    """`step` takes a sum of terms to weights of unit power."""
    rounders = [_Rounder(block, pool, coefficients, effort) for block in blocks]
    powers = np.concatenate([np.diag(block.covariance) for block in blocks])
    squares = np.square(np.concatenate([block.weights for block in blocks], axis=1))
    usual = step * np.sqrt(squares @ powers / powers.sum()) + 1e-20

    def fitted() -> tuple[np.ndarray, np.ndarray]:
        """Each filter's best scale, and the error that it leaves."""
        own, cross, wanted = np.sum([rounder.moments() for rounder in rounders], axis=0)
        scales = cross / np.maximum(own, 1e-30)
        return scales, np.maximum(wanted - scales * cross, 0)

    for rounder in rounders:
        rounder.round(np.outer(effort.scales, usual).ravel())
    best = fitted()[1].reshape(-1, len(usual)).argmin(axis=0) * len(usual) + np.arange(len(usual))
    for rounder in rounders:
        rounder.keep(best)
    for _ in range(effort.passes):
        scales = fitted()[0]
        for rounder in rounders:
            rounder.descend(np.where(scales == 0, usual, scales))
    indices = np.concatenate([rounder.indices for rounder in rounders], axis=1)
    return Rounded(indices, np.concatenate([r.whole for r in rounders], axis=1), *fitted())


class _Rounder:
    def __init__(
        self, block: Block, pool: np.ndarray, coefficients: tuple[int, ...], effort: Effort
    ) -> None:
        self._pool, self._coefficients, self._beam = pool.astype(float), coefficients, effort.beam
        self._weights = np.tile(block.weights, (len(effort.scales), 1))
        self._covariance = block.covariance
        ends = np.cumsum(block.widths)
        self._groups = [slice(*pair) for pair in zip(ends - block.widths, ends, strict=True)]
        self.indices = np.zeros((len(self._weights), len(ends), len(coefficients)), np.int32)
        self.whole = np.zeros_like(self._weights)

    def round(self, scales: np.ndarray) -> None:
        """With covariance = L Lᵀ the error is |e L|², whose last columns need only e's last."""
        # The strongest inputs go first, while there are many left to make up for them.
        powers = np.diag(self._covariance)
        order = np.argsort([powers[group].mean() for group in self._groups])
        columns = np.r_[tuple(self._groups[number] for number in order)]
        factor = linalg.cholesky(self._covariance[np.ix_(columns, columns)], lower=True)
        wanted = self._weights[:, columns] / scales[:, None]
        errors, carried = np.zeros_like(wanted), np.zeros_like(wanted)
        end = handed_on = len(columns)
        for number in order[::-1]:
            group = self._groups[number]
            here = slice(end - (group.stop - group.start), end)
            metric = factor[here, here]
            owed = carried[:, here] + errors[:, end:handed_on] @ factor[end:handed_on, here]
            found = self._nearest(wanted[:, here] @ metric + owed, metric)
            self.indices[:, number], self.whole[:, group] = found
            errors[:, here], end = wanted[:, here] - found[1], here.start
            if handed_on - end >= _LAZY_COLUMNS:
                carried[:, :end] += errors[:, end:handed_on] @ factor[end:handed_on, :end]
                handed_on = end

    def keep(self, rows: np.ndarray) -> None:
        self._weights = self._weights[rows]
        self.indices = self.indices[rows]
        self.whole = self.whole[rows]

    def descend(self, scales: np.ndarray) -> None:
        errors = self._weights / scales[:, None] - self.whole
        for number, group in enumerate(self._groups):
            metric = np.linalg.cholesky(self._covariance[group, group])
            slack = errors @ self._covariance[group].T @ np.linalg.inv(metric).T
            indices, whole = self._nearest(self.whole[:, group] @ metric + slack, metric)
            change = whole - self.whole[:, group]
            wins = np.square(slack - change @ metric).sum(axis=1) < np.square(slack).sum(axis=1)
            self.indices[wins, number], self.whole[wins, group] = indices[wins], whole[wins]
            errors[wins, group] -= change[wins]

    def moments(self) -> list[np.ndarray]:
        mine, wanted = self.whole @ self._covariance, self._weights @ self._covariance
        pairs = ((mine, self.whole), (mine, self._weights), (wanted, self._weights))
        return [np.einsum("ij,ij->i", *pair) for pair in pairs]

    def _nearest(self, wanted: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pool, unit = self._pool[:, : len(metric)], np.abs(metric).max()
        wanted, entries = ((each / unit).astype(np.float32) for each in (wanted, pool @ metric))
        indices = nearest_sums(wanted, entries, self._coefficients, self._beam)
        return indices, summed(pool, self._coefficients, indices)
