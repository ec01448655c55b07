"""The windows that a model sees of a stream. A frame is one step of the input's first axis."""

import math
from numbers import Integral

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wp_common.errors import WeightPoolError
from wp_common.layouts import squeezed

MAX_HOP = 1 << 24


def check_hop(hop: int | None) -> None:
    if hop is None:
        return
    if isinstance(hop, bool) or not isinstance(hop, Integral) or not 1 <= hop <= MAX_HOP:
        raise WeightPoolError(
            f"hop is {hop!r}; give a whole number of frames, from 1 to {MAX_HOP:,}."
        )


def check_frame_rate(frame_rate: float | None) -> None:
    if frame_rate is not None and not 0 < frame_rate < np.inf:
        raise WeightPoolError(f"The frame rate is {frame_rate}; give the frames in a second.")


def windows(frames: np.ndarray, length: int, hop: int) -> np.ndarray:
    """A view, as [window, frame, ...]. Frames after the last whole window are left out."""
    if len(frames) < length:
        raise WeightPoolError(
            f"The recording has {len(frames):,} frames, and a window takes {length:,}; give a "
            "longer one."
        )
    return np.moveaxis(sliding_window_view(frames, length, axis=0)[::hop], -1, 1)


def in_windows(
    x: np.ndarray, y: np.ndarray | None, shape: tuple[int, ...], hop: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Cuts `x` up if it is one recording. A window takes the label of its last frame."""
    length, *frame = shape
    own, window, wanted = map(squeezed, (x.shape, shape, frame))
    if window in (own, squeezed(x.shape[1:])) or own[1:] != wanted or not own:
        return x, y
    frames = x.reshape(x.size // math.prod(frame), *frame)
    if y is not None and len(frames) in np.shape(y)[:2]:
        y = np.reshape(y, (len(frames), -1))[length - 1 :: hop]
    return windows(frames, length, hop), y
