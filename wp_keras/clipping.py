"""The layer that keeps a quantized model's saturation, in training and in a saved file."""

from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError


@keras.saving.register_keras_serializable(package="weight_pools")
class Clip(keras.layers.Layer):
    """Holds values from `low` to `high`. On the device those are the ends of an int8 tensor."""

    def __init__(self, low: float, high: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not -np.inf < low <= 0 <= high < np.inf:
            raise WeightPoolError(
                f"Layer '{self.name}' clips from {low} to {high}; give finite ends around zero."
            )
        self.low, self.high = float(low), float(high)

    def call(self, inputs: Any) -> Any:
        return keras.ops.clip(inputs, self.low, self.high)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "low": self.low, "high": self.high}
