"""TensorFlow's functions in a Keras 2 model, as calls of `keras.ops`. They keep their arguments."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

_OF_ONE = (
    "abs cos erf exp log log1p negative reciprocal rsqrt sigmoid sin softplus sqrt square tanh"
)
_OF_TWO = {name: name for name in ("add", "subtract", "multiply", "maximum", "minimum", "divide")}
_OF_TWO |= {"truediv": "true_divide", "pow": "power"}
# The check of each call finds any of these that matters.
IGNORED_OPTIONS = ("name", "conjugate", "data_format", "num", "output_type")


def _numbers(given: Any) -> Any:
    """A saved model holds an array as a list."""
    is_list = isinstance(given, list | tuple) and np.isscalar(keras.tree.flatten(given)[0])
    return np.array(given, np.float32) if is_list else given


def _of_two(function: Any) -> Callable[..., Any]:
    return lambda x, y: function(_numbers(x), _numbers(y))


def _reducing(function: Any) -> Callable[..., Any]:
    return lambda input_tensor, axis=None, keepdims=False: function(input_tensor, axis, keepdims)


def _item(tensor: Any, slice_spec: Any) -> Any:
    """Keras 2 keeps a slice as a dictionary."""
    listed = slice_spec if isinstance(slice_spec, list | tuple) else [slice_spec]
    key = (slice(s["start"], s["stop"], s["step"]) if isinstance(s, dict) else s for s in listed)
    return tensor[tuple(key)]


def _split(value: Any, num_or_size_splits: Any, axis: int = 0) -> Any:
    sizes = np.array(num_or_size_splits)
    sizes[sizes < 0] = value.shape[axis] - sizes.sum() - 1
    return ops.split(value, np.cumsum(sizes)[:-1].tolist() if sizes.ndim else int(sizes), axis)


def _pad(tensor: Any, paddings: Any, mode: str = "constant", constant_values: float = 0) -> Any:
    return ops.pad(tensor, np.array(paddings).tolist(), mode.lower(), constant_values or None)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{f"math.{name}": getattr(ops, name) for name in _OF_ONE.split()},
    **{f"nn.{name}": getattr(ops, name) for name in ("relu", "relu6", "silu", "softmax")},
    **{f"math.{name}": _of_two(getattr(ops, ours)) for name, ours in _OF_TWO.items()},
    **{f"math.reduce_{n}": _reducing(getattr(ops, n)) for n in ("mean", "sum", "max", "min")},
    "__operators__.add": _of_two(ops.add),
    "__operators__.getitem": _item,
    "cast": lambda x, dtype: ops.cast(x, tf.as_dtype(dtype).name),
    "clip_by_value": lambda t, clip_value_min, clip_value_max: ops.clip(
        t, clip_value_min, clip_value_max
    ),
    "compat.v1.squeeze": lambda input, axis=None: ops.squeeze(input, axis),
    "compat.v1.transpose": lambda a, perm: ops.transpose(a, perm),
    "compat.v1.pad": _pad,
    "concat": lambda values, axis: ops.concatenate(values, axis),
    "expand_dims": lambda input, axis: ops.expand_dims(input, axis),
    "math.argmax": lambda input, axis: ops.argmax(input, axis),
    "nn.depth_to_space": lambda input, block_size: ops.depth_to_space(input, block_size),
    "nn.space_to_depth": lambda input, block_size: ops.space_to_depth(input, block_size),
    "reshape": lambda tensor, shape: ops.reshape(tensor, tuple(shape)),
    "split": _split,
    "stack": lambda values, axis=0: ops.stack(values, axis),
    "tile": lambda input, multiples: ops.tile(input, multiples),
}
