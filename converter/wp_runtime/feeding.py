"""Brings samples to the int8 of a model's input."""

import numpy as np

from wp_common.data.samples import Samples
from wp_common.errors import warn
from wp_common.streams import windows
from wp_graph.graph import Graph, Tensor

_MUCH_CLIPPED = 0.01
_CHUNK_VALUES = 1 << 20


def inputs_of(samples: Samples, graph: Graph, hop: int | None) -> list[np.ndarray]:
    """A recording's windows overlap, so each frame is quantized once, and they are views."""
    x, front = graph.inputs[0], graph.front_end
    period = x.edge.period if x.edge else 1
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
    """Of the input values, as net_count_clipped counts them."""
    if graph.front_end:
        return None
    # Windows that overlap hold the same values many times.
    step = 1 if samples.whole is None else max(samples.x[0].size // samples.whole.size, 1)
    pairs = zip(samples.x, graph.inputs, strict=True)
    shares = [_clipped_share(x[::step], tensor) for x, tensor in pairs]
    share = float(np.average(shares, weights=[tensor.size for tensor in graph.inputs]))
    if share > _MUCH_CLIPPED:
        warn(
            f"{share:.1%} of the values are clipped, as they lie beyond the range that the model "
            "was calibrated on; check their units, or convert it with samples like these."
        )
    return share


def _clipped_share(x: np.ndarray, tensor: Tensor) -> float:
    count = 0
    for chunk in np.array_split(x, min(x.size // _CHUNK_VALUES + 1, len(x))):
        steps = (tensor.edge.to_graph(chunk) if tensor.edge else chunk) / tensor.scale
        if tensor.edge and tensor.zero_point == -128:  # the edge took in a ReLU, and clips for it
            steps = np.maximum(steps, 0)
        count += int(np.sum(np.abs(steps + tensor.zero_point + 0.5) > 128.5))
    return count / x.size


def pcm_windows(x: np.ndarray, recording: np.ndarray | None, graph: Graph) -> np.ndarray:
    """What a library with a front end takes: [window, sample], or [window, push, sample]."""
    front = graph.front_end
    assert front
    if not graph.hop:
        return front.counts(x)
    step = front.settings.step * front.channels
    # Until the last frame is whole.
    pushes = front.shape[1] - 1 + -(-front.settings.frame // front.settings.step)
    if recording is None:
        padded = np.pad(front.counts(x).reshape(len(x), -1), ((0, 0), (0, step)))
        return padded[:, : pushes * step].reshape(-1, pushes, step)
    padded = np.pad(front.counts(recording).ravel(), (0, step + -recording.size % step))
    return windows(padded.reshape(-1, step), pushes, graph.hop)[: len(x)]
