"""Layers for the ops of the graph that Keras has none for."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_graph.formulas import evaluate


@tf.custom_gradient
def _with_finite_gradient(x: tf.Tensor) -> Any:
    """A root is infinitely steep at zero, where a ReLU leaves many values."""
    return tf.identity(x), lambda slope: tf.where(tf.math.is_finite(slope), slope, 0.0)


@keras.saving.register_keras_serializable(package="weight_pools")
class Curve(keras.layers.Layer):
    """A function of one value, such as "sqrt(x)". On the device it is a table."""

    def __init__(self, formula: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.formula = formula
        try:
            with np.errstate(all="ignore"):
                evaluate(formula, np.ones(1))
        except (SyntaxError, ValueError, TypeError, ArithmeticError, RecursionError) as error:
            raise WeightPoolError(
                f"Layer '{self.name}' has an unknown formula ({first_line(error)}); upgrade "
                "weight-pools."
            ) from error

    def call(self, inputs: Any) -> Any:
        return evaluate(self.formula, _with_finite_gradient(inputs), keras.ops)

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> Any:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "formula": self.formula}


@keras.saving.register_keras_serializable(package="weight_pools")
class Slice(keras.layers.Layer):
    """Takes a start, a stop and a step for each axis but the batch's."""

    def __init__(self, spans: Sequence[Sequence[int]], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.spans = tuple(range(*span) for span in spans)

    def call(self, inputs: Any) -> Any:
        return inputs[:, *(slice(span.start, span.stop, span.step) for span in self.spans)]

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> Any:
        return input_shape[0], *map(len, self.spans)

    def get_config(self) -> dict[str, Any]:
        spans = [[span.start, span.stop, span.step] for span in self.spans]
        return {**super().get_config(), "spans": spans}
