"""The integer forms stay near the real functions. Other tests hold them to TFLM's bytes."""

import numpy as np
import pytest

from wp_graph.builder import Builder, float_tensor
from wp_graph.executor import predict, run
from wp_graph.formats.tflite import write_model
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_runtime.host import run_in_tflm


def steps_off(b, inputs, samples):
    """The root mean square, on inputs that int8 holds exactly. Rounding alone gives 0.29."""
    calibrate(graph := b.finish(inputs, [b.operators[-1].output], ["y"]), samples)
    twin = twin_of(graph)
    codes = [x.quantized(each) for x, each in zip(twin.inputs, samples, strict=True)]
    [ours], [y] = run(twin, codes), twin.outputs
    np.testing.assert_array_equal(ours, run_in_tflm(write_model(twin), codes)[0])
    [exact] = predict(graph, [x.real(each) for x, each in zip(twin.inputs, codes, strict=True)])
    return np.sqrt(np.mean(np.square(y.real(ours) - np.clip(exact, *y.limits)))) / y.scale


@pytest.mark.parametrize("size", [1e-4, 1, 1e4])
@pytest.mark.parametrize(
    ("shape", "groups", "is_centred"),
    [((50, 16), 0, True), ((4, 2048), 0, False), ((64, 64, 32), 2, True), ((9, 8), 8, True)],
)
def test_a_normalization_is_within_a_step_even_where_epsilon_rules(shape, groups, is_centred, size):
    b, x, rng = Builder(), float_tensor("x", shape), np.random.default_rng(0)
    y = b.normalization(x, 1e-5, groups, is_centred)
    b.affine(y, rng.normal(1, 0.3, shape[-1]), rng.normal(0, 0.3, shape[-1]) * is_centred)
    loudness = np.reshape([1, 0.5, 0.25], (3, *[1] * len(shape)))
    assert steps_off(b, [x], [rng.normal(0.5, 1, (3, *shape)) * loudness * size]) < 0.5


@pytest.mark.parametrize(
    ("tokens", "depth", "scale"), [(1000, 8, 0.01), (1000, 8, 1), (50, 64, 0.125), (50, 1, 3)]
)
def test_attention_is_within_a_step_whether_it_is_even_or_sharp(tokens, depth, scale):
    b, rng = Builder(), np.random.default_rng(0)
    inputs = [float_tensor("x", (count, 2 * depth)) for count in (20, tokens, tokens)]
    b.add("ATTENTION", inputs, Heads=2, Scale=scale)
    samples = [rng.normal(1, 1, (2, *x.sample_shape)) for x in inputs]
    assert steps_off(b, inputs, samples) < 1  # even weights round alike, so their errors add up
