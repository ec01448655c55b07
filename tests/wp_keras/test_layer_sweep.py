"""Every layer and argument of docs/reference/supported.md, from files of both versions of Keras.

The layers stand side by side in one model, whose own outputs are the oracle.
"""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras

import wp_keras as wp
from wp_graph.executor import predict
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.importing import graph_of

ACTIVATIONS = "relu relu6 leaky_relu elu gelu sigmoid hard_sigmoid tanh silu softmax log_softmax"


def on_sequences(library):
    layers, is_old = library.layers, library is tf_keras
    yield layers.Conv1D(4, 3, padding="causal", dilation_rate=2, kernel_constraint="max_norm")
    yield layers.Conv1D(4, 2, 2, "same", groups=2, use_bias=False, activation="hard_sigmoid")
    yield layers.SeparableConv1D(4, 3, padding="causal" if is_old else "same", depth_multiplier=2)
    yield layers.DepthwiseConv1D(3, 2, depth_multiplier=2, depthwise_regularizer="l1")
    yield layers.Conv1DTranspose(4, 3, 2, "same")
    yield layers.Dense(3, layers.LeakyReLU(0.1), kernel_regularizer="orthogonal_regularizer")
    yield layers.Dense(3, layers.PReLU("normal") if is_old else None, trainable=False)
    yield layers.BatchNormalization(center=False, **{"renorm": True} if is_old else {})
    yield layers.BatchNormalization(scale=False, epsilon=0.1)
    yield layers.Normalization(mean=[1, 2, 3, 4], variance=[4, 3, 2, 1], invert=True)
    yield layers.Normalization(axis=None, mean=1, variance=2)
    yield layers.Rescaling([1, 2, -3, 4], 0.5)
    yield from (layers.MaxPooling1D(3, 2, "same"), layers.AveragePooling1D(3, 1, "same"))
    yield from (layers.GlobalMaxPooling1D(), layers.GlobalAveragePooling1D(keepdims=True))
    yield from (layers.ZeroPadding1D((0, 2)), layers.Cropping1D((1, 0)), layers.UpSampling1D(3))
    yield from (layers.Flatten(), layers.Reshape((-1, 3)), layers.Permute((2, 1)))
    yield from map(layers.Activation, [*ACTIVATIONS.split(), "swish" if is_old else "hard_silu"])
    yield from (layers.Activation("softplus"), layers.ELU(0.3), layers.BatchNormalization(1))
    yield layers.Normalization((1, 2), np.arange(24).reshape(6, 4), np.full((6, 4), 2))
    yield from (layers.ReLU(0.7), layers.ReLU(negative_slope=0.1), layers.LeakyReLU(), layers.ELU())
    yield from (layers.PReLU("normal", shared_axes=[1]), layers.Softmax())
    yield from (layers.UnitNormalization(), layers.Identity(), layers.ActivityRegularization(0.1))
    yield from (layers.Dropout(0.5, noise_shape=(None, 1, 4)), layers.SpatialDropout1D(0.5))
    yield from (layers.AlphaDropout(0.5), layers.GaussianDropout(0.5), layers.GaussianNoise(1))
    yield layers.TimeDistributed(layers.Dense(3, "hard_sigmoid"))


def on_images(library):
    layers = library.layers
    yield layers.Conv2D(4, (2, 3), (2, 1), "same")
    yield layers.Conv2D(4, 2, dilation_rate=(1, 2), groups=2)
    yield layers.SeparableConv2D(4, 3, 2, "same", depth_multiplier=2, activation="hard_sigmoid")
    yield layers.DepthwiseConv2D(2, dilation_rate=2, use_bias=False)
    yield layers.Conv2DTranspose(2, (2, 3), (2, 1))
    yield from (layers.MaxPooling2D((2, 3), 1), layers.AveragePooling2D(3, 2, "same"))
    yield from (layers.GlobalMaxPooling2D(keepdims=True), layers.GlobalAveragePooling2D())
    yield from (layers.ZeroPadding2D(((0, 1), (2, 0))), layers.Cropping2D(((1, 0), (0, 2))))
    yield from (layers.UpSampling2D((1, 3)), layers.UpSampling2D(interpolation="bilinear"))
    yield from (layers.CenterCrop(3, 2), layers.Resizing(8, 10))
    yield from (layers.Permute((3, 1, 2)), layers.SpatialDropout2D(0.5))
    yield from (layers.RandomFlip(), layers.RandomRotation(0.1), layers.RandomZoom(0.1))
    yield from (layers.RandomTranslation(0.1, 0.1), layers.RandomCrop(4, 5))
    yield from (layers.RandomContrast(0.1), layers.RandomBrightness(0.1))
    if library is tf_keras:
        yield from (layers.RandomHeight(0.1), layers.RandomWidth(0.1))
    else:
        yield from (layers.MixUp(), layers.CutMix())
    yield from map(layers.TimeDistributed, (layers.Conv1D(2, 3), layers.MaxPooling1D()))


def merged(layers, x):
    other, row = 1 - x / 2, layers.GlobalMaxPooling1D(keepdims=True)(x)
    yield from (layers.Add()([x, other, row]), layers.Subtract()([x, other]))
    yield from (layers.Multiply()([x, row]), layers.Average()([x, other, x]))
    yield from (layers.Maximum()([x, other]), layers.Minimum()([x, row]))
    yield from (layers.Concatenate(axis)([x, other]) for axis in (1, -1))
    yield (x + other) * other - x * np.float32([1, 2, 3, 4]) + 3


def by_tensorflow(x, image):
    """Keras 2 makes a layer of each."""
    yield from (tf.reduce_mean(x, axis=1), tf.reduce_max(image, [1, 2], True), x[:, -1])
    yield from (tf.sqrt(tf.abs(x)), tf.maximum(x, 0.5) ** 2, tf.clip_by_value(x, -1, 1))
    yield from (x[..., ::2], image[:, 1:, None, 0], tf.squeeze(tf.expand_dims(x, 2), 2))
    yield from (*tf.split(x, [1, -1], axis=2), tf.reshape(x, (-1, 3, 8)), tf.stack([x, x], 1))
    yield from (tf.transpose(x, [0, 2, 1]), tf.pad(x, [[0, 0], [1, 2], [0, 0]], "REFLECT"))
    yield from (tf.nn.depth_to_space(image, 2), tf.tile(x, [1, 2, 1]), tf.concat([x, x], -1))


def assert_same_outputs(source, model, x):
    graph = graph_of(model)
    wanted = tf.nest.flatten(source(x if len(x) > 1 else x[0], training=False))
    for name, ours, theirs in zip(graph.output_names, predict(graph, x), wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(("library", "suffix"), [(keras, ".keras"), (tf_keras, ".h5")])
def test_every_listed_layer(library, suffix, tmp_path):
    library.utils.set_random_seed(0)
    rng, inputs = np.random.default_rng(0), [library.Input((6, 4)), library.Input((4, 5, 4))]
    outputs = [layer(inputs[0]) for layer in on_sequences(library)]
    outputs += [layer(inputs[1]) for layer in on_images(library)]
    outputs += by_tensorflow(*inputs) if library is tf_keras else []
    source = library.Model(inputs, [*outputs, *merged(library.layers, inputs[0])])
    source.set_weights([rng.uniform(0.1, 1, each.shape) for each in source.get_weights()])
    source.save(path := tmp_path / f"model{suffix}")
    x = [3 * rng.normal(size=(2, *each.shape[1:])).astype("float32") for each in inputs]
    assert_same_outputs(source, float_model_and_graph(wp.load_model(path), "none")[0], x)


def test_a_subclassed_model_and_a_custom_layer_of_keras_2():
    class Block(tf_keras.layers.Layer):
        def __init__(self):
            super().__init__()
            self.dense = tf_keras.layers.Dense(8, tf.nn.softmax)

        def call(self, x):
            return self.dense(x) + x

    class Network(tf_keras.Model):
        def __init__(self):
            super().__init__()
            self.block, self.conv = Block(), tf_keras.layers.Conv1D(4, 2)

        def call(self, x):
            return self.conv(self.block(x))

    tf_keras.utils.set_random_seed(0)
    x, source = np.random.default_rng(0).normal(size=(2, 3, 8)).astype("float32"), Network()
    source(x)
    np.testing.assert_allclose(wp.pool_model(source)(x), source(x), atol=1e-5)
