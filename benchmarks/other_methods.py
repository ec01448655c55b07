"""Two other ways to share weights, as baselines for accuracy. Neither has a kernel of its own.

Each fine-tunes a float model, and returns a plain one with the shared weights written out.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from sklearn.cluster import KMeans

from examples.fitting import fit
from wp_common.data.loading import Samples
from wp_keras.graphs.tracing import LayerCall, trace
from wp_keras.loading.files import import_tfmot
from wp_keras.loading.keras2 import to_keras3
from wp_keras.training.fused_norm import fused_batch_norm

_POOL_SIZE, _FEWEST_CHANNELS = 64, 8
_SHARED_SETTINGS = {"name", "filters", "kernel_size", "strides", "padding", "use_bias", "units"}
_SHARED_SETTINGS |= {"activation", "pool_size", "momentum"}


def kernel_pool(model: keras.Model, train: Samples, epochs: int, scaled: bool) -> keras.Model:
    """A pool of whole 3x3 kernels, in place of vectors along the channels."""
    model = _rebuilt(model, keras, lambda layer, _: layer)
    convs = [
        layer
        for layer in model.layers
        if isinstance(layer, keras.layers.Conv2D)
        and layer.kernel_size == (3, 3)
        and layer.kernel.shape[2] >= _FEWEST_CHANNELS
    ]
    vectors = np.concatenate([_kernels(conv.kernel.value)[0] for conv in convs])
    if scaled:  # a scale may be negative, so only the direction counts, up to its sign
        vectors *= np.sign(vectors[:, 4:5]) / (np.linalg.norm(vectors, axis=1)[:, None] + 1e-12)
    pool = KMeans(_POOL_SIZE, n_init=1, random_state=0).fit(vectors).cluster_centers_
    pool /= np.linalg.norm(pool, axis=1)[:, None] if scaled else 1

    def snapped(kernel: Any) -> tf.Tensor:
        rows, powers = _kernels(kernel)
        products = tf.matmul(rows, pool, transpose_b=True)
        fits = tf.abs(products) if scaled else 2 * products - np.square(pool).sum(axis=1)
        entries = tf.gather(pool, tf.argmax(fits, axis=1))
        if scaled:
            entries *= tf.reduce_sum(rows * entries, axis=1, keepdims=True)
        return tf.reshape(tf.transpose(entries), kernel.shape) * powers

    def straight_through(convolve: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, kernel: convolve(x, kernel + tf.stop_gradient(snapped(kernel) - kernel))

    for conv in convs:
        conv.convolution_op = straight_through(conv.convolution_op)
    with fused_batch_norm(model):
        fit(model, train, epochs, True)
    for conv in convs:
        del conv.convolution_op
        conv.kernel.assign(snapped(conv.kernel.value))
    return model


def tfmot_clustering(model: keras.Model, train: Samples, epochs: int, values: int) -> keras.Model:
    """tfmot's clustering of single weights, on the layers that `pool_model` would pool."""
    import tf_keras

    tools = import_tfmot().clustering.keras

    def clustered(layer: Any, channels: int) -> Any:
        if isinstance(layer, tf_keras.layers.Conv2D) and channels >= _FEWEST_CHANNELS:
            return tools.cluster_weights(
                layer, values, tools.CentroidInitialization.KMEANS_PLUS_PLUS
            )
        return layer

    model = _rebuilt(model, tf_keras, clustered)
    fit(model, train, epochs, True, api=tf_keras)
    return to_keras3(model)


def as_int8(model: keras.Model, images: np.ndarray) -> bytes:
    """By TensorFlow's own converter."""
    image = keras.Input(images.shape[1:], batch_size=1)
    converter = tf.lite.TFLiteConverter.from_keras_model(keras.Model(image, model(image)))
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([x[None].astype("float32")] for x in images)
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    converter.inference_input_type = converter.inference_output_type = tf.int8
    return converter.convert()


def _kernels(kernel: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """[kernels, 9] with each filter brought to unit power, and the factors that undo that."""
    powers = tf.sqrt(tf.reduce_mean(tf.square(kernel), (0, 1, 2)) + 1e-20)
    return tf.transpose(tf.reshape(kernel / powers, (9, -1))), powers


def _rebuilt(model: keras.Model, api: Any, wrap: Callable[[Any, int], Any]) -> Any:
    """A copy of one of the example networks, in Keras 3 or Keras 2."""

    def apply(call: LayerCall, x: Any) -> Any:
        config = {k: v for k, v in call.layer.get_config().items() if k in _SHARED_SETTINGS}
        layer = getattr(api.layers, type(call.layer).__name__)(**config)
        layer(x)  # builds it
        layer.set_weights(call.layer.get_weights())
        return wrap(layer, call.inputs[0].shape[-1])(x)

    image = api.Input(model.input.shape[1:], name="image")
    return api.Model(image, trace(model).run([image], apply)[0])
