"""Dot products of filters with the windows of an image, which float and int8 layers share.

Products of small whole numbers are exact in floating point while their sums fit the mantissa. So
BLAS serves the int8 layers too, and the executor needs no compiler.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from wp_graph.fixed_point import OutputRange, apply_multiplier
from wp_graph.operators.definition import new_images
from wp_graph.short_factors import LinearRequant, are_short
from wp_graph.window import Window

_EXACT_IN_FLOAT32 = 1 << 24
_SHORT_SHIFT = 16


def convolved(x: np.ndarray, zero: int, bank: np.ndarray, w: Window) -> np.ndarray:
    """Of x - zero. With narrower filters than `x`, each group of them has its own channels."""
    if (groups := w.channels // bank.shape[3]) > 1:
        parts = zip(np.split(x, groups, 3), np.split(bank, groups), strict=True)
        narrow = w._replace(channels=bank.shape[3])
        return np.concatenate([convolved(each, zero, own, narrow) for each, own in parts], 3)
    count = len(x)
    height, width = w.down.reach, w.across.reach
    padded = new_images(count, (height, width, w.channels), bank.dtype)
    x = x[:, : height - w.pad_top, : width - w.pad_left]
    inside = padded[:, w.pad_top :, w.pad_left :][:, : x.shape[1], : x.shape[2]]
    inside[:] = x
    if zero:
        inside -= zero
    # Each row is copied once for each tap column. An output row's taps then adjoin, with no more.
    item, row, column, channel = padded.strides
    shape = height, w.width, w.channels, w.out_width, count
    steps = row, column * w.dilation_x, channel, column * w.stride_x, item
    rows = np.ascontiguousarray(as_strided(padded, shape, steps))
    rows = rows.reshape(height, w.width * w.channels, -1)
    row = rows[0].nbytes
    pitches = row * w.stride_y, row * w.dilation_y, *rows.strides[1:]
    windows = as_strided(rows, (w.out_height, w.height, *rows.shape[1:]), pitches)
    sums = bank.reshape(len(bank), -1) @ windows.reshape(w.out_height, -1, rows.shape[2])
    return sums.reshape(w.out_height, len(bank), w.out_width, count).transpose(3, 0, 2, 1)


def by_channel(x: np.ndarray, zero: int, bank: np.ndarray, w: Window) -> np.ndarray:
    """The same for a depthwise layer."""
    centred = new_images(len(x), (w.in_height, w.in_width, w.filters), bank.dtype)
    centred[:] = x if w.filters == w.channels else x.repeat(w.filters // w.channels, 3)
    centred -= zero
    sums = new_images(len(x), w[3:6], bank.dtype)
    for row, column, outputs, inputs in w.tap_regions():
        sums[outputs] += centred[inputs] * bank[:, row, column, 0]
    return sums


def spread(x: np.ndarray, zero: int, bank: np.ndarray, w: Window) -> np.ndarray:
    """The same for a transposed convolution."""
    pixels = (x.astype(bank.dtype) - zero).reshape(-1, x.shape[3])
    sums = np.zeros((len(x), *w[:3]), bank.dtype)
    for row, column, inputs, outputs in w.tap_regions():
        sums[outputs] += (pixels @ bank[:, row, column].T).reshape(*x.shape[:3], -1)[inputs]
    return sums


def exact_type(bank: np.ndarray, least: int, most: int) -> Any:
    """The faster float that holds every partial sum, for inputs from `least` to `most`."""
    rows = bank.reshape(len(bank), -1).astype(np.int64)
    up, down = np.maximum(rows, 0).sum(axis=1), np.maximum(-rows, 0).sum(axis=1)
    reach = np.maximum(most * up - least * down, most * down - least * up).max()
    return np.float32 if reach < _EXACT_IN_FLOAT32 else np.float64


def requantizer(
    bank: np.ndarray,
    bias: np.ndarray,
    mantissas: np.ndarray,
    exponents: np.ndarray,
    limits: OutputRange,
) -> Callable[[np.ndarray], np.ndarray]:
    """From dot products to int8. Short factors take the one multiply that they take on a device."""
    bias, exponents = bias.astype(np.int64), exponents.astype(np.int64)
    if not are_short(mantissas, exponents, bias, np.abs(bank).sum(axis=(1, 2, 3), dtype=float)):
        return lambda sums: limits.place(
            apply_multiplier(sums.astype(np.int64) + bias, mantissas, exponents)
        )
    offsets, factors, codes = LinearRequant.of(bias, mantissas, exponents, limits.zero_point)
    dips = (1 << codes.astype(np.int32) // 4) % (1 << _SHORT_SHIFT) + codes % 4 - 1
    low, high, zero = np.array([limits.low, limits.high, limits.zero_point], np.int32)

    def requantized(sums: np.ndarray) -> np.ndarray:
        values = sums.astype(np.int32)
        values *= factors
        values += offsets
        if low < zero:  # TFLM rounds negative halves down
            values -= (values < (zero << _SHORT_SHIFT) + dips) * dips
        values >>= _SHORT_SHIFT
        return np.clip(values, low, high, out=values).astype(np.int8)

    return requantized
