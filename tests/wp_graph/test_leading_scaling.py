"""A scaling of the input by one factor and one offset takes no time, however a file spells it."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import wp_runtime
from benchmarks.other_methods import as_int8
from tests.fuzzers.onnx_graphs import Net, in_onnx_runtime
from tests.helpers.support import chain, op_kinds
from wp_compress import compress

PIXELS = np.random.default_rng(0).integers(256, size=(64, 6, 6, 3)).astype("float32")


def behind(*front):
    keras.utils.set_random_seed(0)
    return chain((6, 6, 3), *front, layers.Conv2D(4, 3, padding="same"))


def kinds_of(model, x, exact):
    """Of its plain int8 form, which must be close to `exact`."""
    content = compress(model, x, terms=0).conversion.model
    [y] = wp_runtime.run(content, x).real_outputs
    assert np.square(y.ravel() - np.ravel(exact)).mean() < 1e-3 * np.var(exact)
    return [kind for kind in op_kinds(content) if kind != "RESHAPE"]


@pytest.mark.parametrize(
    "steps", [[(1 / 127.5, -1)], [(1 / 255, 0), (2, -1)], [([1 / 64] * 3, [-1.7] * 3)]], ids=str
)
def test_a_rescaling_is_free(steps):
    model = behind(*(layers.Rescaling(*each) for each in steps))
    assert kinds_of(model, PIXELS, model(PIXELS)) == ["CONV_2D"]


@pytest.mark.parametrize(
    "scaling", [(-1 / 127.5, 1), (1 / 255, 1), ([1 / 64, 1 / 64, 1 / 99], -1)], ids=str
)
def test_one_that_the_same_bytes_cannot_stand_for_is_computed(scaling):
    model = behind(layers.Rescaling(*scaling))
    assert kinds_of(model, PIXELS, model(PIXELS)) == ["DEPTHWISE_CONV_2D", "CONV_2D"]


@pytest.mark.parametrize("is_int8", [False, True])
def test_it_is_free_in_tensorflows_files(is_int8, tmp_path):
    model = behind(layers.Rescaling(1 / 127.5, -1))
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    (path := tmp_path / "m.tflite").write_bytes(
        as_int8(model, PIXELS) if is_int8 else converter.convert()
    )
    assert kinds_of(path, PIXELS, model(PIXELS)) == ["CONV_2D"]


@pytest.mark.parametrize("shape", [(), (3, 1, 1)])
def test_it_is_free_in_an_onnx_file(shape, tmp_path):
    net, x = Net((3, 6, 6)), PIXELS.transpose(0, 3, 1, 2)
    scaled = net.Div(net.Sub(net.Div("x", 255.0), np.full(shape, 0.5)), np.full(shape, 0.5))
    path = net.save(net.Flatten(net.conv(scaled, 4, 3, 6, 6)), path=tmp_path / "m.onnx")
    assert kinds_of(path, x, in_onnx_runtime(path, [x])[0]) == ["CONV_2D"]
