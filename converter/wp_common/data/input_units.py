"""The units of pixels and of sound: as the user or the model says, and never by default."""

from collections.abc import Sequence

import numpy as np

from wp_common.data.samples import ModelInterface, Samples
from wp_common.errors import WeightPoolError

PIXEL_RANGES = ((0.0, 255.0), (0.0, 1.0), (-1.0, 1.0), (-128.0, 127.0))  # the usual ones
FULL_SCALE = 32768  # of int16 sound
_SAMPLES = 256
_FAINTEST, _LOUDEST = 0.01, 30.0  # of values that a model has scaled, or of its answers


def holds_pixels(samples: Samples) -> bool:
    return len(samples.x) == 1 and samples.x[0].dtype == np.uint8 and samples.x[0].ndim in (3, 4)


def in_pixel_range(pixels: np.ndarray, pixel_range: Sequence[float]) -> np.ndarray:
    low, high = pixel_range
    if (low, high) == (0, 255):
        return pixels  # which takes a quarter of the memory
    return np.linspace(low, high, 256, dtype=np.float32)[pixels]


def usual_range_near(ends: Sequence[float], tolerance: float = 0.25) -> tuple[float, float] | None:
    """`tolerance` is a share of its width."""
    near = (each for each in PIXEL_RANGES if np.allclose(ends, each, 0, tolerance * np.ptp(each)))
    return next(near, None)


def pixel_range_shown(model: ModelInterface, pixels: np.ndarray) -> tuple[float, float]:
    """By the input's quantization, or as the one range that the first layer brings to order."""
    if shown := model.input_range and usual_range_near(model.input_range):
        return shown
    fitting = []
    for ends in PIXEL_RANGES if model.scaling else ():
        assert model.scaling
        scaled = model.scaling.of(in_pixel_range(pixels, ends))
        is_standard = (
            abs(scaled.mean()) < 1 and 0.5 < scaled.std() < 2 and model.scaling.offset.any()
        )
        limits = model.scaling.of(np.array(ends)[:, None])
        fitting.append((usual_range_near(limits.mean(axis=1), 0.01) is not None, is_standard))
    for fits in zip(*fitting, strict=True):  # a Rescaling first, and then a Normalization
        if sum(fits) == 1:
            return PIXEL_RANGES[fits.index(True)]
        if any(fits):
            break
    raise WeightPoolError(
        "The model does not show what pixels of 0 and 255 were in its training; say so with "
        "--pixel-range LOW HIGH, whose usual values are 0 255, 0 1 and -1 1."
    )


def raw_scale_shown(model: ModelInterface, sound: np.ndarray) -> float:
    """For windows of `sound` in +/-1. A model that takes counts hears next to nothing in them."""
    if model.scaling and np.allclose(model.scaling.scale * FULL_SCALE, 1, atol=0.001):
        return 1.0
    if model.predict:
        answers = model.predict([spread_over(sound)])
        # One that gives sound may pass either scale through.
        if any(y.std(axis=0).max() > _FAINTEST and y[0].size < sound[0].size / 4 for y in answers):
            return 1 / FULL_SCALE
    raise WeightPoolError(
        "The model does not show the units of its sound; give --raw-scale 1 if it was trained on "
        f"int16 counts, or --raw-scale 1/{FULL_SCALE} if on samples from -1 to 1."
    )


def require_model_units(model: ModelInterface, x: np.ndarray, pixel_range: Sequence[float]) -> None:
    """Refuses samples that the model's first scaling, or its known pixels, clearly contradict."""
    x = spread_over(x).astype(np.float32)
    if pixel_range:
        scaled = (x - pixel_range[0]) / np.ptp(pixel_range)
    elif model.scaling and (model.scaling.offset.any() or x.ndim == 4):
        scaled = model.scaling.of(x)
    else:
        return
    spread = np.ptp(scaled.reshape(-1, scaled.shape[-1]), axis=0).max()
    if np.abs(scaled).mean() > _LOUDEST or (0 < spread < _FAINTEST and len(x) > 1):
        expected = "its first layer expects quite other values"
        if pixel_range:
            expected = "it takes pixels from {:g} to {:g}".format(*pixel_range)
        raise other_units(x, expected)


def other_units(x: np.ndarray, cause: str) -> WeightPoolError:
    remedy = ", or give --pixel-range" if x.min() >= 0 and 1 < x.max() <= 255 and x.ndim > 2 else ""
    return WeightPoolError(
        f"The data runs from {x.min():.6g} to {x.max():.6g}, which is not in the model's units: "
        f"{cause}; scale the data as it was in training{remedy}."
    )


def spread_over(x: np.ndarray) -> np.ndarray:
    """A few of the samples, from all over."""
    return x[:: len(x) // _SAMPLES + 1]
