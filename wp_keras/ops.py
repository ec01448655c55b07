"""The network as the device sees it: a few kinds of op in float, with batch norm folded away."""

import math
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common.task import Task
from wp_keras.tracing import Value
from wp_keras.wrapper import WeightPool

# Ops that only move or pick values, so that their output shares their input's grid.
GRID_KEEPING = {
    *("reshape", "pad", "max_pool", "average_pool", "max"),
    *("crop", "upsample", "interpolate", "permute"),
}
# Ops whose output range the TFLite specification fixes.
FIXED_RANGES = {"sigmoid": (0.0, 255 / 256), "softmax": (0.0, 255 / 256), "tanh": (-1.0, 127 / 128)}
FIXED_RANGES["unit_length"] = FIXED_RANGES["tanh"]
CLAMPS = {None: (-np.inf, np.inf), "relu": (0.0, np.inf), "relu6": (0.0, 6.0)}
AFFINE = "per-channel scale"  # why such a bank of filters is not pooled
Tensors = dict[Value, np.ndarray]
_CHUNK_VALUES = 1 << 21


@dataclass
class Filters:
    """A bank of filters: weights[f] * scales[f], plus bias[f]."""

    weights: np.ndarray  # [filters, height, width, channels]; whole numbers if pooled
    scales: np.ndarray
    bias: np.ndarray
    strides: tuple[int, int] = (1, 1)
    dilations: tuple[int, int] = (1, 1)
    padding: str = "valid"
    wrapper: WeightPool | None = None
    why_plain: str = ""

    @property
    def real(self) -> np.ndarray:
        return self.weights * self.scales[:, None, None, None]


@dataclass(eq=False)
class Op:
    kind: str
    layer: str
    inputs: list[Value]
    output: Value
    options: dict[str, Any] = field(default_factory=dict)
    filters: Filters | None = None
    clamp: str | None = None
    stands_for: Value | None = None  # the output of the last layer that it takes in
    ceiling: float = np.inf  # of a "relu"

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = CLAMPS[self.clamp]
        return low, min(high, self.ceiling)

    @property
    def is_affine(self) -> bool:
        return self.filters is not None and self.filters.why_plain == AFFINE


@dataclass
class Network:
    inputs: list[Value]
    ops: list[Op]
    outputs: list[Value]
    output_names: list[str]

    def readers(self, value: Value) -> list[Op]:
        return [op for op in self.ops if value in op.inputs]

    def maker(self, value: Value) -> Op | None:
        return next((op for op in self.ops if op.output is value), None)

    def last_step(self, value: Value) -> Op | None:
        """The op that makes `value`, leaving aside those that only read it another way."""
        op = self.maker(value)
        while op and op.kind in ("reshape", "rescale"):
            op = self.maker(op.inputs[0])
        return op

    def heads(self) -> list[str]:
        """For each output "softmax", "sigmoid" or nothing."""

        def head(value: Value) -> str:
            op = self.maker(value)
            while op and op.kind == "reshape" and op.inputs[0].shape[-1] == value.shape[-1]:
                op = self.maker(op.inputs[0])
            return op.kind if op and op.kind in ("softmax", "sigmoid") else ""

        return [head(value) for value in self.outputs]

    def implied_task(self) -> Task:
        return Task.implied(self.heads(), [value.shape for value in self.outputs])

    def spent(self, op: Op) -> set[Value]:
        """The inputs of `op` that nothing needs after it."""
        return {x for x in op.inputs if self.readers(x)[-1] is op and x not in self.outputs}

    def range_key(self, value: Value) -> str:
        """Inputs go by position, as Keras names a Sequential's implicit one anew each time."""
        return f"input {self.inputs.index(value)}" if value in self.inputs else value.name


def image_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Height, width and channels: a sequence is one row, and a vector one pixel."""
    return (math.prod(shape[:-2]), *(1, 1, *shape)[-2:])


def evaluate(op: Op, inputs: list[tf.Tensor]) -> tf.Tensor:
    """Run `op` in float on a batch."""
    images = [
        tf.reshape(tensor, (-1, *image_shape(value.shape)))
        for tensor, value in zip(inputs, op.inputs, strict=True)
    ]
    result = _convolve(op, op.filters, images[0]) if op.filters else _apply(op, images)
    if op.clamp:
        result = tf.clip_by_value(result, *op.bounds)
    return tf.reshape(result, (-1, *op.output.shape))


def evaluate_in_chunks(op: Op, inputs: list[np.ndarray]) -> np.ndarray:
    """For many samples, whose temporaries would take several times their own memory."""
    result = np.empty((len(inputs[0]), *op.output.shape), np.float32)
    size = max(_CHUNK_VALUES // max(result[0].size, inputs[0][0].size), 1)
    for rows in (slice(first, first + size) for first in range(0, len(result), size)):
        result[rows] = evaluate(op, [tf.constant(x[rows]) for x in inputs])
    return result


def advance(network: Network, op: Op, tensors: Tensors, stand_in: Op | None = None) -> None:
    """Add the output of `op` to `tensors`, and drop those that are spent."""
    tensors[op.output] = evaluate_in_chunks(stand_in or op, [tensors[x] for x in op.inputs])
    for value in network.spent(op):
        del tensors[value]


def _convolve(op: Op, filters: Filters, x: tf.Tensor) -> tf.Tensor:
    if op.is_affine:  # in float32, a large offset would swamp the rest
        return tf.cast(tf.cast(x, tf.float64) * filters.scales + filters.bias, tf.float32)
    kernel = filters.real.astype(np.float32).transpose(1, 2, 3, 0)
    geometry: dict[str, Any] = {
        "strides": filters.strides,
        "padding": filters.padding,
        "dilation_rate": filters.dilations,
    }
    if op.kind == "depthwise":
        if x.shape[1] == kernel.shape[0] == 1:  # without oneDNN, both strides must be equal
            geometry["strides"] = filters.strides[1]
        y = keras.ops.depthwise_conv(
            x, kernel.reshape(*kernel.shape[:2], x.shape[-1], -1), **geometry
        )
    elif op.kind == "transpose_conv":
        y = keras.ops.conv_transpose(x, kernel.transpose(0, 1, 3, 2), **geometry)
    else:
        groups = x.shape[-1] // kernel.shape[2]
        parts = zip(tf.split(x, groups, -1), np.split(kernel, groups, -1), strict=True)
        y = tf.concat([keras.ops.conv(part, bank, **geometry) for part, bank in parts], -1)
    return y + filters.bias.astype(np.float32)


def _apply(op: Op, inputs: list[tf.Tensor]) -> tf.Tensor:
    x, options = inputs[0], op.options
    match op.kind:
        case "reshape" | "clamp":
            return x
        case "rescale":
            return x * options["factor"]
        case "add" | "subtract" | "multiply":
            return getattr(tf, op.kind)(*inputs)
        case "concatenate":
            return tf.concat(inputs, options["axis"])
        case "pad":
            return tf.pad(x, [(0, 0), *options["amounts"], (0, 0)])
        case "crop":
            (top, bottom), (left, right) = options["amounts"]
            return x[:, top : x.shape[1] - bottom, left : x.shape[2] - right]
        case "upsample":
            return tf.repeat(tf.repeat(x, options["size"][0], 1), options["size"][1], 2)
        case "interpolate":
            return tf.image.resize(x, op.output.shape[:2])
        case "prelu":
            return tf.where(x < 0, x * options["slopes"], x)
        case "unit_length":
            return tf.math.l2_normalize(x, -1, 1e-24)
        case "permute":
            return tf.transpose(x, options["order"])
        case "mean" | "max":
            return getattr(keras.ops, op.kind)(x, axis=(1, 2))
        case _:
            return getattr(keras.ops, op.kind)(x, **options)
