"""Transformer encoders and ConvNeXt-like networks: in Keras, and as PyTorch would export them."""

import keras
import numpy as np
from keras import layers, ops

from tests.fuzzers.onnx_graphs import Net
from tests.fuzzers.random_graphs import RandomGraph


class Tokens(layers.Layer):
    """Puts a class token first, and adds the positions."""

    def build(self, shape):
        self.token = self.add_weight((1, 1, shape[2]), "random_normal")
        self.positions = layers.Embedding(shape[1] + 1, shape[2])
        self.positions.build()

    def call(self, x):
        x = ops.concatenate([ops.tile(self.token, (ops.shape(x)[0], 1, 1)), x], axis=1)
        return x + self.positions(ops.arange(x.shape[1]))


def _mixed(x, y, hidden):
    """x, plus a small network on each token of y."""
    return x + layers.Dense(x.shape[-1])(layers.Dense(hidden, "gelu")(y))


def encoder(shape, width, heads, depth, blocks=1, norm=layers.LayerNormalization):
    given = keras.Input(shape)
    x = Tokens()(layers.Dense(width)(given))
    for _ in range(blocks):
        y = norm()(x)
        x = x + layers.MultiHeadAttention(heads, depth)(y, y)
        x = _mixed(x, norm()(x), 2 * width)
    return keras.Model(given, layers.Dense(10, "softmax")(norm()(x)[:, 0]))


def convnext(shape, width, groups, blocks=1):
    given = keras.Input(shape)
    x = layers.GroupNormalization(groups)(layers.Conv2D(width, 2, 2)(given))
    for _ in range(blocks):
        y = layers.DepthwiseConv2D(3, padding="same")(x)
        x = _mixed(x, layers.LayerNormalization()(y), 4 * width)
    x = layers.LayerNormalization()(layers.GlobalAveragePooling2D()(x))
    return keras.Model(given, layers.Dense(10, "softmax")(x))


class _Copy(Net):
    """Each layer takes the next of a Keras model's weights."""

    def __init__(self, model, shape):
        super().__init__(shape)
        self.left = model.get_weights()

    def take(self):
        return self.left.pop(0)

    def dense(self, x, inputs=1):
        kernel = self.take()
        kernel = kernel.reshape(np.prod(kernel.shape[:inputs]), -1)
        return self.Add(self.MatMul(x, kernel), self.take().ravel())

    def norm(self, x):
        return self.LayerNormalization(x, self.take(), self.take(), epsilon=1e-3)

    def mixed(self, x, y):
        return self.Add(x, self.dense(self.Gelu(self.dense(y))))


def encoder_in_onnx(model, heads, depth, path):
    n = _Copy(model, model.input_shape[1:])
    x = n.dense("x")
    x = n.Add(n.Concat(n.take(), x, axis=1), n.take())
    while len(n.left) > 4:
        y = n.norm(x)
        queries, keys, values = (
            n.Transpose(n.Reshape(n.dense(y), [1, -1, heads, depth]), perm=order)
            for order in ([0, 2, 1, 3], [0, 2, 3, 1], [0, 2, 1, 3])
        )
        y = n.MatMul(n.Softmax(n.Mul(n.MatMul(queries, keys), depth**-0.5)), values)
        y = n.Reshape(n.Transpose(y, perm=[0, 2, 1, 3]), [1, -1, heads * depth])
        x = n.Add(x, n.dense(y, inputs=2))
        x = n.mixed(x, n.norm(x))
    return n.save(n.Softmax(n.dense(n.Gather(n.norm(x), 0, axis=1))), path=path)


def convnext_in_onnx(model, groups, path):
    """With its channels first."""
    n = _Copy(model, np.roll(model.input_shape[1:], 1).tolist())
    x = n.Conv("x", n.take().transpose(3, 2, 0, 1), n.take(), strides=[2, 2])
    terms = np.ones(groups), np.zeros(groups)
    y = n.InstanceNormalization(n.Reshape(x, [0, groups, -1]), *terms, epsilon=1e-3)
    x = n.Add(n.Mul(n.Reshape(y, n.Shape(x)), n.take()[:, None, None]), n.take()[:, None, None])
    while len(n.left) > 4:
        kernel = n.take().transpose(2, 3, 0, 1)
        y = n.Conv(x, kernel, n.take(), group=len(kernel), pads=[1] * 4)
        y = n.dense(n.Gelu(n.dense(n.norm(n.Transpose(y, perm=[0, 2, 3, 1])))))
        x = n.Add(x, n.Transpose(y, perm=[0, 3, 1, 2]))
    x = n.norm(n.ReduceMean(x, [2, 3], keepdims=0))
    return n.save(n.Softmax(n.dense(x)), path=path)


class RandomTransformer(RandomGraph):
    """An encoder for an even seed, and a ConvNeXt for an odd one."""

    def __init__(self, seed):
        keras.utils.set_random_seed(seed)
        self.rng = np.random.default_rng(seed)
        height, width, channels, depth = self.rng.integers(2, 26, 4).tolist()
        parts, blocks = self.pick(1, 2, 3, 4), self.pick(1, 2)
        if seed % 2:
            self.model = convnext((height, width, 3), parts * (channels // 3 + 8), parts, blocks)
        else:
            norm = self.pick(layers.LayerNormalization, layers.RMSNormalization)
            self.model = encoder((2 * height, width), channels + 8, parts, depth, blocks, norm)
        weights = self.model.get_weights()
        self.model.set_weights([self.rng.normal(0, len(w) ** -0.5, w.shape) + w for w in weights])
