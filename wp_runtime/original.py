"""Runs a .tflite that another converter wrote, so that it can be compared with ours."""

from collections.abc import Sequence

import numpy as np

from wp_common import WeightPoolError
from wp_common.data import Samples
from wp_common.pixels import holds_pixels
from wp_tflite import Original
from wp_tflite.litert import run_in_litert


def run_original(original: Original, x: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """The outputs as the file gives them, and in real units."""
    stored = [
        y[:, 0] if y.ndim > 2 and y.shape[1] == 1 else y.reshape(len(y), *y.shape[1:] or (1,))
        for y in run_in_litert(original, x)
    ]
    return [stored, [t.real(y) for t, y in zip(original.outputs, stored, strict=True)]]


def require_in_range(original: Original, samples: Samples) -> None:
    """A quantized input says what units it takes, so data in others is surely a mistake."""
    for tensor, x in zip(original.inputs, samples.x, strict=True):
        low, high = original.range_of_input(tensor)
        least, most = np.quantile(x[:: max(len(x) // 256, 1)].astype(np.float32), [0.05, 0.95])
        if least < low - (high - low) or most > high + (high - low):
            remedy = "scale the data as it was in training"
            if holds_pixels(samples):
                remedy += f", perhaps with --pixel-range {low:.3g} {high:.3g}"
            raise WeightPoolError(
                f"Most of the data runs from {least:.4g} to {most:.4g}, but input {tensor.name!r} "
                f"holds only {low:.4g} to {high:.4g}; {remedy}."
            )
