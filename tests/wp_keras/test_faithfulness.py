"""A model that is read, flattened, copied or lowered is still the user's, or is refused."""

import json

import h5py
import keras
import numpy as np
import pytest
import tf_keras
from keras import layers

import wp_convert
import wp_keras as wp
from tests.helpers.support import assert_converts, chain, inputs_for, trained
from wp_common import WeightPoolError
from wp_compress import compress
from wp_keras import copying
from wp_keras.graphs import importing
from wp_keras.loading import keras2_layers

OLD = tf_keras.layers
X = 5 * np.random.default_rng(0).normal(size=(16, 6, 8)).astype("float32")


def old_model(body):
    tf_keras.utils.set_random_seed(0)
    x = tf_keras.Input((6, 8), name="in/put")
    return tf_keras.Model(x, body(OLD.Conv1D(8, 1, name="block/first")(x)))


OLD_BODIES = {
    "LeakyReLU": lambda x: OLD.Conv1D(8, 3, activation=OLD.LeakyReLU(0.1))(x),
    "ReLU6": lambda x: OLD.SeparableConv1D(8, 3, activation=OLD.ReLU(6.0))(20 * x),
    "Softmax": lambda x: OLD.Dense(4, activation=OLD.Softmax())(x),
    "Activation of a layer": lambda x: OLD.Activation(OLD.ReLU())(x),
    "augmentation": lambda x: OLD.RandomFlip()(OLD.Dropout(0.5)(OLD.Reshape((3, 2, 8))(x))),
    "operators": lambda x: (x + OLD.Conv1D(8, 1)(x)) - 2.0 * OLD.Conv1D(8, 1)(1 - x / 3),
}


@pytest.mark.parametrize("suffix", [".h5", ".keras"])
@pytest.mark.parametrize("body", OLD_BODIES)
def test_keras_2_files_compute_what_they_did(body, suffix, tmp_path):
    (source := old_model(OLD_BODIES[body])).save(path := tmp_path / f"old{suffix}")
    wp.pool_model(wp.load_model(path), terms={"block/first": 2}).save(again := f"{path}{suffix}")
    np.testing.assert_allclose(
        wp.load_model(again)(X, training=False), source(X, training=False), rtol=1e-4, atol=1e-4
    )


def test_an_operator_does_not_take_the_name_of_a_layer():
    source = old_model(lambda x: OLD.Multiply(name="multiply")([x, 2.0 * x]))
    keras.backend.clear_session()  # so that Keras 3 counts its names from the start
    np.testing.assert_allclose(wp.pool_model(source)(X), source(X), rtol=1e-4)


def test_a_rebuilt_layer_that_differs_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(keras2_layers, "_RENAMED", {})  # so the slope falls back to its default
    with pytest.raises(WeightPoolError, match=r"'leak'.*rebuilt in Keras 3 its outputs differ"):
        wp.pool_model(old_model(OLD.LeakyReLU(0.29, name="leak")))


def test_batch_norm_that_always_uses_the_batchs_statistics_is_refused():
    source = old_model(lambda x: OLD.BatchNormalization(name="norm")(x, training=True))
    with pytest.raises(WeightPoolError, match=r"'norm'.*differ"):
        wp.pool_model(source)


def test_in_keras_3_too_but_dropout_that_is_always_on_is_dropped():
    x = layers.Conv1D(8, 1)(inputs := keras.Input((6, 8)))
    with pytest.raises(WeightPoolError, match=r"'norm'.*training=True"):
        wp.pool_model(keras.Model(inputs, layers.BatchNormalization(name="norm")(x, training=True)))
    copy = wp.pool_model(keras.Model(inputs, layers.Dropout(0.5)(x, training=True)))
    np.testing.assert_allclose(copy(X), keras.Model(inputs, x)(X), atol=1e-5)


def test_a_lowered_or_copied_layer_that_differs_is_refused_by_name(monkeypatch):
    norm = layers.BatchNormalization(name="norm")
    model = chain((6, 8), layers.Conv1D(8, 3, name="it"), norm, layers.Dense(2, "sigmoid"))
    wp.cluster(pooled := wp.pool_model(model), X)
    with monkeypatch.context() as patch:
        patch.setattr(importing, "affine_terms", lambda *_: (1.01, 0.0))
        for step in (lambda: wp.pool_model(model), lambda: wp_convert.convert(pooled)):
            with pytest.raises(WeightPoolError, match=r"'it'.*lowered, with 'norm' folded in"):
                step()
    parts = copying._parts
    monkeypatch.setattr(
        copying, "_parts", lambda *given: [(a, [2 * w for w in b]) for a, b in parts(*given)]
    )
    with pytest.raises(WeightPoolError, match=r"'it'.*copied"):
        wp.pool_model(model)


def test_a_custom_layer_that_does_more_than_its_graph_shows_is_refused():
    class Sly(layers.Layer):
        def call(self, x):
            return x + 1 if isinstance(x, keras.KerasTensor) else x + 2

    with pytest.raises(WeightPoolError, match=r"'sly'.*flattened"):
        wp.pool_model(chain((6, 8), layers.Conv1D(8, 3), Sly(name="sly"), layers.Dense(2)))


def test_operators_load_from_a_keras_3_h5(tmp_path):
    x = keras.applications.mobilenet_v2.preprocess_input(image := keras.Input((6, 8)))
    x = 2.0 * x + layers.Conv1D(8, 1)(x) - np.arange(8, dtype="float32")
    inner = keras.Model(image, keras.ops.concatenate([x, keras.ops.relu(x)], -1))
    (model := chain((6, 8), inner, layers.Dense(2))).save(tmp_path / "model.h5")
    copy = wp.pool_model(wp.load_model(tmp_path / "model.h5"))
    np.testing.assert_allclose(copy(X), model(X), atol=1e-4)


def test_a_whole_file_that_keras_cannot_read_is_not_called_damaged(tmp_path):
    chain((4,), layers.Dense(2)).save(path := tmp_path / "model.h5")
    with h5py.File(path, "r+") as file:
        config = json.loads(file.attrs["model_config"])
        config["config"]["layers"][1]["config"]["of_a_later_keras"] = 1
        file.attrs["model_config"] = json.dumps(config)
    with pytest.raises(WeightPoolError, match="is whole, but Keras cannot"):
        wp.load_model(path)


@pytest.fixture
def mixed():
    keras.config.set_dtype_policy("mixed_float16")
    keras.utils.set_random_seed(0)
    yield chain(
        (6, 8),
        layers.SeparableConv1D(8, 3, activation=layers.LeakyReLU()),
        layers.BatchNormalization(),
        layers.Conv1D(8, 3),
    )
    keras.config.set_dtype_policy("float32")


def test_a_fit_under_mixed_precision_computes_in_float32(mixed):
    pooled = wp.pool_model(mixed)
    assert {layer.compute_dtype for layer in pooled._flatten_layers()} == {"float32"}
    assert_converts(trained(pooled, x := inputs_for(pooled)), x, standalone=False)


def test_a_file_of_mixed_precision_is_tuned(mixed, tmp_path):
    mixed.save(tmp_path / "mixed.keras")
    [x] = inputs_for(mixed, 1000)
    assert compress(tmp_path / "mixed.keras", x, terms=5, epochs=1, accuracy_budget=9).within_budget
