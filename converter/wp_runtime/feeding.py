"""Brings samples to the int8 of a model's input."""

import numpy as np

from wp_common.data.samples import Samples
from wp_common.errors import warn
from wp_common.streams import windows
from wp_graph.audio.front_end import pcm_of
from wp_graph.graph import Graph, Tensor


def quantize(x: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Float units -> int8, with a warning if the data is on another scale than the model's."""
    if not tensor.front_end:
        _warn_if_off_scale(x, tensor)
    return tensor.quantized(x)


def inputs_of(samples: Samples, graph: Graph) -> list[np.ndarray]:
    """A stream's windows overlap, so the features of each frame are worked out only once."""
    x, front = graph.inputs[0], graph.front_end
    if not (front and graph.hop and samples.whole is not None):
        return [quantize(*pair) for pair in zip(samples.x, graph.inputs, strict=True)]
    used = front.samples + (len(samples) - 1) * graph.hop * front.settings.step
    frames = x.quantized(samples.whole[None, :used])[0]
    return [windows(frames, x.shape[1], graph.hop)[: len(samples)]]


def pcm_windows(x: np.ndarray, recording: np.ndarray | None, graph: Graph) -> np.ndarray:
    """What a library with a front end takes: [window, sample], or [window, push, sample]."""
    front = graph.front_end
    if not (front and graph.hop):
        return pcm_of(x)
    step = front.settings.step
    pushes = front.shape[1] - 1 + -(-front.settings.frame // step)  # until the last frame is whole
    if recording is None:
        return np.pad(pcm_of(x), ((0, 0), (0, step)))[:, : pushes * step].reshape(-1, pushes, step)
    padded = np.pad(pcm_of(recording.ravel()), (0, step + -recording.size % step))
    return windows(padded.reshape(-1, step), pushes, graph.hop)[: len(x)]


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
