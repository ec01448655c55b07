"""The layers that stand for a recurrent one in a pooled model, after a Dense for its input."""

import math
from typing import Any

import keras
import tensorflow as tf

from wp_common import WeightPoolError
from wp_graph.recurrence.cells import BLOCKS, CURVES, GATES, Cell, CellArithmetic, next_state


@keras.saving.register_keras_serializable(package="weight_pools")
class Recurrence(keras.layers.Layer):
    """An LSTM, a GRU or a SimpleRNN without its input weights, so that those can be pooled.

    If it is `stateful`, the samples of a batch are one recording, and each goes on from the one
    before. Every call starts from a state of zeros, unless further inputs hold one.
    """

    def __init__(
        self,
        cell: Any,
        return_sequences: bool = False,
        stateful: bool = False,
        shows_cell: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.cell, self.return_sequences, self.stateful = Cell(*cell), return_sequences, stateful
        self.shows_cell = shows_cell  # it gives an LSTM's cell state
        kind, curve, gate, limit = self.cell
        if kind not in BLOCKS or curve not in CURVES or gate not in GATES or not limit >= 0:
            raise WeightPoolError(
                f"Layer '{self.name}' has the unknown cell {tuple(cell)}; upgrade weight-pools."
            )

    def build(self, input_shape: Any) -> None:
        rows = _first(input_shape)[-1]
        self.units = rows // self.cell.blocks
        self.recurrent_kernel = self.add_weight((self.units, rows), "zeros", name="kernel")
        # For any other cell a second bias would only repeat the projection's.
        self.bias = self.add_weight(
            (rows,), "zeros", name="bias", trainable=self.cell.kind == "gru"
        )

    def compute_output_shape(self, input_shape: Any) -> Any:
        *outer, rows = _first(input_shape)
        return (*outer[: 1 + self.return_sequences], rows // self.cell.blocks)

    def call(self, inputs: Any, training: bool = False) -> Any:
        if training and self.stateful:
            raise no_training()
        inputs, *starts = keras.tree.flatten(inputs)
        weights = map(keras.ops.convert_to_tensor, (self.recurrent_kernel, self.bias))
        numbers, rows = CellArithmetic(next(weights), next(weights), keras.ops), inputs.shape[2]
        x = tf.reshape(inputs, (1, -1, rows)) if self.stateful else inputs
        starts = starts or [tf.zeros_like(x[:, 0, : self.units])]
        states = tf.scan(
            lambda state, step: next_state(numbers, self.cell, step, *state),
            tf.transpose(x, (1, 0, 2)),
            (starts[0], starts[-1]),
        )[self.shows_cell]
        y = tf.reshape(tf.transpose(states, (1, 0, 2)), (-1, tf.shape(inputs)[1], self.units))
        return y if self.return_sequences else y[:, -1]

    def get_config(self) -> dict[str, Any]:
        own = {"return_sequences": self.return_sequences, "stateful": self.stateful}
        own |= {"shows_cell": True} if self.shows_cell else {}
        return {**super().get_config(), "cell": list(self.cell), **own}


def _first(shapes: Any) -> Any:
    return shapes[0] if isinstance(shapes[0], tuple | list) else shapes


@keras.saving.register_keras_serializable(package="weight_pools")
class Delay(keras.layers.Layer):
    """Each sample, after as many values of those before it in the batch as fill `shape`."""

    def __init__(self, shape: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shape = tuple(shape)

    def call(self, inputs: Any, training: bool = False) -> Any:
        if training:
            raise no_training()
        new, size = math.prod(inputs.shape[1:]), math.prod(self.shape)
        stream = tf.pad(tf.reshape(inputs, [-1]), [[size - new, 0]])
        return tf.reshape(tf.signal.frame(stream, size, new), (-1, *self.shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shape": list(self.shape)}


@keras.saving.register_keras_serializable(package="weight_pools")
class Reversal(keras.layers.Layer):
    """Turns a sequence round, for a layer that goes backwards."""

    def call(self, inputs: Any) -> Any:
        return keras.ops.flip(inputs, 1)


def no_training() -> WeightPoolError:
    return WeightPoolError(
        "The model keeps a state, and so cannot be fine-tuned; leave out --epochs and "
        "--search-bits, or in Python use wp.pool_untrained."
    )
