"""A model may have been trained on pixels in other units than 0 to 255, or resized otherwise."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from wp_common.data.images import ResizingChooser
from wp_common.data.loading import Samples
from wp_common.data.resizing import BILINEAR
from wp_common.errors import WeightPoolError
from wp_common.task import answer_kind, answers

_SURELY_BETTER = 2.5  # standard errors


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


def resizing_that_suits(
    predict: Callable[[list[np.ndarray]], Sequence[np.ndarray]],
    heads: Sequence[str],
    pixel_range: Sequence[float] | None,
) -> ResizingChooser:
    """Keras's way, unless the model tells the classes apart surely better in another."""

    def told_apart(pixels: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Which samples have the usual label of their answer, whatever the order of the labels."""
        found = [np.full(len(labels), False)]
        outputs = predict(in_pixel_range(Samples([pixels]), pixel_range).x)
        for head, output in zip(heads, outputs, strict=True):
            if output.ndim > 1 and output[0].size == output.shape[-1]:
                said = answers(output, answer_kind(head, output.shape))[:, 0]
                usual = [np.bincount(labels[said == answer]).argmax() for answer in said]
                found.append(np.equal(usual, labels))
        return max(found, key=np.sum)

    def choose(tried: dict[str, np.ndarray], labels: np.ndarray) -> str:
        right = {way: told_apart(pixels, labels) for way, pixels in tried.items()}
        best = max(right, key=lambda way: right[way].sum())
        gains = right[best].astype(int) - right[BILINEAR]
        return best if gains.sum() > _SURELY_BETTER * np.sqrt(np.abs(gains).sum()) else BILINEAR

    return choose
