"""Runs what makes a network's int8 input, or its anomaly score, by itself, on bare cores."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Listing
from wp_common.anomalies import Score
from wp_common.input_record import InputRecord
from wp_convert.emit.cpp import render
from wp_convert.emit.raw import front_end_source, raw_source
from wp_convert.lower import inputs
from wp_convert.targets import F207, Board, Core
from wp_graph.audio.front_end import FrontEnd, pcm_of
from wp_graph.audio.settings import AudioSettings
from wp_graph.graph import Graph, Tensor

_CASES = 16


class InputCase(NamedTuple):
    """For fit_costs, with the methods of its Case."""

    counted: Counter[str]
    listing: Listing
    board: Board = F207

    def events(self, core: Core = F207.core) -> Counter[str]:
        return self.counted

    def program(self, rng: np.random.Generator) -> Listing:
        return self.listing


def of_frames(front: FrontEnd, scale: float, zero_point: int, frames: np.ndarray) -> Listing:
    """`frames` are [frame, sample] or [frame, sample, channel], of int16."""
    size, constants = len(front.scales), front_end_source(front, scale, zero_point)
    body = (
        f"for (int i = 0; i < {len(frames)}; ++i) "
        f"quantize_raw(values + i * {frames[0].size}, {size}, codes + i * {size}, scratch);"
    )
    return _listing(constants, body, frames, len(frames) * size, front.scratch_bytes)


def _listing(constants: str, body: str, values: np.ndarray, size: int, scratch: int = 0) -> Listing:
    """The scratch ends at the harness's guard."""
    source = (
        f"{constants}{'int16_t' if values.dtype == np.int16 else 'float'} values[{values.size}];\n"
        f"int8_t codes[{size}];\nint32_t scratch[({scratch} + GUARD_BYTES) / 4];\n"
        f"int8_t* const guard = reinterpret_cast<int8_t*>(scratch) + {scratch};\n"
        "int8_t* input(int) { return reinterpret_cast<int8_t*>(values); }\n"
        "int8_t* output(int) { return codes; }\n"
        f"void invoke(void (*observer)(void*, int)) {{\n{body}\nobserver(nullptr, 0);\n}}\n"
    )
    return Listing(source, [np.ascontiguousarray(values)], [size])


def input_cases() -> Iterator[InputCase]:
    rng = np.random.default_rng(0)
    for number in range(_CASES):
        frame, mels = int(rng.integers(100, 1025)), int(rng.integers(10, 64))
        bands = mels, 20, float(rng.uniform(2000, 8000)), None if number % 3 else mels // 2
        settings = AudioSettings(16000, frame, frame, *bands, "hann", 0, number % 2 == 0, 1e-6)
        front, frames = FrontEnd.of(settings, frame), pcm_of(rng.normal(0, 0.1, (1, frame)))
        yield InputCase(inputs.frame_events(front), of_frames(front, 0.1, 0, frames))
    for channels, size in ((1, 600), (3, 60), (6, 714), (30, 240)):
        x = Tensor("", (1, size // channels, channels), "int8", (0.03,), (0,))
        graph = Graph([x], [], [], input_record=InputRecord(raw_scale=(0.001,) * channels))
        counts = rng.normal(0, 1000, size).astype(np.int16)
        body = f"quantize_raw(values, {size}, codes);"
        yield InputCase(inputs.count_events(size), _listing(raw_source(graph), body, counts, size))
        body = (
            f"for (int i = 0; i < {channels}; ++i) wp::quantize_floats(wp::FloatScale(values[i], "
            f"values[i] * 1e-4f + 0.03f, 0), values, i, {channels}, {size}, codes, "
            "[](int) { return true; });"
        )
        values = np.append(1.1, rng.normal(size=size - 1)).astype(np.float32)
        events = Counter(quantized_float=size, float_channel=channels)
        yield InputCase(events, _listing("", body, values, size))
    for number, size in enumerate((4, 6, 4, 8, 6, 8)):  # few, as the sum is priced like a mean's
        y = Tensor("", (1, size), "int8", (0.03,), (1,))
        y.score = Score(2, 1 / size, is_root=number % 3 == 2, noise=size // 6)
        source = render("parts/score.jinja", graph=Graph([], [], [y]))
        body = "const float score = anomaly_score(input(0)); __builtin_memcpy(codes, &score, 4);"
        misses = rng.normal(0, 1000, size // 2).astype(np.int16)
        yield InputCase(inputs.score_events(y), _listing(source, body, misses, 4))
