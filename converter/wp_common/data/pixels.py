"""A model may have been trained on pixels in other units than 0 to 255."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wp_common.data.samples import Samples
from wp_common.errors import WeightPoolError


def holds_pixels(samples: Samples) -> bool:
    return len(samples.x) == 1 and samples.x[0].dtype == np.uint8 and samples.x[0].ndim in (3, 4)


def in_pixel_range(samples: Samples, pixel_range: Sequence[float] | None) -> Samples:
    if pixel_range is None:
        return samples
    if not holds_pixels(samples):
        raise WeightPoolError(
            "--pixel-range is for a folder of images or images of uint8, and this data is "
            "neither; leave it out, and give the data in the model's units."
        )
    low, high = pixel_range
    return replace(samples, x=[np.linspace(low, high, 256, dtype=np.float32)[samples.x[0]]])
