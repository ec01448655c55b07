"""Batch norm as one TensorFlow op. Keras 3 spells it out in a dozen, a third of a CPU step."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import keras
import tensorflow as tf
from keras.layers import BatchNormalization

# With oneDNN and fixed statistics, TensorFlow joins the op to an activation such as tanh, and then
# finds that it has no kernel for the two.
_FUSABLE = {"linear", "relu", "relu6", "softmax"}


@contextlib.contextmanager
def fused_batch_norm(*models: keras.Model) -> Iterator[None]:
    """Steps that are traced inside use the fused op. The models are as before afterwards."""
    layers = {
        layer
        for model in models
        for layer in model._flatten_layers()
        if type(layer) is BatchNormalization
        and layer.center
        and layer.scale
        and not layer.synchronized
    }
    activations = {
        getattr(layer.activation, "__name__", "")
        for model in models
        for layer in model._flatten_layers()
        if isinstance(layer, keras.layers.Activation)
    }
    for layer in layers:
        layer.call = functools.partial(_call, layer, activations <= _FUSABLE)
    try:
        yield
    finally:
        for layer in layers:
            del layer.call


def _call(
    layer: BatchNormalization,
    may_be_fused: bool,
    inputs: Any,
    training: bool | None = None,
    mask: Any = None,
) -> Any:
    suits = len(inputs.shape) == 4 and layer.axis in (-1, 3) and inputs.dtype == tf.float32
    learns = bool(training and layer.trainable)
    if not suits or mask is not None or not (learns or may_be_fused):
        return BatchNormalization.call(layer, inputs, training, mask)
    moving = (layer.moving_mean, layer.moving_variance)
    mean, variance = ([], []) if learns else moving
    outputs, *seen = tf.raw_ops.FusedBatchNormV3(
        x=inputs,
        scale=tf.convert_to_tensor(layer.gamma),
        offset=tf.convert_to_tensor(layer.beta),
        mean=tf.convert_to_tensor(mean, tf.float32),
        variance=tf.convert_to_tensor(variance, tf.float32),
        epsilon=layer.epsilon,
        is_training=learns,
    )[:3]
    if learns:
        for variable, latest in zip(moving, seen, strict=True):
            variable.assign(variable * layer.momentum + latest * (1 - layer.momentum))
    return outputs
