"""Requantizing by one multiply, against TFLM's two roundings."""

import dataclasses

import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
from benchmarks import harness
from benchmarks.synthetic import (
    WEIGHTED,
    activation,
    linear_output,
    pooled_layer,
    single,
    sparse_pool,
    weighted_layer,
)
from examples.networks import resnet
from tests.helpers.support import chain, inputs_for
from tests.helpers.sweep import assert_on_all_cores
from wp_common import WeightPoolError
from wp_convert.lower.steps import steps_of
from wp_graph.fixed_point import apply_multiplier, split_multiplier
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.short_factors import LinearRequant, has_short_factors, short_scales
from wp_graph.window import Window
from wp_graph.wp_conv.conv import Schedule
from wp_graph.wp_conv.graphs import decode_convs
from wp_graph.wp_conv.options import decode
from wp_runtime.host import run_in_tflm


def assert_like_tflm(graphs, inputs):
    expected = [run_in_tflm(write_model(graph), inputs)[0] for graph in graphs]
    assert_on_all_cores([harness.standalone(graph, inputs) for graph in graphs], expected)


def test_every_sum_gives_the_byte_of_tflm_on_every_core():
    rng, graphs = np.random.default_rng(0), []
    for zero_point in (-128, -3, 127):
        w, weights = Window.over((64, 64, 2), 48, (1, 1)), np.tile([1, 64], (48, 1, 1, 1))
        graph = weighted_layer(rng, w, weights=weights, zero_points=(0, zero_point), fused=0)
        x, kernel, bias = graph.operators[0].inputs
        factors = np.concatenate([2.0 ** np.arange(-15, 1), 2 ** rng.uniform(-15, 0.3, 32)])
        kernel.scales = tuple(short_scales(factors, x.scale, graph.outputs[0].scale, False))
        # The 4,096 sums in a row hold a step of the output, and for most filters zero as well.
        bias.data = np.round(rng.choice([-0.5, 0.5, -100.5, 100.5], 48) / factors).astype(np.int32)
        bias.scales = tuple(np.array(kernel.scales) * x.scale)
        assert has_short_factors(graph.operators[0])
        graphs.append(graph)
    assert_like_tflm(graphs, [(np.indices((64, 64)).transpose(1, 2, 0)[None] - 32).astype(np.int8)])


@pytest.mark.parametrize("seed", range(20))
def test_lines_and_their_long_form_round_as_tflm_at_every_step_of_the_output(seed):
    rng = np.random.default_rng(seed)
    grids, zero = np.float32(10 ** rng.uniform(-3, 0, 2)).tolist(), int(rng.integers(-128, 128))
    scales = short_scales(2 ** rng.uniform(-17, 4, 300) * grids[1] / grids[0], *grids, seed % 2)
    mantissas, exponents = split_multiplier(scales * grids[0] / grids[1])
    bias = rng.integers(-50, 50, 300)
    lines = LinearRequant.of(bias, mantissas, exponents, zero)
    steps = (np.arange(-257, 257)[:, None] + 0.5) * 2**16 // lines.factors - bias
    sums = np.concatenate([steps.astype(np.int64) + near for near in range(-3, 4)])
    expected = np.clip(apply_multiplier(sums + bias, mantissas, exponents) + zero, -128, 127)

    values = sums * lines.factors + lines.offsets  # as docs/internals/format.md has it
    dips = (1 << lines.dips.astype(int) // 4) % 2**16 + lines.dips % 4 - 1
    values -= dips * (values - dips < zero * 2**16)
    np.testing.assert_array_equal(np.clip(values >> 16, -128, 127), expected)
    again, *multipliers = lines.long_form(zero)
    rebuilt = np.clip(apply_multiplier(sums + again, *multipliers) + zero, -128, 127)
    np.testing.assert_array_equal(rebuilt, expected)


def test_a_linear_add_gives_the_byte_of_tflm_for_every_pair():
    rng, graphs = np.random.default_rng(0), []
    for kind in ("ADD", "SUB") * 3:
        a, b, y = (
            activation((256, 256, 1), rng.uniform(0.02, 0.08), rng.integers(-128, 128))
            for _ in range(3)
        )
        graphs.append(single(kind, [a, b], linear_output(kind, a, b, y), FusedActivationFunction=0))
        assert steps_of(graphs[-1])[0].calls[0].function == "add_linear"
        assert 1 <= graphs[-1].outputs[0].scale / y.scale < 1.001
    assert_like_tflm(
        graphs, list((np.indices((256, 256)) - 128).astype(np.int8)[:, None, ..., None])
    )


def test_sums_that_could_overflow_are_not_short_and_a_file_that_says_so_is_refused():
    rng = np.random.default_rng(0)
    layer = pooled_layer(rng, Window.over((4, 4, 8), 3, (1, 1)), sparse_pool(rng))
    [op], schedule = layer.twin.operators, Schedule("tiled", False, 2, 1, 3, True)
    assert has_short_factors(op) and decode(layer.graph(schedule).operators[0]).short_factors
    op.inputs[2].data = np.array([0, 2**31 // 70_000 + 10**5, 0], np.int32)
    assert not has_short_factors(op)
    scaled = dataclasses.replace(layer.conv, exponents=layer.conv.exponents * 0 + 7)
    with pytest.raises(WeightPoolError, match="damaged"):
        decode(layer._replace(conv=scaled).graph(schedule).operators[0])


def separable():
    stack = [layers.Conv2D(16, 3), layers.ReLU(6), layers.DepthwiseConv2D(3), layers.ReLU(6)]
    return chain((9, 9, 3), *stack, layers.Conv2D(8, 1), layers.Flatten(), layers.Dense(5))


@pytest.mark.parametrize("build", [separable, lambda: resnet((8, 8, 3), 4, (16, 24), 1)])
def test_the_converter_leaves_nothing_to_the_slow_paths(build):
    pooled = wp.pool_model(build(), terms=2)
    wp.cluster(pooled, [20 * x for x in inputs_for(pooled)])
    graph = read_model(wp_convert.convert(pooled).model)
    assert all(conv.short_factors for conv in decode_convs(graph).values())
    weighted = [op for op in graph.operators if op.kind in WEIGHTED and not op.is_mean]
    assert weighted and all(map(has_short_factors, weighted))
    assert not any(
        step.op.kind == "ADD" or step.events["clamped_output"] for step in steps_of(graph)
    )
