"""Pixels are stored as 0 to 255, and a model may have been trained on other units."""

import math
from collections.abc import Sequence

import numpy as np

from wp_common.data import Samples
from wp_common.errors import WeightPoolError


def holds_pixels(samples: Samples) -> bool:
    return len(samples.x) == 1 and samples.x[0].dtype == np.uint8 and samples.x[0].ndim in (3, 4)


def in_pixel_range(samples: Samples, pixel_range: Sequence[float] | None) -> Samples:
    if pixel_range is None:
        return samples
    if len(pixel_range) != 2 or not -math.inf < pixel_range[0] < pixel_range[1] < math.inf:
        raise WeightPoolError("--pixel-range needs two numbers, the lower first, such as 0 1.")
    if not holds_pixels(samples):
        raise WeightPoolError(
            "--pixel-range is for a folder of images or images of uint8, and this data is "
            "neither; leave it out, and give the data in the model's units."
        )
    low, high = pixel_range
    table = np.linspace(low, high, 256, dtype=np.float32)
    return Samples([table[samples.x[0]]], samples.y)
