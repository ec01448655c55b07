"""Terms and sparse pools in Keras: the search, the wrapper, and training."""

import itertools

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import (
    assert_works,
    chain,
    compiled,
    digits,
    layer_reports,
    small_classifier,
)
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_graph.formats.tflite import read_model
from wp_graph.pooling.clustering import find_pool
from wp_graph.pooling.settings import PoolSettings
from wp_graph.pooling.terms import COEFFICIENTS, nearest_sums, step_share, summed
from wp_graph.wp_conv.graphs import decode_convs

GAUSSIANS = np.random.default_rng(0).normal(size=(4000, 8)).astype("float32")


def error_of(pool, coefficients, beam, vectors=GAUSSIANS[:300]):
    indices = nearest_sums(vectors, pool.astype("float32"), coefficients, beam)
    return np.mean(np.square(vectors - summed(pool, coefficients, indices)))


def test_a_beam_as_wide_as_the_pool_is_exhaustive():
    pool, vectors = GAUSSIANS[-16:] / 5, GAUSSIANS[:50]
    every = summed(pool, (4, 3, 2), np.array(list(itertools.product(range(16), repeat=3))))
    least = np.square(vectors[:, None] - every).mean(axis=2).min(axis=1).mean()
    assert error_of(pool, (4, 3, 2), 256, vectors) == pytest.approx(least, rel=1e-4)
    assert error_of(pool, (4, 3, 2), 1, vectors) > 1.1 * least


def test_each_term_more_than_halves_the_error():
    pool, step = find_pool(GAUSSIANS, PoolSettings(), seed=0)
    errors = [error_of(pool * step * step_share(c), c, 16) for c in COEFFICIENTS.values()]
    assert errors[0] < 0.48 and all(b < a / 2 for a, b in itertools.pairwise(errors))


@pytest.mark.parametrize(("size", "group"), [(16, 8), (37, 8), (256, 8), (64, 16), (32, 4)])
def test_a_sparse_pool_has_distinct_vectors_of_three_ones(size, group):
    settings = PoolSettings(size, group, sparse=True)
    pool, _ = find_pool(GAUSSIANS[:8].reshape(-1, group), settings, seed=0)
    assert len(np.unique(pool, axis=0)) == size and np.abs(pool).max() == 1
    assert set(np.abs(pool).sum(axis=1)) == {3} and np.linalg.matrix_rank(pool) == group


@pytest.mark.parametrize(
    "options",
    [{"sum_limit": 10}, {"mirrored": False}, {"distance": "cosine"}, {"lut_bits": 16}],
    ids=str,
)
def test_the_options_of_the_papers_pools_still_give_a_dense_one(options):
    assert np.abs(find_pool(GAUSSIANS, PoolSettings(**options), seed=0)[0]).max() > 1


@pytest.mark.parametrize(
    "options",
    [
        {"terms": {"wide": 5, "first": 2, "dense": 3}},
        {"terms": 5, "pool_size": 256, "group_size": 16, "lut_bits": 16},
        {"terms": 2, "pool_size": 17, "group_size": 4, "lut_bits": 4},
        {"terms": 4, "sum_limit": 127, "mirrored": False, "distance": "cosine"},
    ],
    ids=str,
)
def test_terms_train_save_and_give_the_twins_bytes(options, tmp_path):
    keras.utils.set_random_seed(0)
    model = chain(
        (6, 6, 3),
        layers.Conv2D(20, 3, activation="relu", name="first"),
        layers.Conv2D(16, 2, name="wide"),
        layers.Conv2D(8, 1, name="other"),
        layers.Flatten(),
        layers.Dense(5, name="dense"),
    )
    reports = layer_reports(assert_works(model, tmp_path, suffix=".h5", **options))
    terms = options["terms"]
    expected = {"other": 1, **terms} if isinstance(terms, dict) else {"wide": terms, "other": terms}
    assert {name: layer.terms for name, layer in reports.items() if layer.pooled} == expected


def test_fit_moves_the_indices_of_several_terms_and_validates_what_converts():
    x, y = digits()
    pooled = compiled(wp.pool_model(small_classifier(), terms=3), 0.01)
    wp.cluster(pooled, x[:256])
    before = pooled.get_layer("second").indices.numpy()
    options = {"validation_data": (x[1280:], y[1280:]), "callbacks": [wp.WeightPoolCallback()]}
    history = pooled.fit(x[:1280], y[:1280], epochs=3, verbose=0, **options).history
    assert np.mean(pooled.get_layer("second").indices.numpy() != before) > 0.5
    run = wp_runtime.run(wp_convert.convert(pooled).model, Samples([x[1280:]], y[1280:]))
    assert 0.95 < run.accuracy == pytest.approx(history["val_accuracy"][-1], abs=0.01)


@pytest.mark.parametrize(
    ("options", "kernel", "lut_bytes", "version"),
    [
        ({}, "tiled", 2048, 2),
        ({}, "bitserial", 16_384, 1),
        ({"terms": 2}, "cached", 16_384, 2),
        ({"sparse": False}, "tiled", 16_384, 1),
    ],
)
def test_a_file_has_the_least_lut_and_version_that_serve(options, kernel, lut_bytes, version):
    pooled = wp.pool_model(small_classifier(), **options)
    wp.cluster(pooled, digits()[0][:8])
    conversion = wp_convert.convert(pooled, kernel=kernel)
    assert conversion.report.lut_bytes == lut_bytes
    for op, conv in decode_convs(read_model(conversion.model)).items():
        assert op.custom_options[0] == version
        assert conv.schedule.direct_tables == (lut_bytes == 2048)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": 6}, "1 to 5"),
        ({"terms": {"second": 0}}, "1 to 5"),
        ({"terms": {"typo": 2}}, "no layer 'typo'"),
        ({"terms": {"third": 2}, "keep_int8": ["third"]}, "'third' stays int8"),
        ({"sparse": True, "group_size": 4}, "only 32 sparse vectors"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises(WeightPoolError, match=message):
        wp.pool_model(small_classifier(), **options)


def test_terms_that_would_overflow_an_existing_pool_are_refused():
    first, second = (wp.WeightPool(layers.Dense(8), lut_bits=16, terms=n) for n in (1, 3))
    wp.cluster(chain((8,), first), GAUSSIANS[:8])
    with pytest.raises(WeightPoolError, match="overflows int8"):
        wp.cluster(chain((8,), first, second), GAUSSIANS[:8])
