"""The standalone runtime's plain ops on the Cortex-M3, against TFLM's reference kernels."""

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.synthetic import (
    followed_by_addition,
    followed_by_pooling,
    plain_layer,
    random_inputs,
    weighted_layer,
)
from sweep import random_depthwise
from wp_convert.format.flatbuffer import write_model
from wp_convert.format.window import Window
from wp_convert.planning.depthwise import depthwise_steps
from wp_convert.planning.steps import SUPPORTED, steps_of
from wp_runtime import run_on_host
from wp_targets import F207


def assert_like_tflm(rng, graphs, *extra):
    inputs = [random_inputs(rng, graph) for graph in graphs]
    results = harness.measure(list(map(harness.standalone, graphs, inputs)), extra=extra)[F207]
    for number, (graph, x, result) in enumerate(zip(graphs, inputs, results, strict=True)):
        [expected] = run_on_host(write_model(graph), x)
        np.testing.assert_array_equal(result.outputs[0], expected.ravel(), f"case {number}")


@pytest.mark.parametrize("kind", SUPPORTED)
def test_each_op_gives_the_bytes_of_tflm(kind):
    rng = np.random.default_rng(1)
    assert_like_tflm(rng, [plain_layer(rng, kind, channels=40) for _ in range(30)])


@pytest.mark.parametrize("kind", ["CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "ADD"])
def test_the_portable_loops_give_them_too(kind):
    rng = np.random.default_rng(2)
    graphs = [plain_layer(rng, kind) for _ in range(12)]
    assert_like_tflm(rng, graphs, harness.core_library("-DWP_PORTABLE"))


@pytest.mark.parametrize("pooling", ["MAX_POOL_2D", "AVERAGE_POOL_2D"])
def test_pooling_fused_into_a_convolution(pooling):
    rng = np.random.default_rng(3)
    graphs = []
    while len(graphs) < 50:
        conv = plain_layer(rng, "CONV_2D", side=20, channels=int(rng.choice([4, 40])))
        size, stride = int(rng.integers(2, 5)), int(rng.integers(1, 4))
        same = rng.random() < 0.5 or min(conv.outputs[0].shape[1:3]) < size
        graphs.append(followed_by_pooling(conv, pooling, size, stride, same))
    assert_like_tflm(rng, graphs)


@pytest.mark.parametrize("portable", [False, True])
def test_every_way_to_run_a_depthwise_layer_gives_the_bytes_of_tflm(portable):
    programs, expected, functions = [], [], []
    for seed in range(20 if portable else 70):
        graph, x = random_depthwise(seed)
        ways = list(depthwise_steps(graph.operators[0]))
        ways = [ways[0], *ways[1:][seed % 3 :: 3], ways[-1]]
        programs += [harness.one_step(way, [x]) for way in ways]
        expected += run_on_host(write_model(graph), [x]) * len(ways)
        functions += [way.calls[0].function for way in ways]
    assert set(functions) == {"depthwise", "depthwise_paired", "depthwise_small"}
    results = harness.measure(programs, extra=[harness.core_library("-DWP_PORTABLE")] * portable)
    for number, (result, right) in enumerate(zip(results[F207], expected, strict=True)):
        np.testing.assert_array_equal(result.outputs[0], right.ravel(), f"case {number}")


@pytest.mark.parametrize("kind", ["ADD", "SUB"])
def test_an_addition_fused_into_a_convolution(kind):
    rng = np.random.default_rng(4)
    convs = [plain_layer(rng, "CONV_2D", channels=48) for _ in range(16)]
    convs += [weighted_layer(rng, Window.over((7, 9, n), n, (3, 3))) for n in (5, 40)]  # its input
    graphs = [followed_by_addition(rng, conv, kind) for conv in convs]
    assert all(len(steps_of(graph)) == 1 for graph in graphs)
    assert_like_tflm(rng, graphs)


def test_the_mean_of_one_pixel_whose_factor_happens_to_be_short():
    rng = np.random.default_rng(5)
    graph = weighted_layer(rng, Window.over((1, 40, 1), 1, (1, 1)), weights=np.ones((1, 1, 1, 1)))
    graph.operators[0].inputs[2].data[:] = 0
    assert steps_of(graph)[0].calls[0].function == "reduce_mean"
    assert_like_tflm(rng, [graph])
