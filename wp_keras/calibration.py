"""Brings batch norm's statistics and the activation ranges up to date with the weights."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_keras.lowering import lower
from wp_keras.ops import FIXED_RANGES, GRID_KEEPING, Network, Op, evaluate
from wp_keras.quantizers import Grid, Range, search_levels, search_range
from wp_keras.ranges import MAX_TENSORS, channel_key, keepers_of
from wp_keras.sampling import extreme_rows
from wp_keras.tracing import Call, Trace, Value, trace
from wp_keras.wrapper import WeightPool

_RANGE_SAMPLES = 512
_CHUNK = 256
_MAX_VALUES = 1 << 24  # of one tensor at a time, which bounds the memory used
_SOFTMAX_REACH = 7.0  # a logit this far below the top has a probability under 1/1000


def calibrate(
    model: keras.Model, x: Any, batch_norm: bool = True, *, extremes: Sequence[np.ndarray] = ()
) -> None:
    """Take batch norm's statistics and every activation range again, from the samples `x`.

    `WeightPoolCallback` does this by itself. Call it after changing a model by other means.
    `extremes` are further samples, which count only for the ranges.
    """
    traced = trace(model)

    def shaped(arrays: Any) -> list[np.ndarray]:
        pairs = zip(keras.tree.flatten(arrays), traced.inputs, strict=True)
        return [np.asarray(array).reshape(-1, *value.shape) for array, value in pairs]

    inputs = shaped(x)
    order = np.random.default_rng(0).permutation(len(inputs[0]))  # the data may be sorted
    fitting = max(8, _MAX_VALUES // max(int(np.prod(call.output.shape)) for call in traced.calls))
    if batch_norm:
        _take_statistics(traced, inputs, order, min(_CHUNK, fitting))
    if not len(extremes):
        rows = extreme_rows(inputs)
        extremes = [array[rows] for array in inputs]
    most = min(_RANGE_SAMPLES, fitting)
    rare = [array[: most // 2] for array in shaped(extremes)]
    fair = order[: most - len(rare[0])]
    chosen = [np.concatenate([a[fair], b]) for a, b in zip(inputs, rare, strict=True)]
    ranges = _find_ranges(lower(traced), [tf.cast(array, tf.float32) for array in chosen])
    for keeper in keepers_of(model):
        keeper.store_ranges(ranges)


def _take_statistics(
    traced: Trace, inputs: list[np.ndarray], order: np.ndarray, chunk: int
) -> None:
    """Replace the moving averages, which lag behind weights that jump from entry to entry."""
    moments: dict[Any, list[Any]] = defaultdict(list)

    def learns(call: Call) -> bool:
        is_norm = isinstance(call.layer, keras.layers.BatchNormalization)
        return is_norm and call.layer.trainable and not call.frozen_statistics

    def apply(call: Call, x: Any) -> tf.Tensor:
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
    for rows in np.array_split(order, -(-len(inputs[0]) // chunk)):
        traced.run([tf.cast(x[rows], tf.float32) for x in inputs], apply)
    for layer, seen in moments.items():
        means, variances = np.array(seen).transpose(1, 0, 2)
        layer.moving_mean.assign(means.mean(axis=0))
        layer.moving_variance.assign(variances.mean(axis=0))


def _find_ranges(network: Network, inputs: list[tf.Tensor]) -> dict[str, Range]:
    tensors = dict(zip(network.inputs, inputs, strict=True))
    ranges = {value: _extremes(value.name, x.numpy()) for value, x in tensors.items()}
    last_use = {value: op for op in network.ops for value in op.inputs}
    widest: dict[WeightPool, float] = {}
    last_steps = [network.last_step(value) for value in network.outputs]
    by_channel: list[dict[str, Range]] = []
    for op in network.ops:
        given = [tensors[value] for value in op.inputs]
        if op.filters and (wrapper := op.filters.wrapper):
            grid = Grid.covering(*ranges[op.inputs[0]])
            if grid.scale > widest.get(wrapper, 0):  # a layer called twice trains on one grid
                widest[wrapper] = grid.scale
                wrapper.set_input_grid(grid, search_levels(given[0].numpy(), grid))
            given = [wrapper.quantize(given[0])]
        tensors[op.output] = evaluate(op, given)
        ranges[op.output] = _output_range(network, op, tensors[op.output].numpy(), ranges)
        if op in last_steps and op.filters:
            rows = tensors[op.output].numpy().reshape(-1, op.output.shape[-1])
            bounds = enumerate(
                zip(rows.min(axis=0).tolist(), rows.max(axis=0).tolist(), strict=True)
            )
            by_channel.append({channel_key(op.output.name, c): each for c, each in bounds})
        for value in set(op.inputs):
            if last_use[value] is op:
                del tensors[value]
    found = {network.range_key(value): bounds for value, bounds in ranges.items()}
    for each in sorted(by_channel, key=len):  # for the edges, as far as there is room
        if len(found) + len(each) <= MAX_TENSORS:
            found |= each
    return found


def _output_range(network: Network, op: Op, values: np.ndarray, known: dict[Value, Range]) -> Range:
    low, high = _extremes(op.layer, values)
    if op.kind in GRID_KEEPING:
        return known[op.inputs[0]]
    if op.kind in FIXED_RANGES:
        return FIXED_RANGES[op.kind]
    if op.kind == "rescale":
        low, high = known[op.inputs[0]]
        return low * op.options["factor"], high * op.options["factor"]
    if op in map(network.last_step, network.outputs):  # the extremes are the very answers
        return low, high
    if [reader.kind for reader in network.readers(op.output)] == ["softmax"]:
        return max(low, float(values.max(axis=-1).min()) - _SOFTMAX_REACH), high
    return search_range(values)


def _extremes(name: str, values: np.ndarray) -> Range:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise WeightPoolError(
            f"'{name}' gives NaN or infinity; check the data, or train at a lower rate."
        )
    return low, high
