"""The choice of pool entries, against a plain search and against the convolution's output."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.ndimage import gaussian_filter

from wp_graph.pooling.clustering import find_pool
from wp_graph.pooling.settings import PoolSettings
from wp_keras import assignment

MASK = (np.arange(16) < 13).reshape(2, 8).astype(np.float32)


def case(window):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(32, int(np.prod(window)), 2, 8)).astype(np.float32) * MASK
    pool, step = find_pool(vectors[:, :, 0].reshape(-1, 8), PoolSettings(), seed=0)
    return vectors, (pool * step).astype(np.float32), np.zeros((*vectors.shape[:3], 64), np.float32)


def plain_nearest(vectors, pool):
    return np.square((vectors[..., None, :] - pool) * MASK[:, None]).sum(-1).argmin(-1)


def by_distance(vectors, pool, head_start, window):
    given = tf.constant(vectors), tf.constant(pool), MASK, head_start, window
    return assignment.by_distance(*given).numpy()


@pytest.mark.parametrize("window", [(), (1, 1), (64,)])
def test_one_tap_and_long_kernels_take_the_nearest(window):
    vectors, pool, none = case(window)
    assert np.mean(by_distance(vectors, pool, none, window) == plain_nearest(vectors, pool)) > 0.999


@pytest.mark.parametrize("window", [(3, 3), (5, 3), (1, 7)])
def test_carried_errors_cancel_on_a_smooth_input(window):
    vectors, pool, none = case(window)
    noise = np.random.default_rng(1).normal(size=(4, 24, 24, 16)).astype(np.float32)
    x = gaussian_filter(noise, (0, 1, 1, 0))

    def output_error(indices):
        error = (vectors - pool[indices] * MASK).reshape(32, *window, 16).transpose(1, 2, 3, 0)
        return np.var(tf.nn.conv2d(x, error, 1, "VALID"))

    carried = output_error(by_distance(vectors, pool, none, window))
    assert carried < 0.8 * output_error(plain_nearest(vectors, pool))


def test_a_head_start_holds_an_index():
    vectors, pool, none = case((3, 3))
    held = np.random.default_rng(1).integers(64, size=none.shape[:3])
    chosen = by_distance(vectors, pool, tf.one_hot(held, 64, 1e9), (3, 3))
    np.testing.assert_array_equal(chosen, held)


def test_the_papers_rule_takes_the_least_angle():
    vectors, pool, none = case((3, 3))
    chosen = assignment.by_angle(tf.constant(vectors), tf.constant(pool), MASK, none).numpy()
    directions = pool / np.linalg.norm(pool, axis=1)[:, None]
    assert np.mean(chosen[:, :, 0] == (vectors[:, :, 0] @ directions.T).argmax(-1)) > 0.999
