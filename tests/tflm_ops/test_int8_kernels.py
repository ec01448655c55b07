"""The standalone runtime's plain ops on every core, against TFLM's reference kernels."""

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
from tests.helpers.sweep import assert_on_all_cores, random_depthwise
from wp_convert.lower.depthwise import depthwise_steps
from wp_convert.lower.ops.filters import convolution
from wp_convert.lower.steps import SUPPORTED, steps_of
from wp_convert.targets import BOARDS
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.window import Window
from wp_runtime.host import run_in_tflm


def assert_like_tflm(rng, graphs):
    inputs = [random_inputs(rng, graph) for graph in graphs]
    expected = [run_in_tflm(write_model(g), x)[0] for g, x in zip(graphs, inputs, strict=True)]
    assert_on_all_cores(list(map(harness.standalone, graphs, inputs)), expected)


@pytest.mark.parametrize("kind", SUPPORTED)
def test_each_op_gives_the_bytes_of_tflm(kind):
    rng = np.random.default_rng(1)
    assert_like_tflm(rng, [plain_layer(rng, kind, channels=40) for _ in range(12)])


def test_the_portable_loops_serve_an_arm_core_too():
    rng = np.random.default_rng(2)
    graphs = [plain_layer(rng, kind) for kind in ("CONV_2D", "DEPTHWISE_CONV_2D", "ADD") * 8]
    inputs = [random_inputs(rng, graph) for graph in graphs]
    programs, m4 = list(map(harness.standalone, graphs, inputs)), BOARDS["cortex-m4"]
    portable = harness.measure(programs, [m4], lambda c: [harness.core_library(c, "-DWP_PORTABLE")])
    for graph, x, result in zip(graphs, inputs, portable[m4], strict=True):
        np.testing.assert_array_equal(
            result.outputs[0], run_in_tflm(write_model(graph), x)[0].ravel()
        )


@pytest.mark.parametrize("size", [(7, 7), (7, 9), (14, 14), (1, 257)])
def test_the_largest_sums_of_a_large_depthwise_window_overflow_no_lane(size):
    rng, w = np.random.default_rng(0), Window.over((size[0] + 1, size[1], 4), 4, size, same=False)
    weights = np.broadcast_to(np.array([127, -127, 127, -127])[:, None, None, None], (4, *size, 1))
    graph = weighted_layer(rng, w, "DEPTHWISE_CONV_2D", weights, (0, 0), 0)
    _, kernel, bias = graph.operators[0].inputs
    kernel.scales, bias.data = (2**-15,) * 4, np.zeros(4, np.int32)
    way = list(depthwise_steps(graph.operators[0]))[-1]
    assert way.calls[0].function == ("depthwise_paired" if w.taps <= 256 else "depthwise")
    x = np.broadcast_to(np.array([-128, -128, 127, 127], np.int8), graph.inputs[0].shape)
    assert_on_all_cores([harness.one_step(way, [x])], run_in_tflm(write_model(graph), [x]))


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


def test_every_way_to_run_a_depthwise_layer_gives_the_bytes_of_tflm():
    programs, expected, functions = [], [], []
    for seed in range(70):
        graph, x = random_depthwise(seed)
        ways = list(depthwise_steps(graph.operators[0], harness.M4))
        ways = [ways[0], *ways[1:][seed % 3 :: 3], ways[-1]]
        programs += [harness.one_step(way, [x]) for way in ways]
        expected += run_in_tflm(write_model(graph), [x]) * len(ways)
        functions += [way.calls[0].function for way in ways]
    assert set(functions) == {f"depthwise{kind}" for kind in ("", "_paired", "_3x3", "_small")}
    assert_on_all_cores(programs, expected)


def test_first_and_thin_layers_give_the_bytes_of_tflm_with_any_spare_scratch():
    rng, programs, expected = np.random.default_rng(7), [], []
    for seed in range(40):
        image, filters = (
            rng.integers(1, 20, 2).tolist(),
            int(rng.integers(1, 90 if seed % 2 else 20)),
        )
        if seed % 2:
            w = Window.over(
                (*image, int(rng.integers(1, 280 if seed % 8 == 1 else 60))), filters, (1, 1)
            )
        else:
            w = Window.over(
                (*image, int(rng.integers(1, 5))), filters, (3, 3), (1 + seed % 4 // 2,) * 2
            )
        zero_points = [int(rng.choice([-128, rng.integers(-128, 128)])) for _ in range(2)]
        shape, is_extreme = (filters, w.height, w.width, w.channels), seed % 3 == 0
        weights = rng.choice([-128, 127], shape) if is_extreme else None
        graph = weighted_layer(rng, w, "CONV_2D", weights, zero_points, 0, seed % 7 > 0)
        [x] = random_inputs(rng, graph)
        x = np.where(x < -100, -128, 127).astype(np.int8) if is_extreme else x
        ways = list(convolution(graph.operators[0], harness.M4))
        programs.append(harness.one_step(ways[seed % len(ways)], [x]))
        expected += run_in_tflm(write_model(graph), [x])
    assert_on_all_cores(programs, expected)


def test_whole_depthwise_windows_give_the_bytes_of_tflm_for_any_number_of_channels():
    rng, programs, expected = np.random.default_rng(8), [], []
    for channels in range(4, 20):
        image = (*rng.integers(8, 16, 2).tolist(), channels)
        strides, dilations = rng.integers(1, 3, (2, 2)).tolist()
        w = Window.over(image, channels, (3, 3), strides, dilations)
        graph = weighted_layer(rng, w, "DEPTHWISE_CONV_2D")
        x = random_inputs(rng, graph)
        programs.append(harness.one_step(list(depthwise_steps(graph.operators[0]))[-1], x))
        expected += run_in_tflm(write_model(graph), x)
    assert all("kWholeWindows" in program.source for program in programs)
    assert_on_all_cores(programs, expected)


@pytest.mark.parametrize("kind", ["ADD", "SUB"])
def test_an_addition_fused_into_a_convolution(kind):
    rng = np.random.default_rng(4)
    convs = [plain_layer(rng, "CONV_2D", channels=48) for _ in range(16)]
    convs += [weighted_layer(rng, Window.over((7, 9, n), n, (3, 3))) for n in (5, 40)]  # its input
    graphs = [followed_by_addition(rng, conv, kind) for conv in convs]
    assert all(len(steps_of(graph)) == 1 for graph in graphs)
    assert_like_tflm(rng, graphs)


def test_the_paired_dense_kernel_gives_the_bytes_of_tflm_up_to_its_largest_sum():
    rng, graphs = np.random.default_rng(6), []
    for depth in (*(4 * rng.integers(1, 70, 14)).tolist(), 516, 520):
        w = Window.over((1, 1, depth), int(rng.integers(2, 70)), (1, 1))
        weights = np.full((w.filters, 1, 1, depth), -127) if depth > 500 else None
        zeros = rng.integers(-128, 128, 2).tolist()
        graphs.append(weighted_layer(rng, w, "FULLY_CONNECTED", weights, zeros, 0, depth % 8 > 0))
    *graphs, too_large = graphs
    _, kernel, bias = graphs[-1].operators[0].inputs
    kernel.scales, bias.data = (2**-18,), np.zeros_like(bias.data)  # so that nothing saturates
    inputs = [random_inputs(rng, graph) for graph in graphs]
    inputs[-1][0][:] = -128
    programs = [
        harness.standalone(g, x, board=harness.M4) for g, x in zip(graphs, inputs, strict=True)
    ]
    assert all("dense_paired" in program.source for program in programs)
    assert "dense_paired" not in harness.standalone(too_large, [], board=harness.M4).source
    expected = [run_in_tflm(write_model(g), x)[0] for g, x in zip(graphs, inputs, strict=True)]
    assert_on_all_cores(programs, expected)


def test_a_dense_layer_of_one_unit_or_two_gives_the_bytes_of_tflm():
    rng, graphs = np.random.default_rng(7), []
    for depth in (*rng.integers(40, 300, 8).tolist(), 7104):
        w = Window.over((1, 1, depth), 1 + depth % 2, (1, 1))
        zeros = rng.integers(-128, 128, 2).tolist()
        graphs.append(weighted_layer(rng, w, "FULLY_CONNECTED", None, zeros, 0, depth % 3 > 0))
    assert {steps_of(graph)[0].calls[0].function for graph in graphs} == {"dense_by_unit"}
    assert_like_tflm(rng, graphs)


def test_the_mean_of_one_pixel_whose_factor_happens_to_be_short():
    rng = np.random.default_rng(5)
    w, ones = Window.over((1, 40, 1), 1, (1, 1)), np.ones((1, 1, 1, 1))
    (stored := weighted_layer(rng, w, weights=ones, fused=0)).operators[0].inputs[2].data[:] = 0
    graph = read_model(write_model(stored))
    assert steps_of(graph)[0].calls[0].function == "reduce_mean"
    assert_like_tflm(rng, [graph])
