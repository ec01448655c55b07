"""Calls a model on flat lists of arrays, whatever the structure of its inputs and outputs."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_keras.graphs.tracing import symbolic_inputs

_BATCH = 128


def on_lists(model: keras.Model) -> Callable[..., list[Any]]:
    structure = symbolic_inputs(model)

    def run(inputs: Sequence[Any], training: bool | None = False) -> list[Any]:
        options = {} if training is None else {"training": training}
        packed = keras.tree.pack_sequence_as(structure, keras.tree.flatten(inputs))
        return keras.tree.flatten(model(packed, **options))

    return run


def all_outputs(model: keras.Model, x: Any) -> list[np.ndarray]:
    """Eagerly, unlike `predict`, which would not notice a change of activation bits."""
    return _in_batches(on_lists(model), keras.tree.flatten(x))


def keras2_outputs(model: Any, x: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Of a functional model of `tf_keras`, which takes a flat list for inputs of any structure."""
    return _in_batches(lambda batch: tf.nest.flatten(model(batch, training=False)), x)


def _in_batches(run: Callable[..., list[Any]], inputs: Sequence[Any]) -> list[np.ndarray]:
    batches = (
        [np.asarray(array[first : first + _BATCH], np.float32) for array in inputs]
        for first in range(0, len(inputs[0]), _BATCH)
    )
    return [
        np.concatenate(column, dtype=np.float32) for column in zip(*map(run, batches), strict=True)
    ]
