"""The kinds of Keras model that users bring."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
from tests.helpers.support import (
    assert_converts,
    assert_works,
    chain,
    inputs_for,
    layer_reports,
    op_kinds,
    trained,
)
from wp_common import WeightPoolError
from wp_convert.report.text import whether_pooled
from wp_graph.formats.tflite import read_model
from wp_graph.wp_conv.graphs import decode_convs


@pytest.fixture(autouse=True)
def _seeded():
    keras.utils.set_random_seed(0)


def conv(filters=8, size=3, **options):
    return layers.Conv2D(filters, size, **{"padding": "same", **options})


POOLED = {
    "dilated": ((9, 9, 8), lambda: conv(dilation_rate=(2, 3), name="it")),
    "strided, even, not square": ((9, 11, 8), lambda: conv(8, (2, 4), strides=(2, 3), name="it")),
    "valid, odd width": ((6, 13, 16), lambda: conv(padding="valid", use_bias=False, name="it")),
    "1x1 map": ((1, 1, 16), lambda: conv(name="it")),
    "12 channels": ((5, 5, 12), lambda: conv(activation="relu6", name="it")),
    "20 channels": ((5, 5, 20), lambda: conv(name="it")),
    "Conv1D": ((21, 8), lambda: layers.Conv1D(8, 5, strides=2, name="it")),
    "causal Conv1D": (
        (21, 8),
        lambda: layers.Conv1D(8, 3, padding="causal", dilation_rate=2, name="it"),
    ),
    "separable": ((7, 7, 4), lambda: layers.SeparableConv2D(8, 3, depth_multiplier=2, name="it")),
    "strided separable Conv1D": (
        (21, 8),
        lambda: layers.SeparableConv1D(8, 3, strides=2, name="it"),
    ),
    "fewer vectors than pool entries": ((4, 4, 8), lambda: conv(2, 1, name="it")),
}


@pytest.mark.parametrize("case", POOLED)
def test_convolutions_are_pooled(case, tmp_path):
    shape, layer = POOLED[case]
    assert layer_reports(assert_works(chain(shape, layer()), tmp_path))["it"].pooled


def test_what_stays_int8_says_why(tmp_path):
    model = chain(
        (6, 6, 3),
        conv(name="narrow"),
        conv(name="kept"),
        conv(groups=2, name="grouped"),
        layers.DepthwiseConv2D(3, name="depthwise"),
        conv(name="pooled"),
        layers.Conv2DTranspose(4, 3, 2, name="transposed"),
        layers.Flatten(),
        layers.Dense(4, name="dense"),
    )
    conversion = assert_works(model, tmp_path, keep_int8=["kept"])
    assert {name: whether_pooled(layer) for name, layer in layer_reports(conversion).items()} == {
        "narrow": "no: 3 input channels",
        "kept": "no: not wrapped",
        "pooled": "yes",
        **{name: f"no: {name}" for name in ("grouped", "depthwise", "transposed", "dense")},
    }


def test_a_depthwise_layer_on_one_channel_is_a_plain_convolution(tmp_path):
    model = chain((9, 7, 1), layers.DepthwiseConv2D(3, 2, depth_multiplier=8), conv())
    assert op_kinds(assert_works(model, tmp_path).model) == ["CONV_2D", "WP_CONV"]


def test_a_grouped_convolution_runs_standalone(tmp_path):
    assert_works(chain((5, 5, 8), conv(16), conv(12, groups=4)), tmp_path)


@pytest.mark.parametrize(
    "options",
    [
        {"pool_size": 16, "group_size": 4, "lut_bits": 4},
        {"pool_size": 256, "group_size": 16, "lut_bits": 16},
        {"pool_size": 37, "sum_limit": 127, "mirrored": False, "distance": "cosine"},
    ],
)
def test_pool_options_with_first_and_dense_layers(options, tmp_path):
    model = chain(
        (6, 6, 3), conv(16, activation="relu"), conv(16), layers.Flatten(), layers.Dense(5)
    )
    conversion = assert_works(
        model, tmp_path, suffix=".h5", pool_first=True, pool_dense=True, **options
    )
    assert op_kinds(conversion.model).count("WP_CONV") == 3
    assert conversion.report.pool_size == options["pool_size"]


def test_batch_norm_of_any_sign_and_order_leaves_the_pool_intact():
    norms = [layers.BatchNormalization() for _ in range(2)]
    model = chain(
        (6, 6, 8),
        conv(use_bias=False),
        norms[0],
        layers.ReLU(6),
        conv(activation="relu"),
        norms[1],
        conv(),
    )
    for norm in norms:
        norm.gamma.assign([2, -1, 0, 0.01, -0.5, 1, 1, 3])
        norm.beta.assign(np.linspace(-1, 1, 8))
    x, pooled = inputs_for(model), wp.pool_model(model)
    wp.cluster(pooled, x)  # a step of training would move the zero
    convs = decode_convs(read_model(assert_converts(pooled, x).model)).values()
    pool = next(layer for layer in pooled.layers if isinstance(layer, wp.WeightPool)).pool.numpy()
    assert len(convs) == 3
    assert all(np.array_equal(each.pool.vectors, pool) for each in convs)
    assert (next(iter(convs)).mantissas < 0).sum() == 2


@pytest.mark.parametrize("keep_int8", [[], ["odd", "dead"]])
def test_tiny_zero_and_dead_filters_overflow_nothing(keep_int8):
    x = image = keras.Input((5, 5, 8))
    odd, dead = conv(name="odd"), conv(activation="relu", name="dead")
    model = keras.Model(image, layers.Add()([odd(x), conv()(dead(x))]))
    odd.kernel.assign(odd.kernel * np.array([1e-9, 0, 0, 1, 1, 1, 1, 1]))
    odd.bias.assign([1, 0, -2, 0, 0, 0, 0, 0])
    dead.bias.assign(np.full(8, -100.0))
    x, pooled = inputs_for(model), wp.pool_model(model, keep_int8=keep_int8)
    wp.cluster(pooled, x)
    assert_converts(pooled, x, tolerance=0.01)


def test_flatten_and_reshape_leave_no_shape_ops(tmp_path):
    model = chain(
        (4, 4, 8),
        conv(),
        layers.Reshape((-1, 16)),
        layers.Conv1D(8, 3),
        layers.Flatten(),
        layers.Dense(3),
    )
    kinds = set(op_kinds(assert_works(model, tmp_path).model))
    assert kinds == {"WP_CONV", "RESHAPE", "FULLY_CONNECTED"}


def test_a_nested_backbone_with_preprocessing(tmp_path):
    backbone = chain((8, 8, 3), conv(), layers.BatchNormalization(), layers.ReLU(), conv(16))
    normalize = layers.Normalization()
    normalize.adapt(np.random.default_rng(0).normal(1, 2, (16, 8, 8, 3)))
    image = keras.Input((8, 8, 3))
    x = normalize(layers.RandomFlip()(layers.Rescaling(0.5, -1)(image)))
    x = layers.Dropout(0.2)(layers.GlobalAveragePooling2D()(backbone(x, training=False)))
    assert_works(keras.Model(image, layers.Dense(3)(x)), tmp_path, suffix=".h5")


def test_mobilenet_v2():
    model = keras.applications.MobileNetV2((32, 32, 3), alpha=0.35, weights=None, classes=10)
    x, pooled = inputs_for(model), wp.pool_model(model)
    # Untrained, 52 layers amplify rounding too much for a close match with Keras.
    conversion = assert_converts(trained(pooled, x), x, tolerance=0.15, force=True)
    assert op_kinds(conversion.model).count("WP_CONV") == 34


def test_a_subclassed_model_and_a_layer_made_of_layers(tmp_path):
    class Block(layers.Layer):
        def __init__(self):
            super().__init__()
            self.inner = conv(activation="relu")

        def call(self, x):
            return x + self.inner(x)

    class Net(keras.Model):
        def __init__(self):
            super().__init__()
            self.block, self.head = Block(), conv(4)

        def call(self, x):
            return self.head(self.block(x / 2))

    model = Net()
    with pytest.raises(WeightPoolError, match="no input shape"):
        wp.pool_model(model)
    model(np.zeros((1, 5, 5, 8), "float32"))
    assert op_kinds(assert_works(model, tmp_path).model).count("WP_CONV") == 2


class Floor(layers.Layer):
    def call(self, x):
        return keras.ops.floor(x)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: layers.Lambda(lambda x: x * x, name="culprit"),
        lambda: Floor(name="culprit"),
        lambda: layers.LayerNormalization(1, name="culprit"),
        lambda: layers.LSTM(4, "softsign", name="culprit"),
        lambda: layers.Activation("sparsemax", name="culprit"),
        lambda: layers.Dense(4, activation=lambda x: x, name="culprit"),
        lambda: layers.Conv1D(4, 3, data_format="channels_first", name="culprit"),
    ],
)
def test_what_cannot_convert_is_refused_by_name_before_training(layer):
    with pytest.raises(WeightPoolError, match="'culprit'"):
        wp.pool_model(chain((9, 8), layers.Conv1D(8, 3), layer()))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((None, None, 8), {}, "fixed sizes"),
        ((4096, 4096, 8), {}, "past 16,777,216 values"),
        ((4, 4, 3), {}, "Nothing to pool"),
        ((4, 4, 8), {"pool_size": 8}, "16 to 256"),
        ((4, 4, 8), {"group_size": 5}, "group_size is 5"),
        ((4, 4, 8), {"activation_bits": 9}, "1 to 8"),
        ((4, 4, 8), {"keep_int8": ["typo"]}, "no layer 'typo'"),
    ],
)
def test_bad_shapes_and_options_are_named(shape, options, message):
    with pytest.raises(WeightPoolError, match=message):
        wp.pool_model(chain(shape, conv()), **options)


def test_a_frozen_layer_stays_frozen_and_a_shared_one_shared(tmp_path):
    frozen, shared = conv(trainable=False, name="frozen"), conv(activation="relu", name="shared")
    image = keras.Input((5, 5, 8))
    model = keras.Model(image, shared(shared(frozen(image))))
    before = model.get_weights()
    conversion = assert_works(model, tmp_path)
    assert all(map(np.array_equal, before, model.get_weights()))
    pooled = wp.load_model(tmp_path / "pooled.keras")
    np.testing.assert_array_equal(pooled.get_layer("frozen").layer.kernel, frozen.kernel)
    assert not np.array_equal(pooled.get_layer("shared").layer.kernel, shared.kernel)
    _, first, second = decode_convs(read_model(conversion.model)).values()
    np.testing.assert_array_equal(first.indices, second.indices)


@pytest.mark.parametrize("by_name", [False, True])
def test_two_inputs_and_two_outputs_keep_names_and_order(by_name, tmp_path):
    inputs = [keras.Input((4, 4, 8), name=name) for name in ("right", "left")]
    x = layers.Subtract()([conv()(inputs[0]), inputs[1]])
    outputs = [conv(3, name="zeta")(x), conv(3, name="alpha")(x)]
    names = [["right", "left"], ["zeta", "alpha"]]
    if by_name:
        inputs, outputs = (
            dict(zip(*pair, strict=True)) for pair in zip(names, (inputs, outputs), strict=True)
        )
        names = list(map(sorted, names))  # Keras's own order for a dict
    graph = read_model(assert_works(keras.Model(inputs, outputs), tmp_path).model)
    assert [[tensor.name for tensor in end] for end in (graph.inputs, graph.outputs)] == names


def test_layers_wrapped_by_hand_each_with_its_own_bits(tmp_path):
    model = chain(
        (6, 6, 8),
        wp.WeightPool(conv(activation="relu"), activation_bits=5),
        conv(),
        wp.WeightPool(conv(), activation_bits=3),
    )
    x = inputs_for(model)
    trained(model, x).save(tmp_path / "model.h5")
    conversion = wp_convert.convert(tmp_path / "model.h5")
    assert [layer.activation_bits for layer in conversion.report.layers] == [5, 8, 3]
    assert [layer.pooled for layer in conversion.report.layers] == [True, False, True]


def test_the_arena_has_room_for_the_turned_filters_of_a_transposed_convolution():
    model = chain((2, 2, 8), conv(64, 1), layers.Conv2DTranspose(32, 4, 2))
    assert wp_convert.rehearse(wp.pool_model(model)).tflm_arena_bytes > 32 * 4 * 4 * 64 + 4 * 1024
