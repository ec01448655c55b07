"""The graph's executor. TFLM is the oracle of its integers, and Keras that of its floats."""

import dataclasses

import numpy as np
import pytest

import wp_convert
import wp_keras as wp
from benchmarks import synthetic
from benchmarks.fit_costs import pooled_case
from tests.fuzzers.random_graphs import RandomGraph
from tests.helpers.support import inputs_for
from wp_convert.lower.steps import SUPPORTED
from wp_graph import executor
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.graph import WP_CONV
from wp_graph.operators import KINDS
from wp_graph.window import Window
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.tracing import outputs_of
from wp_runtime.host import run_in_executor, run_in_tflm


def assert_like_tflm(rng, graph, count=4, activation_bits=8):
    x = synthetic.random_inputs(rng, graph, count)
    for each in x:  # the ends of int8 make the largest sums
        each[0] = np.where(each[0] < 0, -128, 127)
    content = write_model(graph, metadata=False)
    expected = run_in_tflm(content, x, activation_bits)
    made = run_in_executor(read_model(content), x, activation_bits)
    for ours, theirs in zip(made, expected, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_every_operator_has_a_case_here():
    only_in_float = {"AFFINE", "RESCALE", "CLIP", "AUDIO_FEATURES", "MATMUL"}
    assert {*SUPPORTED, WP_CONV, "RESHAPE", "DELAY", *only_in_float} == set(KINDS)


@pytest.mark.parametrize("kind", SUPPORTED)
def test_each_operator_gives_the_bytes_of_tflm(kind):
    rng = np.random.default_rng(7)
    for _ in range(40):
        assert_like_tflm(rng, synthetic.plain_layer(rng, kind))


@pytest.mark.parametrize("bits", [8, 5, 2])
def test_pooled_layers_give_the_bytes_of_our_kernels_in_tflm(bits):
    rng = np.random.default_rng(bits)
    for _ in range(40):
        assert_like_tflm(rng, pooled_case(rng), 2, bits)


def test_sums_past_the_mantissa_of_float32_stay_exact():
    rng, depth = np.random.default_rng(0), 6000
    weights = np.where(np.arange(depth) < depth // 2, 1, -1) * rng.integers(
        120, 128, (8, 1, 1, depth)
    )
    graph = synthetic.weighted_layer(
        rng, Window.over((2, 2, depth), 8, (1, 1)), weights=weights, fused=0
    )
    _, kernel, bias = graph.operators[0].inputs
    [x] = inputs = [np.repeat(rng.integers(120, 128, (1, 2, 2, depth), np.int8), 2, 0)]
    x[1, ..., 0] -= 1
    # Each step of the sum is a step of the output, and the bias takes one pixel to the middle.
    kernel.scales = (1.0,) * 8
    bias.data = (128 - weights[:, 0, 0] @ (x[0, 0, 0].astype(int) + 128)).astype(np.int32)
    [expected] = run_in_tflm(write_model(graph), inputs)
    assert (expected[0, 0, 0] == 0).all()
    np.testing.assert_array_equal(executor.run(graph, inputs)[0], expected)


@pytest.mark.parametrize("seed", range(20, 28))
def test_random_graphs_give_kerass_floats_and_tflms_bytes_in_every_tensor(seed):
    model, rng = RandomGraph(seed).model, np.random.default_rng(seed)
    x = inputs_for(model, 8)
    for ours, theirs in zip(
        executor.predict(graph_of(model), x), outputs_of(model, x), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)
    bits = 8 if seed % 2 else 4
    wp.cluster(pooled := wp.pool_model(model, activation_bits=bits, terms=1 + seed % 3), x)
    graph = read_model(wp_convert.convert(pooled).model)
    made = [op.output for op in graph.operators]
    assert_like_tflm(rng, dataclasses.replace(graph, outputs=made))
