"""Moves a graph's ranges, task and solved weights into a Keras model, and back out of one."""

from collections import Counter
from collections.abc import Mapping

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.input_record import InputRecord
from wp_graph.graph import Graph, Tensor
from wp_graph.inputs import update_record
from wp_graph.meanings import suits
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.solver import SolvedLayer
from wp_keras.graphs.tracing import layers_of
from wp_keras.ranges import RangeKeeper, keepers_of
from wp_keras.wrapper import WeightPool

# Saved models know their tensors by name, so these words are part of the format. For any other
# kind of op the word is its own name, in lower case.
_WORDS = {
    **dict.fromkeys(("AFFINE", "DEPTHWISE_CONV_2D"), "depthwise"),
    **{"CONV_2D": "conv", "RELU": "clamp", "MUL": "multiply", "SUB": "subtract"},
    **{"LOGISTIC": "sigmoid", "HARD_SWISH": "hard_silu", "L2_NORMALIZATION": "unit_length"},
}


def name_tensors(graph: Graph) -> None:
    """Tells apart those of a layer that has become several ops."""
    counts: Counter[str] = Counter()
    for op in graph.operators:
        counts[name := op.output.name] += 1
        if counts[name] > 1:
            op.output.name += f"/{_WORDS.get(op.kind, op.kind.lower())}{counts[name]}"


def _keys(graph: Graph) -> dict[Tensor, str]:
    """Inputs go by position, as Keras names a Sequential's implicit one anew each time."""
    inputs = {tensor: f"input {number}" for number, tensor in enumerate(graph.inputs)}
    return inputs | {op.output: op.output.name for op in graph.operators}


def read_state(keeper: RangeKeeper, graph: Graph) -> None:
    stored = keeper.range_finder()
    for tensor, key in _keys(graph).items():
        tensor.range = whole = stored(key)
        tensor.inner_range = stored(f"{key} inside")
        if whole and stored(f"{key}[0]"):
            ranges = [whole]
            for channel in range(tensor.shape[-1]):
                ranges.append(stored(f"{key}[{channel}]") or ranges[-1])
            tensor.channel_ranges = tuple(ranges[1:])
    # The task is no longer true if the layers have since become part of another model.
    task = keeper.task
    if task and len(task.meanings) == len(graph.outputs) and suits(graph, task.channels_first):
        graph.task = task
    try:
        update_record(graph, keeper.input_record)
    except WeightPoolError:  # likewise
        graph.input_record = InputRecord()
    graph.findings = tuple(keeper.findings)


def write_calibration(model: keras.Model, graph: Graph) -> None:
    keys = _keys(graph)
    ranges = {key: tensor.range for tensor, key in keys.items() if tensor.range}
    ranges |= {f"{key} inside": t.inner_range for t, key in keys.items() if t.inner_range}
    for tensor, key in keys.items():
        ranges |= {f"{key}[{c}]": each for c, each in tensor.channel_range_changes.items()}
    for keeper in keepers_of(model):
        keeper.store_ranges(ranges)
    wrappers = layers_of(model)
    for op in graph.operators:
        if op.pooling:
            wrappers[op.layer].input_scale.assign(op.pooling.input_scale)
            wrappers[op.layer].levels.assign(np.array(op.pooling.levels, np.float32))


def write_weights(
    layers: Mapping[str, keras.layers.Layer], solved: Mapping[str, SolvedLayer], pool: SharedPool
) -> None:
    for name, found in solved.items():
        layer = layers[name]
        if isinstance(layer, WeightPool) and found.indices is not None:
            layer.hold(found.weights.T, found.indices, pool.vectors, pool.step)
            layer = layer.layer
        else:
            layer.kernel.assign(found.weights.T.reshape(layer.kernel.shape))
        if layer.use_bias:
            layer.bias.assign_add(found.bias_change.astype(np.float32))
