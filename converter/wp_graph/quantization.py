"""Activation grids: the int8 grid of a tensor, and the coarser levels that a pooled layer reads."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wp_graph.graph import Range, Tensor, refusal

_SEARCHED_VALUES = 100_000


class Quantization(NamedTuple):
    """real = scale * (int8 - zero_point)"""

    scale: float
    zero_point: int

    @classmethod
    def covering(cls, low: float, high: float) -> "Quantization":
        low, high = min(low, 0.0), max(high, 0.0)
        if high - low < 1e-12:  # a dead tensor: any grid holds its zeros
            high = 1.0
        scale = float(np.float32((high - low) / 255))
        return cls(scale, int(np.clip(round(-low / scale), 0, 255)) - 128)

    def rounded(self, values: np.ndarray) -> np.ndarray:
        return Levels(1, self.zero_point + 128).rounded(values, self.scale, 8)


def grid_of(tensor: Tensor) -> Quantization:
    if tensor.range is None:
        raise refusal(
            tensor.name, "it has no activation range; call wp.calibrate(model, x) and save again"
        )
    return Quantization.covering(*tensor.range)


class Levels(NamedTuple):
    """level = clip(round((int8 - zero_point) / step) + zero, 0, 2**bits - 1)"""

    step: int
    zero: int

    def of_steps(self, steps: np.ndarray, bits: int) -> np.ndarray:
        """What a pooled layer reads of inputs that are so many int8 steps from the zero point."""
        if self.step > 1:
            steps = (steps + self.step // 2) // self.step
        return np.clip(steps, -self.zero, 2**bits - 1 - self.zero) * self.step

    def rounded(self, values: np.ndarray, scale: float, bits: int) -> np.ndarray:
        return self.of_steps(np.rint(values / np.float32(scale)), bits) * np.float32(scale)


def search_range(values: np.ndarray) -> Range:
    """The range whose int8 grid has the least squared error: rounding against clipping."""
    low, high = min(float(values.min()), 0.0), max(float(values.max()), 0.0)
    seen = _thinned(values)
    counts, edges = np.histogram(seen, 1024, (low, max(high, low + 1e-12)))
    centres = (edges[1:] + edges[:-1]) / 2
    rounded = np.count_nonzero(seen)  # zero is always exact

    def error(candidate: Range) -> float:
        clipped = counts @ np.square(centres - np.clip(centres, *candidate))
        return float(clipped + rounded * ((candidate[1] - candidate[0]) / 255) ** 2 / 12)

    shares = np.linspace(1, 0.3, 15).tolist()
    low = min(((low * share, high) for share in shares), key=error)[0]
    return min(((low, high * share) for share in shares), key=error)


def search_levels(values: np.ndarray, grid: Quantization) -> list[Levels]:
    """The levels of least squared error for each width from 1 to 8 bits."""
    codes = np.clip(np.round(_thinned(values) / grid.scale) + grid.zero_point, -128, 127)
    counts = np.bincount((codes + 128).astype(np.int64), minlength=256)
    offsets = np.arange(-128, 128, dtype=np.int16) - np.int16(grid.zero_point)
    found = []
    for bits in range(1, 8):
        top = 2**bits - 1
        steps = np.arange(1, -(-255 // top) + 1, dtype=np.int16)[:, None, None]
        zeros = np.arange(top + 1 if grid.zero_point > -128 else 1, dtype=np.int16)[None, :, None]
        restored = np.clip((offsets + steps // 2) // steps, -zeros, top - zeros) * steps
        errors = np.square(restored - offsets, dtype=float) @ counts
        step, zero = np.unravel_index(errors.argmin(), errors.shape)
        found.append(Levels(int(step) + 1, int(zero)))
    return [*found, Levels(1, grid.zero_point + 128)]


def at_levels(values: np.ndarray, bits: int) -> np.ndarray:
    """`values` as a pooled layer of that width would read them, once calibrated on them."""
    grid = Quantization.covering(*search_range(values))
    return search_levels(values, grid)[bits - 1].rounded(values, grid.scale, bits)


def _thinned(values: np.ndarray) -> np.ndarray:
    """A random sample, since a regular stride could fall on the same few channels."""
    flat = values.reshape(-1)
    if flat.size <= _SEARCHED_VALUES:
        return flat
    return flat[_places(flat.size)]


@lru_cache(16)
def _places(size: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).integers(size, size=_SEARCHED_VALUES))
