"""The optimizer of `fine_tune`, which has to suit weights of any size."""

from typing import Any

import keras
import numpy as np

_USUAL_SIZE = 0.15  # root mean square; few convolution kernels are larger
_SMALL_SIZE = 0.06
_MOST_FASTER = 10.0
_MAX_GRADIENT = 1e12  # whose square is still a float


class ProportionalAdam(keras.optimizers.Adam):
    """Adam with longer steps for tensors that start large.

    Adam moves every weight about equally far. At a rate that suits convolution kernels, batch
    norm's scales and a classifier's weights are too slow to make up for what pooling changed.
    """

    # For batch norm with fixed statistics, which no longer undoes a step that is too long.
    slows_small_kernels = False

    def build(self, var_list: list[keras.Variable]) -> None:
        super().build(var_list)
        sizes = np.array([np.sqrt(np.mean(np.square(each.numpy()))) for each in var_list])
        slowed = [self.slows_small_kernels and len(each.shape) > 1 for each in var_list]
        least = np.where(slowed, np.minimum(sizes / _SMALL_SIZE, 1), 1)
        self._factors = tuple(np.clip(sizes / _USUAL_SIZE, least, _MOST_FASTER).tolist())

    def update_step(self, gradient: Any, variable: Any, learning_rate: Any) -> None:
        # Batch norm multiplies the gradient of a dead filter by 30, layer after layer.
        bounded = keras.ops.clip(keras.ops.nan_to_num(gradient), -_MAX_GRADIENT, _MAX_GRADIENT)
        factor = self._factors[self._get_variable_index(variable)]
        super().update_step(bounded, variable, learning_rate * factor)
