"""The work beside the network: its int8 input from int16 samples or floats, and a score's sum."""

import math
from collections import Counter

from wp_convert.schedule.buffers import aligned
from wp_convert.schedule.chains import ALIGNMENT
from wp_graph.audio.front_end import FrontEnd, tables_of
from wp_graph.graph import Graph, Tensor

_CALLS_BYTES, _COUNT_SCALE_BYTES, _FEATURE_SCALE_BYTES = 250, 16, 16  # of flash
_CHANNEL_BYTES = 64  # of a wp::FrontEnd
_FEW_VALUES = 4  # as in net.cc


def takes_raw(graph: Graph) -> bool:
    return bool(graph.input_record.raw_scale or graph.front_end)


def raw_arena_bytes(graph: Graph, is_stream: bool) -> int:
    """The least arena in which the front end can work, before the network runs."""
    if not graph.front_end:
        return 0
    features = 0 if is_stream else aligned(graph.inputs[0].size, 4)
    return aligned(features + graph.front_end.scratch_bytes, ALIGNMENT)


def raw_state_bytes(graph: Graph, frame_size: int) -> int:
    """Of a stream's RawState, which ends its state."""
    samples = front.settings.frame * front.channels if (front := graph.front_end) else 0
    return aligned(4 + 2 * samples + frame_size, ALIGNMENT) * takes_raw(graph)


def raw_flash_bytes(graph: Graph) -> int:
    """Of the tables and the calls, without the front end's kernel."""
    if front := graph.front_end:
        tables = sum(getattr(each, "nbytes", 0) for each in tables_of(front.settings))
        tables += _FEATURE_SCALE_BYTES * len(front.scales) + _CHANNEL_BYTES * (front.channels - 1)
        return _CALLS_BYTES + tables
    entries = math.lcm(len(graph.input_record.raw_scale), _period(graph.inputs[0]))
    return (_CALLS_BYTES + _COUNT_SCALE_BYTES * entries) * takes_raw(graph)


def frame_events(front: FrontEnd) -> Counter[str]:
    settings, edges = front.settings, tables_of(front.settings).band_edges
    points = settings.fft_size // 2
    events = {
        "audio_sample": settings.frame,
        "audio_power" if settings.power else "audio_magnitude": points,
        "audio_butterfly": points // 4 * ((points.bit_length() - 1) // 2),
        "audio_bin": int(edges[-1] - edges[0]),
        "audio_band": settings.mels,
        "audio_cosine": settings.mels * (settings.mfcc or 0),
    }
    return Counter({name: front.channels * count for name, count in events.items()})


def count_events(values: int) -> Counter[str]:
    return Counter(quantized_count=values)


def float_events(x: Tensor) -> Counter[str]:
    """A value that is left to float arithmetic takes about as long as setting up a channel."""
    if x.size < _FEW_VALUES * _period(x):
        return Counter(float_channel=x.size)
    return Counter(quantized_float=x.size, float_channel=_period(x))


def score_events(y: Tensor) -> Counter[str]:
    return Counter(score=1, summed=y.size, score_root=int(bool(y.score and y.score.is_root)))


def _period(x: Tensor) -> int:
    return x.edge.period if x.edge else 1
