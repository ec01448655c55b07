import numpy as np
import pytest

from wp_graph.weights import round_balanced


@pytest.mark.parametrize("shape", [(8, 3, 3, 3), (4, 1, 1, 100), (6, 5, 5, 1), (3, 1, 1, 1)])
def test_errors_cancel_over_each_channel_and_each_filter(shape):
    weights = np.random.default_rng(0).uniform(-127, 127, shape)
    weights[0] = np.round(weights[0])
    errors = round_balanced(weights) - weights
    assert not errors[0].any() and np.abs(errors).max() < 1
    assert np.abs(errors.sum(axis=(1, 2))).max() < 1
    assert np.abs(errors.sum(axis=(1, 2, 3))).max() <= 0.5
