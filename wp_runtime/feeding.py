"""Brings samples to the int8 of a model's input."""

import numpy as np

from wp_common.errors import warn
from wp_graph.graph import Tensor


def quantize(x: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Float units -> int8, with a warning if the data is on another scale than the model's."""
    _warn_if_off_scale(x, tensor)
    return tensor.quantized(x)


def _warn_if_off_scale(x: np.ndarray, tensor: Tensor) -> None:
    count, run = (len(tensor.edge.scales), tensor.edge.run) if tensor.edge else (1, 1)
    bounds = tensor.dequantized(np.repeat([[-128], [127]], count * run, axis=1))[:, ::run]
    columns = x.reshape(-1, count, run)
    seen = columns.min(axis=(0, 2)).tolist(), columns.max(axis=(0, 2)).tolist()
    for channel, (low, high, least, most) in enumerate(
        zip(*np.sort(bounds, 0), *seen, strict=True)
    ):
        width = high - low
        if tensor.edge and tensor.zero_point == -128:  # the edge took in a ReLU, and clips for it
            least, most = (max(least, low), most) if bounds[0, channel] == low else (least, high)
        is_narrow = not tensor.edge and least < most and max(-least, most) < width / 50
        if least < low - width / 2 or most > high + width / 2 or is_narrow:
            where = f" in channel {channel}" * (count > 1)
            remedy = "scale the data as it was in training"
            warn(
                f"The data runs from {least:.6g} to {most:.6g}{where}, but input '{tensor.name}' "
                f"was calibrated on {low:.6g} to {high:.6g}; {remedy}"
                f"{', or give --pixel-range' * (x.dtype == np.uint8)}."
            )
            return
