"""The standalone runtime's plain ops on the Cortex-M3, against TFLM's reference kernels."""

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.synthetic import followed_by_pooling, plain_layer, random_inputs
from wp_convert.boards import F207
from wp_convert.flatbuffer import write_model
from wp_convert.standalone.steps import SUPPORTED
from wp_runtime import run_on_host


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
