"""Brings samples to the int8 of a model's input."""

import numpy as np

from wp_common.data.input_units import other_units, spread_over, usual_range_near
from wp_common.data.samples import Samples
from wp_common.errors import warn
from wp_common.streams import windows
from wp_graph.audio.front_end import pcm_of
from wp_graph.graph import Graph, Tensor

_MUCH_CLIPPED = 0.01
_FAR_BEYOND = 20  # widths of the range; a fault or a shock stays short of that
_CHUNK_VALUES = 1 << 20


def inputs_of(samples: Samples, graph: Graph, hop: int | None) -> list[np.ndarray]:
    """A recording's windows overlap, so each frame is quantized once, and they are views."""
    x, front = graph.inputs[0], graph.front_end
    period = len(x.edge.scales) * x.edge.run if x.edge else 1
    if samples.whole is None or not hop or (x.size // x.frames) % period:
        return [t.quantized(values) for t, values in zip(graph.inputs, samples.x, strict=True)]
    if front:
        used = front.samples + (len(samples) - 1) * hop * front.settings.step
        frames = x.quantized(samples.whole[None, :used])[0]
    else:
        used = x.frames + (len(samples) - 1) * hop
        frames = x.quantized(samples.whole.reshape(-1, *x.sample_shape[1:])[:used])
    return [windows(frames, x.frames, hop)[: len(samples)]]


def clipped_share(samples: Samples, graph: Graph) -> float | None:
    """Of the input values, as net_count_clipped counts them. Data in other units is refused."""
    if graph.front_end:
        return None
    # Windows that overlap hold the same values many times.
    step = 1 if samples.whole is None else max(samples.x[0].size // samples.whole.size, 1)
    pairs = zip(samples.x, graph.inputs, strict=True)
    shares = [_clipped_share(x[::step], tensor) for x, tensor in pairs]
    return float(np.average(shares, weights=[tensor.size for tensor in graph.inputs]))


def _clipped_share(x: np.ndarray, tensor: Tensor) -> float:
    beyond = far = 0
    step = max(_CHUNK_VALUES // tensor.size, 1)
    for first in range(0, len(x), step):
        values = x[first : first + step].astype(np.float32)
        codes = (tensor.edge.to_graph(values) if tensor.edge else values) / tensor.scale
        distance = np.abs(codes + tensor.zero_point + 0.5)
        if tensor.edge and tensor.zero_point == -128:  # the edge took in a ReLU, and clips for it
            distance[codes < 0] = 0
        beyond += int(np.sum(distance > 128.5))
        far += int(np.sum(distance > _FAR_BEYOND * 256))
    ends = tensor.dequantized(np.repeat([[-128], [127]], tensor.size, axis=1))
    low, high = float(ends.min()), float(ends.max())
    calibrated = f"input '{tensor.name}' was calibrated on {low:.6g} to {high:.6g}"
    some = spread_over(x)
    loudest = np.abs(some.astype(float)).max()
    is_faint = not tensor.edge and some.min() < some.max() and loudest < (high - low) / 50
    if far > 0.05 * x.size or (is_faint and x.ndim == 4 and usual_range_near((low, high))):
        raise other_units(some, calibrated)
    if beyond > _MUCH_CLIPPED * x.size:
        warn(
            f"{beyond / x.size:.1%} of the values are clipped, as {calibrated}; convert the model "
            "with samples like these."
        )
    elif is_faint:
        warn(f"The data is no larger than {loudest:.3g}, but {calibrated}; check its units.")
    return beyond / x.size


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
