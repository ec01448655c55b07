"""A layer as a least-squares problem: the float network's outputs, from the inputs it now gets."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import linalg

from wp_graph.graph import Operator, image_shape
from wp_graph.pooling.feedback import Block
from wp_graph.window import Window

MAX_BLOCK = 2400  # inputs; the work on a covariance grows with the cube
# The noise of a fit adds about inputs / rows to its error.
_ROWS_AN_INPUT, _ROWS = 100, (10_000, 40_000)
_CHUNK_VALUES = 1 << 21
_RIDGE = 0.01
_ROUNDING_NOISE = 1e-12  # of an input's square, in single precision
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


def fitted_rows(op: Operator, samples: int, count: int = 0) -> np.ndarray:
    """The output pixels that a layer is fitted on, numbered through all the samples."""
    places, inputs = samples * op.output.size // op.output.shape[-1], op.filter_bank()[0].size
    return _drawn(places, count or min(places, int(np.clip(_ROWS_AN_INPUT * inputs, *_ROWS))))


@lru_cache(32)
def _drawn(places: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(places, count, replace=False))


def ridge_share(inputs: int, rows: int) -> float:
    """Of the inputs' power."""
    return _RIDGE + _RIDGE_FOR_FEW_ROWS * inputs / rows


def fit_layer(op: Operator, x: np.ndarray, wanted: np.ndarray | None, group_size: int) -> Fit:
    """Weights near the op's own that, from the inputs `x`, give `wanted` at its `fitted_rows`.

    With nothing wanted, the weights stay, and the fit only tells what rounding them would cost.
    """
    weights = op.filter_rows()
    windows = windows_of(op, x)
    rows = fitted_rows(op, len(x), 0 if wanted is None else len(wanted))
    pixels = np.array(np.unravel_index(rows, windows.shape[:3]))
    count, inputs = pixels.shape[1], weights.shape[1]

    def patches_at(rows: slice) -> np.ndarray:
        return windows[tuple(pixels[:, rows])].reshape(-1, inputs)

    parts = _block_widths(op.filter_bank(), group_size)
    ends = np.cumsum([part.sum() for part in parts])
    spans = [slice(end - part.sum(), end) for part, end in zip(parts, ends, strict=True)]

    # Near the mean already, or single precision would lose the variance beside a large offset.
    centre = patches_at(slice(None, None, -(-count // 256))).mean(axis=0)
    kernel, centre_gives = weights.T.astype(np.float32), (weights @ centre).astype(np.float32)
    means, missed_means = np.zeros(inputs), np.zeros(len(weights))
    cross = np.zeros(kernel.shape)
    squares = [np.zeros((part.sum(), part.sum())) for part in parts]
    size = max(_CHUNK_VALUES // inputs, min(2 * inputs, 4 * _CHUNK_VALUES // inputs), 1)
    for chunk in (slice(first, first + size) for first in range(0, count, size)):
        patches = patches_at(chunk)
        patches -= centre
        shares = np.full(len(patches), 1 / count, np.float32)
        means += shares @ patches
        for span, square in zip(spans, squares, strict=True):
            square += patches[:, span].T @ patches[:, span]
        if wanted is not None:
            missed = wanted[chunk] - centre_gives - patches @ kernel
            missed_means += shares @ missed
            cross += patches.T @ missed
    cross = cross / count - np.outer(means, missed_means)

    blocks = []
    for span, covariance, widths in zip(spans, squares, parts, strict=True):
        covariance /= count
        covariance -= np.outer(means[span], means[span])
        share = ridge_share(len(covariance), count)
        power = float(np.mean(np.diag(covariance)))
        if power <= _ROUNDING_NOISE * np.mean(np.square(centre[span], dtype=float)):
            # An input that never varies here may yet do so, and so its weight still counts.
            covariance[:], cross[span], power = 0, 0, 1.0
        covariance[np.diag_indices_from(covariance)] += share * power + 1e-6 * covariance.max()
        solved = weights[:, span]
        if wanted is not None:  # each block sees all that is missing, and mends its share
            change = linalg.cho_solve(linalg.cho_factor(covariance), cross[span])
            solved = solved + change.T / len(parts)
        blocks.append(Block(solved, covariance, widths))
    means += centre
    return Fit(blocks, means, weights @ means + missed_means)


def merged(fits: list[Fit]) -> Fit:
    """One problem for all the calls of a layer, each fitted with nothing wanted."""
    means, blocks, end = np.array([fit.input_means for fit in fits]), [], 0
    for alike in zip(*(fit.blocks for fit in fits), strict=True):
        start, end = end, end + len(alike[0].covariance)
        between = np.cov(means[:, start:end], rowvar=False, bias=True)
        within = np.mean([block.covariance for block in alike], axis=0)
        blocks.append(alike[0]._replace(covariance=within + between))
    return Fit(blocks, means.mean(axis=0), fits[0].weights @ means.mean(axis=0))


def _block_widths(bank: np.ndarray, group_size: int) -> list[np.ndarray]:
    _, height, width, channels = bank.shape
    widths = np.tile(np.diff([*range(0, channels, group_size), channels]), height * width)
    return np.array_split(widths, -(-widths.sum() // MAX_BLOCK))


def windows_of(op: Operator, x: np.ndarray) -> np.ndarray:
    """A view: [sample, output row, output column, tap row, tap column, channel]."""
    w, x = Window.of(op), x.reshape(len(x), *image_shape(op.source.shape))
    if any(w.down.padding + w.across.padding):
        x = np.pad(x, [(0, 0), w.down.padding, w.across.padding, (0, 0)])
    sample, row, column, channel = x.strides
    steps = row * w.stride_y, column * w.stride_x, row * w.dilation_y, column * w.dilation_x
    shape = len(x), w.out_height, w.out_width, w.height, w.width, w.channels
    return as_strided(x, shape, (sample, *steps, channel))
