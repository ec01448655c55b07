"""A layer as a least-squares problem: the float network's outputs, from the inputs it now gets."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from wp_keras.feedback import Block
from wp_keras.ops import Filters, Op, image_shape

_MAX_BLOCK = 2400  # inputs; the work on a covariance grows with the cube
_LEAST_ROWS, _ROWS_AN_INPUT = 40_000, 16
_CHUNK_VALUES = 1 << 23
_RIDGE = 0.01
_RIDGE_FOR_FEW_ROWS = 0.3  # more, where there are only as many rows as inputs


class Fit(NamedTuple):
    blocks: list[Block]
    input_means: np.ndarray
    output_means: np.ndarray  # without the bias

    @property
    def weights(self) -> np.ndarray:
        return np.concatenate([block.weights for block in self.blocks], axis=1)

    def bias_change(self, weights: np.ndarray) -> np.ndarray:
        return self.output_means - weights @ self.input_means

    def of_filters(self, rows: np.ndarray) -> "Fit":
        blocks = [block._replace(weights=block.weights[rows]) for block in self.blocks]
        return Fit(blocks, self.input_means, self.output_means[rows])


def fit_layer(
    op: Op, bank: Filters, x: np.ndarray, missing: np.ndarray | None, group_size: int
) -> Fit:
    """Weights near `bank`'s that, on the inputs `x`, add `missing` to what those give."""
    weights = bank.weights.reshape(len(bank.weights), -1)
    inputs = weights.shape[1]
    places = len(x) * int(np.prod(op.output.shape[:-1]))
    count = min(places, max(_LEAST_ROWS, _ROWS_AN_INPUT * min(inputs, _MAX_BLOCK)))
    rows = np.sort(np.random.default_rng(0).choice(places, count, replace=False))
    missed = (
        np.zeros((count, 0), np.float32) if missing is None else missing.reshape(places, -1)[rows]
    )
    missed_means = missed.mean(axis=0, dtype=float)
    missed = missed - missed_means.astype(np.float32)
    parts = _block_widths(bank, group_size)
    ends = np.cumsum([part.sum() for part in parts])
    spans = [slice(end - part.sum(), end) for part, end in zip(parts, ends, strict=True)]

    chunks = np.array_split(np.arange(count), min(-(-count * inputs // _CHUNK_VALUES), count))
    # Near the mean already, or single precision would lose the variance beside a large offset.
    centre = _patches(op, bank, x, rows[:: -(-count // 256)]).mean(axis=0)
    means, cross = np.zeros(inputs), np.zeros((inputs, missed.shape[1]))
    squares = [np.zeros((part.sum(), part.sum())) for part in parts]
    for chunk in chunks:
        patches = _patches(op, bank, x, rows[chunk])
        patches -= centre
        means += patches.sum(axis=0) / count
        cross += patches.T @ missed[chunk] / count
        for span, square in zip(spans, squares, strict=True):
            square += patches[:, span].T @ patches[:, span] / count

    blocks = []
    for span, covariance, widths in zip(spans, squares, parts, strict=True):
        covariance -= np.outer(means[span], means[span])
        share = _RIDGE + _RIDGE_FOR_FEW_ROWS * len(covariance) / count
        # An input that never varies here may yet do so, and so its weight still counts.
        power = float(np.mean(np.diag(covariance))) or 1.0
        covariance[np.diag_indices_from(covariance)] += share * power + 1e-6 * covariance.max()
        solved = weights[:, span]
        if missing is not None:  # each block sees all that is missing, and mends its share
            change = linalg.solve(covariance, cross[span], assume_a="pos")
            solved = solved + change.T / len(parts)
        blocks.append(Block(solved, covariance, widths))
    means += centre
    return Fit(blocks, means, weights @ means + (0 if missing is None else missed_means))


def merged(fits: list[Fit]) -> Fit:
    """One problem for all the calls of a layer, each fitted with nothing missing."""
    means, blocks, end = np.array([fit.input_means for fit in fits]), [], 0
    for alike in zip(*(fit.blocks for fit in fits), strict=True):
        start, end = end, end + len(alike[0].covariance)
        between = np.cov(means[:, start:end], rowvar=False, bias=True)
        within = np.mean([block.covariance for block in alike], axis=0)
        blocks.append(alike[0]._replace(covariance=within + between))
    return Fit(blocks, means.mean(axis=0), fits[0].weights @ means.mean(axis=0))


def _block_widths(bank: Filters, group_size: int) -> list[np.ndarray]:
    _, height, width, channels = bank.weights.shape
    widths = np.tile(np.diff([*range(0, channels, group_size), channels]), height * width)
    return np.array_split(widths, -(-widths.sum() // _MAX_BLOCK))


def _patches(op: Op, bank: Filters, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """[row, tap and channel], for output pixels numbered through all the samples."""
    x = x.reshape(-1, *image_shape(op.inputs[0].shape))
    outs = image_shape(op.output.shape)[:2]
    samples, *pixel = np.unravel_index(rows, (len(x), *outs))
    taps, inside = [], []
    for axis, size in enumerate(bank.weights.shape[1:3]):
        length, stride, dilation = x.shape[1 + axis], bank.strides[axis], bank.dilations[axis]
        padding = max((outs[axis] - 1) * stride + (size - 1) * dilation + 1 - length, 0) // 2
        under = pixel[axis][:, None] * stride + np.arange(size) * dilation - padding
        taps.append(np.clip(under, 0, length - 1))
        inside.append(taps[-1] == under)
    patches = x[samples[:, None, None], taps[0][:, :, None], taps[1][:, None, :]]
    patches[~(inside[0][:, :, None] & inside[1][:, None, :])] = 0
    return patches.reshape(len(rows), -1)
