"""Layers that move pixels or have no filters, from Keras to the standalone runtime."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import assert_converts, assert_works, chain, inputs_for
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_keras.graphs.tracing import outputs_of


@pytest.fixture(autouse=True)
def _seeded():
    keras.utils.set_random_seed(0)


def conv(filters=8, **options):
    return layers.Conv2D(filters, 3, padding="same", **options)


def each_step(*stack):
    return [layers.TimeDistributed(layer) for layer in stack]


STACKS = {
    "moves": lambda: [
        layers.Cropping2D(1),
        layers.UpSampling2D((2, 3)),
        layers.Permute((2, 1, 3)),
        layers.ELU(),
    ],
    "PReLU": lambda: [layers.PReLU("normal"), conv(), layers.PReLU("normal", shared_axes=[1, 2])],
    "ceilings": lambda: [layers.ReLU(0.8), conv(), layers.MaxPooling2D(), layers.ReLU(0.3)],
    "a ceiling that is never reached": lambda: [layers.ReLU(100), conv()],
    "bilinear": lambda: [layers.UpSampling2D((3, 2), interpolation="bilinear")],
    "unit length": lambda: [layers.Flatten(), layers.Dense(16), layers.UnitNormalization()],
    "transposed in 1-D": lambda: [
        layers.Reshape((36, 8)),
        layers.ZeroPadding1D(1),
        layers.Conv1DTranspose(4, 3, activation="relu"),
        layers.Conv1DTranspose(4, 4, 3, "same"),
    ],
    "rows in time": lambda: each_step(
        layers.Conv1D(8, 3),
        layers.BatchNormalization(),
        layers.MaxPooling1D(),
        layers.Flatten(),
        layers.Dense(4, "softmax"),
    ),
    "frames in time": lambda: [
        layers.Reshape((2, 3, 6, 8)),
        *each_step(conv(activation="relu"), layers.GlobalAveragePooling2D()),
    ],
}


@pytest.mark.filterwarnings("ignore:On its training samples")  # as random weights pool badly
@pytest.mark.parametrize("name", STACKS)
def test_it_converts_and_runs_with_no_tflm(name, tmp_path):
    assert_works(chain((6, 6, 8), conv(), *STACKS[name]()), tmp_path)


def test_a_ceiling_holds_beyond_the_samples():
    x = inputs_for(model := chain((4, 4, 8), conv(), layers.ReLU(0.9), layers.MaxPooling2D()))
    wp.cluster(pooled := wp.pool_model(model), x)
    content = wp_convert.convert(pooled).model
    [y] = wp_runtime.run(content, np.sign(x[0]) * 3).real_outputs
    assert y.max() == pytest.approx(0.9, abs=0.004)


def test_a_u_net_runs_in_the_standalone_firmware(tmp_path):
    image = keras.Input((16, 16, 3))
    top = conv(activation="relu")(image)
    middle = conv(16, activation="elu")(layers.MaxPooling2D()(top))
    x = layers.Conv2DTranspose(8, 2, 2)(conv(16, activation="relu")(layers.MaxPooling2D()(middle)))
    x = conv(activation="relu")(layers.Concatenate()([x, middle]))
    x = layers.Concatenate()([layers.UpSampling2D(interpolation="bilinear")(x), top])
    model = keras.Model(image, layers.Conv2D(3, 1, activation="softmax")(layers.Cropping2D(1)(x)))
    wp.cluster(pooled := wp.pool_model(model, terms=2), samples := inputs_for(model))
    content = assert_converts(pooled, samples, standalone=False).model
    board = wp_runtime.run(content, Samples(samples), on="nucleo_f207zg", limit=3).board
    assert board["matches_host"]


@pytest.mark.filterwarnings("ignore:Only")
def test_free_sizes_come_from_the_data(tmp_path):
    model = chain((None, None, 8), conv(), layers.UpSampling2D(), layers.GlobalMaxPooling2D())
    x = np.random.default_rng(0).normal(size=(64, 3, 5, 8)).astype("float32")
    np.testing.assert_allclose(
        outputs_of(wp.with_sizes_from(model, x), [x])[0], model(x), atol=1e-5
    )
    model.save(tmp_path / "free.keras")
    np.save(tmp_path / "x.npy", x)
    result = wp_compress.compress(tmp_path / "free.keras", tmp_path / "x.npy", terms=5, epochs=0)
    assert wp_runtime.run(result.conversion.model, x).rows.shape == (64, 8)
    with pytest.raises(WeightPoolError, match=r"\(3, 5, 7\).*takes \(None, None, 8\)"):
        wp.with_sizes_from(model, x[..., :7])
