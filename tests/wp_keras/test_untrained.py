"""Pooling with no training, against Keras's own outputs."""

import keras
import numpy as np
import pytest
from keras import layers
from scipy.ndimage import gaussian_filter

import wp_keras as wp
from tests.helpers.support import assert_converts, chain
from wp_graph.pooling import regression
from wp_keras.graphs.importing import graph_of


@pytest.fixture(autouse=True)
def _seeded():
    keras.utils.set_random_seed(0)


def samples(shape, count=600):
    """Smooth, with a mean and with correlated channels, as real activations are."""
    rng = np.random.default_rng(0)
    noise = gaussian_filter(rng.normal(size=(count, *shape)), (0, *[1] * len(shape)))
    return (noise / noise.std() + 0.5).astype("float32")


def lost(pooled, model, x):
    exact = np.asarray(model(x))
    return np.mean(np.square(pooled(x) - exact)) / exact.var(axis=0).mean()


def residual():
    image = keras.Input((8, 8, 12))
    x = layers.Conv2D(16, 3, 2, "same", activation="relu")(image)
    y = layers.Conv2D(16, 3, padding="same", use_bias=False)(x)
    gamma = keras.initializers.Constant(np.linspace(-1.5, 1.5, 16).round())
    y = layers.BatchNormalization(gamma_initializer=gamma)(y)
    x = layers.ReLU()(layers.Add()([layers.Conv2D(16, 1)(x), y]))
    return keras.Model(image, layers.Dense(6)(layers.Flatten()(x)))


def shared():
    layer, image = layers.Conv2D(8, 3, padding="same", activation="relu"), keras.Input((5, 5, 8))
    return keras.Model(image, layers.Conv2D(4, 1)(layer(layer(image))))


MODELS = {
    "residual": residual,
    "shared": shared,
    "causal": lambda: chain((20, 9), layers.Conv1D(8, 3, padding="causal", dilation_rate=2)),
    "separable": lambda: chain((7, 7, 8), layers.SeparableConv2D(12, 3), layers.Conv2D(8, 2)),
    "dense on a sequence": lambda: chain((6, 20), layers.Dense(16, "relu"), layers.Dense(4)),
}


@pytest.mark.parametrize("case", MODELS)
def test_it_beats_plain_rounding_on_unseen_samples_and_converts(case):
    model = MODELS[case]()
    x = samples(model.inputs[0].shape[1:])
    plain, fitted = (wp.pool_model(model, terms=2, pool_dense=True) for _ in range(2))
    wp.cluster(plain, x[:8])
    assert wp.pool_untrained(fitted, x[:500]) is fitted
    assert lost(fitted, model, x[500:]) < 0.7 * lost(plain, model, x[500:])
    assert_converts(fitted, [x[:32]], standalone=False)


def test_more_terms_lose_less():
    model, x = residual(), samples((8, 8, 12))
    errors = [
        lost(wp.pool_untrained(wp.pool_model(model, terms=n), x[:500]), model, x[500:])
        for n in (1, 3, 5)
    ]
    assert errors[0] > 4 * errors[1] > 16 * errors[2]


def test_a_layer_too_wide_for_one_covariance_is_fitted_in_blocks(monkeypatch):
    model, x = chain((100,), layers.Dense(30)), samples((100,))
    errors = []
    for most in (1000, 24):
        monkeypatch.setattr(regression, "MAX_BLOCK", most)
        pooled = wp.pool_untrained(wp.pool_model(model, terms=3, pool_dense=True), x[:500])
        errors.append(lost(pooled, model, x[500:]))
    assert errors[0] != errors[1] == pytest.approx(errors[0], rel=0.3)


@pytest.mark.parametrize("x", [np.zeros((4, 8, 8, 12)), samples((8, 8, 12), 1)], ids=["0", "one"])
def test_samples_that_show_nothing_leave_the_weights_near_the_float_ones(x):
    model = residual()
    pooled = wp.pool_untrained(wp.pool_model(model, terms=5), x)
    for ours, theirs in zip(*(graph_of(m).operators for m in (pooled, model)), strict=True):
        if ours.inputs[1:] and ours.inputs[1].scales:
            new, old = (op.filter_rows() * op.filter_scales()[:, None] for op in (ours, theirs))
            assert np.square(new - old).mean() < 0.2 * np.square(old).mean()


@pytest.mark.parametrize("seed", range(12))
def test_patches_times_the_kernel_are_the_convolution(seed):
    rng = np.random.default_rng(seed)
    spacing = {("strides", "dilation_rate")[seed % 2]: rng.integers(1, 4, 2).tolist()}
    padding = "same" if seed % 3 else "valid"
    layer = layers.Conv2D(3, rng.integers(1, 5, 2).tolist(), padding=padding, **spacing)
    model, x = chain((10, 11, 5), layer), samples((10, 11, 5), 2)
    [op], expected = graph_of(model).operators, np.reshape(model(x), (-1, 3))
    patches = regression.windows_of(op, x).reshape(len(expected), -1)
    np.testing.assert_allclose(patches @ op.filter_rows().T, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_layer_whose_input_never_varies_is_still_pooled(seed):
    keras.utils.set_random_seed(seed)
    model = keras.Sequential([keras.Input((3, 16)), keras.layers.Conv1D(8, 1)])
    rng = np.random.default_rng(seed)
    x = np.tile(rng.uniform(1, 9, 16).astype("float32"), (333, 3, 1))
    pooled = wp.pool_untrained(wp.pool_model(model, terms=3), x)
    np.testing.assert_allclose(pooled(x[:1]), model(x[:1]), atol=0.2)
