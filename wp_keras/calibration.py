"""Brings batch norm's statistics and the activation ranges up to date with the weights."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common.glitches import without_glitches
from wp_graph.passes import calibration
from wp_keras.graphs.importing import KerasImporter
from wp_keras.graphs.state import write_calibration
from wp_keras.graphs.tracing import LayerCall, Trace, trace

_CHUNK, _MAX_VALUES = 256, 1 << 24  # samples at a time, and values of one tensor


def calibrate(
    model: keras.Model, x: Any, batch_norm: bool = True, *, extremes: Sequence[np.ndarray] = ()
) -> None:
    """Take batch norm's statistics and every activation range again, from the samples `x`.

    `WeightPoolCallback` does this by itself. Call it after changing a model by other means.
    Samples with a glitch are left out, unless you choose the `extremes` yourself. Those are further
    samples, which count only for the ranges.
    """
    traced = trace(model)
    pairs = zip(keras.tree.flatten(x), traced.inputs, strict=True)
    inputs = [np.asarray(array).reshape(-1, *value.shape) for array, value in pairs]
    if not len(extremes):
        inputs = without_glitches(inputs)
    if batch_norm:
        _take_statistics(traced, inputs)
    graph = KerasImporter(traced).graph
    calibration.calibrate(graph, inputs, keras.tree.flatten(list(extremes)))
    write_calibration(model, graph)


def _take_statistics(traced: Trace, inputs: list[np.ndarray]) -> None:
    """Replace the moving averages, which lag behind weights that jump from entry to entry."""
    moments: dict[Any, list[Any]] = defaultdict(list)

    def learns(call: LayerCall) -> bool:
        is_norm = isinstance(call.layer, keras.layers.BatchNormalization)
        return is_norm and call.layer.trainable and not call.frozen_statistics

    def apply(call: LayerCall, x: Any) -> tf.Tensor:
        layer = call.layer
        if not learns(call):
            return call.infer(x)
        x = tf.cast(x, tf.float32)
        rows = tf.reshape(x, (-1, x.shape[-1]))
        mean, variance = tf.nn.moments(rows, [0])
        moments[layer].append((mean, variance))
        return tf.nn.batch_normalization(x, mean, variance, layer.beta, layer.gamma, layer.epsilon)

    if not any(map(learns, traced.calls)) or len(inputs[0]) < 2:
        return
    order = np.random.default_rng(0).permutation(len(inputs[0]))  # the data may be sorted
    largest = max(int(np.prod(call.output.shape)) for call in traced.calls)
    chunk = int(np.clip(_MAX_VALUES // largest, 8, _CHUNK))
    for rows in np.array_split(order, -(-len(inputs[0]) // chunk)):
        traced.run([tf.cast(x[rows], tf.float32) for x in inputs], apply)
    for layer, seen in moments.items():
        means, variances = np.array(seen).transpose(1, 0, 2)
        layer.moving_mean.assign(means.mean(axis=0))
        layer.moving_variance.assign(variances.mean(axis=0))
