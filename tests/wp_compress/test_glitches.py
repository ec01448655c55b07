"""One stray value sets no range, and rare events still do."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import chain
from wp_common import WeightPoolWarning
from wp_common.glitches import sound_rows
from wp_compress import compress
from wp_graph.formats.tflite import read_model

UNITS = np.array([1, 1, 1, 1, 200, 200, 200, 200], "float32")
X = np.random.default_rng(0).normal(size=(600, 8, 8)).astype("float32") * UNITS


def altered(x, place, value):
    (x := x.copy())[place] = value
    return x


def left_out(x, *y):
    return np.flatnonzero(~sound_rows([[x]], [y], warns=False)[0]).tolist()


@pytest.mark.parametrize(
    ("x", "rows"),
    [
        (X, []),
        (altered(X, (5, 7, 0), 99), [5]),  # within the range of another channel
        (altered(X, (5, 7), -32768), [5]),  # a whole frame
        (altered(X, ([3, 4, 5], [7, 3, 0], 1), 9999), [3, 4, 5]),  # in windows that overlap
        (altered(X, ([3, 90], 0, 1), [300, 1e9]), [3, 90]),
        (altered(X[:, 0], (8, 2), 99), [8]),
        (altered(X[:, 0] * (X[:, 1] > UNITS), (8, 2), 9999), [8]),  # among zeros
        (altered(X, 5, 30 * X[5]), []),  # an impact
        (altered(X[:, 0], np.s_[:10, 0], 50 + np.arange(10)), []),  # an event that comes again
        (altered(0 * X, (5, 7, 0), 1), []),  # a flag
        (np.exp(X[:, 0, :4]), []),  # a long tail
    ],
)
def test_what_is_a_glitch(x, rows):
    assert left_out(x) == rows


def test_labels_and_targets_show_that_a_stray_value_is_real():
    x, classes = altered(X[:, 0], np.s_[:3, 0], 99), np.arange(600) % 2
    assert left_out(x, classes) == left_out(x, x) == left_out(x, X[:, 1, :2]) == [0, 1, 2]
    assert left_out(x, altered(classes, np.s_[:3], 2)) == left_out(x, 2 * x[:, :1]) == []


def network():
    keras.utils.set_random_seed(0)
    stack = layers.Conv1D(8, 3), layers.BatchNormalization(), layers.Conv1D(8, 3)
    return chain((8, 8), layers.Rescaling((1 / UNITS).tolist()), *stack)


def by_fit(model, x):
    (pooled := wp.pool_model(model, terms=5)).compile(keras.optimizers.SGD(0.0), "mae")
    pooled.fit(x, X[:, :4], epochs=2, verbose=0, callbacks=[wp.WeightPoolCallback()])
    return pooled


@pytest.mark.parametrize(
    "pool",
    [
        lambda model, x: compress(model, x, terms=5, epochs=0, accuracy_budget=5).pooled,
        lambda model, x: wp.pool_untrained(wp.pool_model(model, terms=5), x),
        by_fit,
    ],
    ids=["compress", "pool_untrained", "fit"],
)
def test_a_glitch_is_named_and_the_range_is_that_of_the_other_values(pool):
    x = altered(altered(X, (5, 7, 0), 9999), (77, 0, 1), 9)
    with pytest.warns(WeightPoolWarning, match=r"glitch: 9999 at \[7, 0\]") as said:
        pooled = pool(network(), x)
    assert sum("glitch" in str(each.message) for each in said) == 1
    content = wp_convert.convert(pooled).model
    [tensor] = read_model(content).inputs
    np.testing.assert_allclose(tensor.dequantized(tensor.quantized(x[77:78]))[0, 0, 1], 9, rtol=0.1)
    [ours], exact = wp_runtime.run(content, X).real_outputs, np.asarray(pooled(X))
    assert np.square(ours - exact).mean() < 0.005 * exact.var()
