"""The optimizer of `fine_tune`, which has to suit weights of any size."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

_USUAL_SIZE = 0.15  # root mean square of the weights that take the plain rate
_MOST_FASTER = 10.0
_MAX_GRADIENT = 1e12  # whose square is still a float


class ProportionalAdam(keras.optimizers.Adam):
    """Adam, with steps in proportion to the size that each filter or vector starts with.

    Adam moves every weight about equally far. That ruins the small filters of a pretrained
    network, while batch norm's scales are too slow to make up for what pooling changed.

    All weights take one step together. An update for each of hundreds of tensors is slow to trace.
    """

    def build(self, var_list: list[keras.Variable]) -> None:
        factors = [np.broadcast_to(_factors(each.numpy()), each.shape) for each in var_list]
        self._factors = np.concatenate([each.ravel() for each in factors], dtype=np.float32)
        self._step = keras.Variable(np.zeros_like(self._factors))
        super().build([self._step])

    def apply(self, grads: Any, trainable_variables: Any) -> None:
        if not self.built:
            self.build(trainable_variables)
        pairs = zip(grads, trainable_variables, strict=True)
        parts = [tf.zeros(each.shape) if grad is None else grad for grad, each in pairs]
        gradient = keras.ops.nan_to_num(tf.concat([tf.reshape(each, [-1]) for each in parts], 0))
        self._step.assign(tf.zeros_like(gradient))
        # Batch norm multiplies the gradient of a dead filter by 30, layer after layer.
        super().apply([tf.clip_by_value(gradient, -_MAX_GRADIENT, _MAX_GRADIENT)], [self._step])
        sizes = [math.prod(each.shape) for each in trainable_variables]
        steps = tf.split(self._step * self._factors, sizes)
        for variable, step in zip(trainable_variables, steps, strict=True):
            moved = variable.value + tf.reshape(step, variable.shape)
            variable.assign(variable.constraint(moved) if variable.constraint else moved)


def _factors(weights: np.ndarray) -> np.ndarray:
    if weights.ndim < 2:  # a bias may start at zero
        return np.clip(np.sqrt(np.mean(np.square(weights))) / _USUAL_SIZE, 1, _MOST_FASTER)
    is_depthwise = weights.ndim > 2 and weights.shape[-1] == 1
    axes = tuple(range(weights.ndim - (2 if is_depthwise else 1)))
    return np.sqrt(np.mean(np.square(weights), axes, keepdims=True)) / _USUAL_SIZE
