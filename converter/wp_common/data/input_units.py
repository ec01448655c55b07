"""The units of pixels and of sound: as the user or the model says, and never by default."""

from collections.abc import Sequence

import numpy as np

from wp_common.data.samples import ModelInterface, Samples
from wp_common.errors import WeightPoolError

PIXEL_RANGES = ((0.0, 255.0), (0.0, 1.0), (-1.0, 1.0), (-128.0, 127.0))  # the usual ones
FULL_SCALE = 32768  # of int16 sound
_SAMPLES, _VALUES = 256, 1 << 21
_FAINT = 0.01  # of values that a model has scaled, or of its answers
_LOUD = 300.0  # past what any usual scaling gives, which is pixels of 0 to 255
_FAR_BEYOND = 20  # widths of an input's range; a fault or a shock stays short of that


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
    if scaling := model.scaling:
        rescaled, normalized = [], []
        for ends in PIXEL_RANGES:
            if usual_range_near(scaling.of(np.array(ends)[:, None]).mean(axis=1), 0.01):
                rescaled.append(ends)
            scaled = scaling.of(in_pixel_range(spread_over(pixels), ends))
            if scaling.offset.any() and abs(scaled.mean()) < 1 and 0.5 < scaled.std() < 2:
                normalized.append(ends)
        if len(fitting := rescaled or normalized) == 1:
            return fitting[0]
    raise WeightPoolError(
        "The model does not show what pixels of 0 and 255 were in its training; say so with "
        "--pixel-range LOW HIGH, whose usual values are 0 255, 0 1 and -1 1."
    )


def raw_scale_shown(model: ModelInterface, sound: np.ndarray) -> float:
    """For windows of `sound` in +/-1. A model that takes counts hears next to nothing in them."""
    if model.scaling and np.allclose(model.scaling.scale * FULL_SCALE, 1, atol=0.001):
        return 1.0
    if model.input_range and usual_range_near(model.input_range) == (-1, 1):
        return 1 / FULL_SCALE
    if not model.predict:  # it is yet to be trained, so these arrays set its units
        return 1 / FULL_SCALE
    # A logarithm hears either scale, and a model that gives sound may pass either through.
    answers = () if model.is_sensor else model.predict([spread_over(sound)])
    if any(y.std(axis=0).max() > _FAINT and y[0].size < sound[0].size / 4 for y in answers):
        return 1 / FULL_SCALE
    raise WeightPoolError(
        "The model does not show the units of its sound; give --raw-scale 1 if it was trained on "
        f"int16 counts, or --raw-scale 1/{FULL_SCALE} if on samples from -1 to 1."
    )


def require_counts(x: np.ndarray, channels: int, raw_scale: Sequence[float]) -> None:
    """Refuses samples that no int16 counts give. Those at full scale may have been rounded up."""
    if len(raw_scale) not in (1, channels):
        return  # which check_raw_scale explains
    rows = x.reshape(-1, channels)
    counts = spread_over(x).reshape(-1, channels).astype(float) / raw_scale
    if (np.var(counts - np.rint(counts), axis=0) > counts.var(axis=0) / 2 + 1e-12).any():
        raise WeightPoolError(
            "At this --raw-scale a channel varies by less than one count; check the units of both."
        )
    most = np.max(np.abs([rows.min(axis=0), rows.max(axis=0)], dtype=float) / np.abs(raw_scale))
    if most > 1.01 * FULL_SCALE:
        raise WeightPoolError(
            f"At this --raw-scale the data reaches {most:,.0f} counts, which int16 cannot hold; "
            "check the units of both."
        )


def require_model_units(model: ModelInterface, x: np.ndarray, pixel_range: Sequence[float]) -> None:
    """Refuses samples that the input's known range, or its first scaling, clearly contradicts."""
    x = spread_over(x).astype(np.float32)
    is_images = x.ndim == 4
    if ends := pixel_range or model.input_range:
        low, high = ends
        is_far = np.mean(np.maximum(low - x, x - high) > _FAR_BEYOND * (high - low)) > 0.05
        is_faint = is_images and usual_range_near(ends) and 0 < np.ptp(x) < _FAINT * (high - low)
        if is_far or is_faint:
            raise other_units(x, f"its input takes {low:.6g} to {high:.6g}", ends)
    scaling = model.scaling
    if scaling and not np.allclose(scaling.scale, 1, 0.01) and (is_images or scaling.offset.any()):
        scaled = scaling.of(x).reshape(-1, x.shape[-1])
        is_faint = len(x) > 1 and 0 < np.ptp(scaled, axis=0).max() < _FAINT
        if is_faint or np.mean(np.abs(scaled) > _LOUD) > 0.05:
            raise other_units(x, "its first layer scales quite other values")


def other_units(x: np.ndarray, cause: str, ends: Sequence[float] = ()) -> WeightPoolError:
    remedy = ""
    if x.ndim > 2 and usual_range_near((x.min(), x.max())) == (0, 255):
        remedy = ", or for uint8 pixels give --pixel-range" + "".join(f" {n:.3g}" for n in ends)
    return WeightPoolError(
        f"The data runs from {x.min():.6g} to {x.max():.6g}, which is not in the model's units: "
        f"{cause}; scale the data as it was in training{remedy}."
    )


def spread_over(x: np.ndarray) -> np.ndarray:
    """A few of the samples, from all over."""
    return x[:: max(len(x) // _SAMPLES, x.size // _VALUES) + 1]
