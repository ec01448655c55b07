"""Filters that cannot change the output go, and no byte of any output changes."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.fuzzers.random_graphs import RandomGraph
from tests.helpers.support import assert_converts, chain, inputs_for, layer_reports, op_kinds
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.graph import Graph
from wp_graph.passes.pruning import bounds_of, prune
from wp_graph.passes.quantizing import unpruned_twin
from wp_graph.wp_conv.graphs import decode_convs
from wp_keras.graphs.importing import graph_of
from wp_runtime.host import run_in_tflm


def deaden(layer, filters, bias):
    kernel, biases = layer.get_weights()
    kernel[(..., filters, 0) if isinstance(layer, layers.DepthwiseConv2D) else (..., filters)] *= (
        1e-12
    )
    biases[filters] = bias
    layer.set_weights([kernel, biases])


def clustered(model, **options):
    pooled = wp.pool_model(model, **options)
    wp.cluster(pooled, x := inputs_for(model))
    return pooled, x


def any_int8(graph, count=24):
    rng = np.random.default_rng(0)
    inputs = [rng.integers(-128, 128, (count, *x.shape[1:]), np.int8) for x in graph.inputs]
    for x in inputs:
        x[0], x[1], x[2:8] = -128, 127, np.where(x[2:8] < 0, -128, 127)
    return inputs


def assert_pruning_keeps_the_bytes(pooled):
    twin = unpruned_twin(graph_of(pooled))
    inputs, before = any_int8(twin), write_model(twin)
    prune(twin)
    for old, new in zip(
        *(run_in_tflm(m, inputs) for m in (before, write_model(twin))), strict=True
    ):
        np.testing.assert_array_equal(new, old)
    return sum(op.removed_filters for op in twin.operators)


def stack(size=1, padding="valid", middle=()):
    keras.utils.set_random_seed(0)
    return chain(
        (7, 6, 3),
        layers.Conv2D(32, 3, activation="relu", name="maker"),
        *middle,
        layers.Conv2D(16, size, padding=padding, activation="relu", name="reader"),
        layers.GlobalAveragePooling2D(),
        layers.Dense(4, name="last"),
    )


SCATTERED = [n for n in range(32) if n % 4]


@pytest.mark.parametrize(
    ("dead", "bias", "options", "reader", "removed", "gathers"),
    [
        (SCATTERED, -1.0, {"terms": {"last": 1}, "keep_int8": ["reader"]}, (3, "same"), 24, False),
        (SCATTERED, 0.5, {"terms": {"last": 1}, "keep_int8": ["reader"]}, (3, "valid"), 24, False),
        (
            SCATTERED,
            0.5,
            {"terms": {"last": 1}, "keep_int8": ["reader"]},
            (3, "same"),
            0,
            False,
        ),  # beside the padding
        ([*range(8, 24), 30], 0.5, {"terms": 2}, (1,), 16, False),  # whole groups
        (SCATTERED, np.linspace(-1, 1, 24), {"terms": 3}, (1,), 23, True),
        (SCATTERED, 0.0, {"sparse": False}, (3, "same"), 23, True),
        ([3, 9], -1.0, {}, (1,), 0, False),
    ],
)
def test_constant_filters_go(dead, bias, options, reader, removed, gathers):
    deaden((model := stack(*reader)).get_layer("maker"), dead, bias)
    pooled, x = clustered(model, **options)
    assert assert_pruning_keeps_the_bytes(pooled) >= removed
    conversion = assert_converts(pooled, x)
    assert layer_reports(conversion)["maker"].removed_filters == removed
    assert ("GATHER" in op_kinds(conversion.model)) == gathers
    assert (f"{32 - removed} of 32" in str(conversion.report)) == bool(removed)
    for content in (conversion.model, conversion.twin):
        assert read_model(content).operators[0].output.shape[-1] == 32 - removed


def test_what_feeds_a_dead_depthwise_filter_goes_with_it_and_pooled_filters_go_too():
    middle = [
        layers.DepthwiseConv2D(3, padding="same", activation="relu6", name="depthwise"),
        layers.MaxPooling2D(),
    ]
    model = stack(middle=middle)
    deaden(model.get_layer("depthwise"), list(range(16)), 0.25)
    deaden(model.get_layer("reader"), [1, 2, 11], np.array([0.5, -1, 0]))
    pooled, x = clustered(model, terms=3)
    assert_pruning_keeps_the_bytes(pooled)
    reports = layer_reports(conversion := assert_converts(pooled, x))
    assert reports["maker"].removed_filters == reports["depthwise"].removed_filters == 16
    assert reports["reader"].removed_filters >= 3
    [conv] = decode_convs(read_model(conversion.model)).values()
    assert (conv.groups, conv.window.filters) == (2, 16 - reports["reader"].removed_filters)


def test_a_filter_that_is_only_quiet_on_the_samples_stays():
    keras.utils.set_random_seed(0)
    model = chain((16,), layers.Dense(8, activation="relu", name="maker"), layers.Dense(3))
    kernel, bias = model.get_layer("maker").get_weights()
    kernel[:, 0], bias[0] = 1.0, -25.0  # it takes nearly all inputs at their largest
    model.get_layer("maker").set_weights([kernel, bias])
    pooled, x = clustered(model, pool_dense=True, keep_int8=["maker"])
    assert (x[0] @ kernel + bias)[:, 0].max() < -10
    assert layer_reports(wp_convert.convert(pooled))["maker"].removed_filters == 0


def test_the_outputs_keep_their_size():
    deaden((model := stack()).get_layer("last"), [1, 2], 0.5)
    pooled, [x] = clustered(model)
    [outputs] = wp_runtime.run(wp_convert.convert(pooled).model, x).real_outputs
    np.testing.assert_allclose(outputs, pooled(x), atol=0.02)


@pytest.mark.parametrize("seed", range(10))
def test_random_graphs_with_dead_filters(seed):
    rng, model = np.random.default_rng(seed), RandomGraph(seed).model
    for layer in model._flatten_layers():
        kernel = getattr(layer, "kernel", None)
        if kernel is not None and "Transpose" not in type(layer).__name__:
            axis = -2 if "Depthwise" in type(layer).__name__ else -1
            alive = rng.random(kernel.shape[axis]) < rng.choice([0.3, 1])
            alive[0] = True
            kernel.assign(kernel * np.where(alive, 1, 1e-12).reshape(-1, *[1] * (-1 - axis)))
    pooled, _ = clustered(model, pool_dense=True, terms=seed % 3 + 1)
    assert_pruning_keeps_the_bytes(pooled)
    conversion = wp_convert.convert(pooled)
    twin, inputs = read_model(conversion.twin), any_int8(read_model(conversion.twin))
    made = [op.output for op in twin.operators]
    seen = run_in_tflm(write_model(Graph(twin.inputs, twin.operators, made)), inputs)
    bounds = bounds_of(twin)
    for tensor, values in zip(made, seen, strict=True):
        values = values.reshape(-1, len(bounds[tensor].low))
        assert (bounds[tensor].low <= values).all() and (values <= bounds[tensor].high).all()
    for ours, theirs in zip(
        run_in_tflm(conversion.model, inputs), run_in_tflm(conversion.twin, inputs), strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)
