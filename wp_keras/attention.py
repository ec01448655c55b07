"""The layers that stand for attention in a pooled model, between Dense layers that are pooled."""

from typing import Any

import keras
import numpy as np
from keras import layers, ops

from wp_graph.graph import refusal


@keras.saving.register_keras_serializable(package="weight_pools")
class DotProductAttention(layers.Layer):
    """It takes queries, keys and values, each as [batch, token, head and depth]."""

    def __init__(self, heads: int, scale: float, dropout: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.heads, self.scale, self.dropout = heads, scale, layers.Dropout(dropout)

    def call(self, inputs: Any, training: bool = False) -> Any:
        shapes = ((-1, x.shape[1], self.heads, x.shape[2] // self.heads) for x in inputs)
        queries, keys, values = map(ops.reshape, inputs, shapes)
        weights = ops.softmax(ops.einsum("bqhd,bkhd->bhqk", queries * self.scale, keys))
        y = ops.einsum("bhqk,bkhd->bqhd", self.dropout(weights, training=training), values)
        return ops.reshape(y, (-1, y.shape[1], inputs[2].shape[2]))

    def compute_output_shape(self, input_shape: Any) -> Any:
        return *input_shape[0][:2], input_shape[2][2]

    def get_config(self) -> dict[str, Any]:
        own = {"heads": self.heads, "scale": self.scale, "dropout": self.dropout.rate}
        return super().get_config() | own


@keras.saving.register_keras_serializable(package="weight_pools")
class MatrixProduct(layers.Layer):
    """For attention that is written out in `keras.ops`."""

    def call(self, inputs: Any) -> Any:
        return ops.matmul(*inputs)

    def compute_output_shape(self, input_shape: Any) -> Any:
        return *input_shape[0][:-1], input_shape[1][-1]


def as_projections_and_attention(node: Any, inputs: list[Any]) -> Any:
    """What a call of a MultiHeadAttention makes of `inputs`, which stand for its own."""
    layer, tensors = node.operation, dict(zip(map(id, node.input_tensors), inputs, strict=True))
    arguments, options = node.arguments.fill_in(tensors)
    given = dict(zip(("query", "value", "key"), arguments, strict=False)) | options
    others = [v for k, v in given.items() if k not in ("query", "value", "key", "training")]
    if arguments[3:] or any(each is not None and each is not False for each in others):
        raise refusal(layer.name, "it has a mask, or gives its scores; leave that out")
    if len(layer._attention_axes) != len(given["query"].shape) - 2:
        raise refusal(layer.name, "it attends along only some axes; leave attention_axes out")

    def dense(role: str, x: Any) -> Any:
        weights = getattr(layer, f"_{role}_dense").get_weights()
        kernel, name = weights[0].reshape(x.shape[-1], -1), f"{layer.name}_{role}_projection"
        own = layers.Dense(kernel.shape[1], None, len(weights) > 1, "zeros", name=name)
        y, own.trainable = own(x), layer.trainable
        own.set_weights([kernel, *map(np.ravel, weights[1:])])
        return y

    def shaped(x: Any, shape: tuple[int, ...], role: str) -> Any:
        is_right = len(x.shape) == len(shape) + 1 and x.shape[-1] == shape[-1]
        return x if is_right else layers.Reshape(shape, name=f"{layer.name}_{role}_tokens")(x)

    given["key"] = given["value"] if given.get("key") is None else given["key"]
    projected = [
        dense(role, shaped(given[role], (-1, given[role].shape[-1]), role))
        for role in ("query", "key", "value")
    ]
    rest = DotProductAttention(layer.num_heads, layer.key_dim**-0.5, layer.dropout, name=layer.name)
    shape = layer.compute_output_shape(given["query"].shape, given["value"].shape)[1:]
    return shaped(dense("output", rest(projected)), shape, "output")
