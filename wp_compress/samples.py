"""Which samples are fitted to and which are held out, and a converted model's outputs on them."""

import contextlib
import math
import os
import warnings
from typing import Any

import numpy as np

import wp_runtime
from wp_common.data import Data, Samples, as_data, conform, load_data
from wp_common.task import Task
from wp_compress.judge import Outputs
from wp_keras.device import task_of
from wp_keras.inference import all_outputs
from wp_keras.lowering import lower
from wp_keras.ops import Network
from wp_keras.ranges import keepers_of
from wp_keras.sampling import extreme_rows
from wp_keras.tracing import trace
from wp_keras.untrained import MAX_SAMPLES
from wp_runtime.host import has_host

_HELD_OUT = (2000, 5000)  # the most, for a large network and for a small one
_HELD_OUT_WORK = 1e11  # multiply-adds


def data_of(data: Any, network: Network) -> Data:
    shapes = {value.name: value.shape for value in network.inputs}
    outputs = [value.shape for value in network.outputs]
    if isinstance(data, str | os.PathLike):
        return load_data(data, shapes, outputs)
    data = as_data(data, shapes)
    train, test = (part and conform(part, shapes, outputs) for part in (data.train, data.test))
    return Data(train, test, data.class_names)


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
        # Of all samples: a range is no choice, and what is rare may well be held out.
        rare = extreme_rows([*samples.x, *([] if samples.y is None else [samples.y])])
        self.extremes = samples.select(rare).x

    def training(self) -> Samples:
        return self._samples.select(self._rest)


def converted_outputs(
    content: bytes, pooled: Any, samples: Samples, is_own: bool = True
) -> Outputs:
    """In the model's units. Where there is no TFLM, Keras stands in.

    `is_own` says that the model was calibrated on this data, so its scale cannot be at fault.
    """
    if not has_host():
        return all_outputs(pooled, samples.x)
    with warnings.catch_warnings(action="ignore") if is_own else contextlib.nullcontext():
        return wp_runtime.run(content, Samples(samples.x)).real_outputs


def task_for(model: Any, samples: Samples) -> Task:
    """What the model has stored, and what its outputs on these samples add to that."""
    network = lower(trace(model))
    known = task_of(keepers_of(model), network)
    if samples.y is None:
        return Task(known.meanings)
    few = samples.select(np.random.default_rng(0).permutation(len(samples))[:MAX_SAMPLES])
    return known.given(network.heads(), all_outputs(model, few.x), few.y)
