"""Which samples are fitted to and which are held out, and a converted model's outputs on them."""

import math
from typing import Any

import numpy as np

import wp_runtime
from wp_common import WeightPoolError
from wp_common.data import Data, Samples, Shapes, conform, load_data
from wp_compress.judge import Outputs
from wp_convert.flatbuffer import read_model
from wp_keras.inference import all_outputs
from wp_keras.ops import Network
from wp_keras.untrained import MAX_SAMPLES
from wp_runtime.host import has_host

_HELD_OUT = (2000, 5000)  # the most, for a large network and for a small one
_HELD_OUT_WORK = 1e11  # multiply-adds


def data_of(data: Any, shapes: Shapes) -> Data:
    if isinstance(data, np.ndarray):
        data = Samples([data])
    if isinstance(data, tuple) and len(data) == 2:
        x, y = data
        x = [x.get(name) for name in shapes] if isinstance(x, dict) else x
        data = Samples(list(x) if isinstance(x, list | tuple) else [x], y)
    if isinstance(data, Samples):
        data = Data(data)
    if isinstance(data, Data):
        return Data(*(part and conform(part, shapes) for part in (data.train, data.test)))
    if not isinstance(data, str) and not hasattr(data, "__fspath__"):
        raise WeightPoolError(
            f"The data is a {type(data).__name__}; give a path, an array, or a pair (x, y)."
        )
    return load_data(data, shapes)


class Split:
    """Of the training samples. Only what is used is copied, so more data costs little."""

    def __init__(self, samples: Samples, network: Network, share: float, trains: bool) -> None:
        work = sum(
            math.prod(op.output.shape) * op.filters.weights[0].size
            for op in network.ops
            if op.filters
        )
        rows = np.random.default_rng(0).permutation(len(samples))
        wanted = max(math.ceil(share * len(rows)), 0 if trains else len(rows) - MAX_SAMPLES)
        count = min(wanted, int(np.clip(_HELD_OUT_WORK / max(work, 1), *_HELD_OUT)))
        self._samples, self._rest = samples, rows[count % len(rows) :]
        self.held_out = samples.select(rows[:count])
        self.fitting = samples.select(self._rest[:MAX_SAMPLES])

    def training(self) -> Samples:
        return self._samples.select(self._rest)


def converted_outputs(content: bytes, pooled: Any, samples: Samples) -> Outputs:
    """In the model's units. Where there is no TFLM, Keras stands in."""
    if not has_host():
        return all_outputs(pooled, samples.x)
    codes = wp_runtime.run(content, Samples(samples.x)).outputs
    return [
        (each.astype(np.float32) - tensor.zero_point) * tensor.scale
        for each, tensor in zip(codes, read_model(content).outputs, strict=True)
    ]
