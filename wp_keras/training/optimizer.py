"""The optimizer of `fine_tune`, which has to suit weights of any size."""

from typing import Any

import keras
import numpy as np

_USUAL_SIZE = 0.15  # root mean square of the weights that take the plain rate
_MOST_FASTER = 10.0
_MAX_GRADIENT = 1e12  # whose square is still a float


class ProportionalAdam(keras.optimizers.Adam):
    """Adam, with steps in proportion to the size that each filter or vector starts with.

    Adam moves every weight about equally far. That ruins the small filters of a pretrained
    network, while batch norm's scales are too slow to make up for what pooling changed.
    """

    def build(self, var_list: list[keras.Variable]) -> None:
        super().build(var_list)
        self._factors = tuple(_factors(each.numpy()) for each in var_list)

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        # Batch norm multiplies the gradient of a dead filter by 30, layer after layer.
        bounded = keras.ops.clip(keras.ops.nan_to_num(gradient), -_MAX_GRADIENT, _MAX_GRADIENT)
        factors = self._factors[self._get_variable_index(variable)]
        super().update_step(bounded, variable, learning_rate * factors)


def _factors(weights: np.ndarray) -> np.ndarray:
    if weights.ndim < 2:  # a bias may start at zero
        return np.clip(np.sqrt(np.mean(np.square(weights))) / _USUAL_SIZE, 1, _MOST_FASTER)
    is_depthwise = weights.ndim > 2 and weights.shape[-1] == 1
    axes = tuple(range(weights.ndim - (2 if is_depthwise else 1)))
    return np.sqrt(np.mean(np.square(weights), axes, keepdims=True)) / _USUAL_SIZE
