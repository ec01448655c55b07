"""The four kernels: inside TFLM's wheel against its builtin convolution, and on every core."""

import ctypes
import dataclasses

import numpy as np
import pytest

from benchmarks import harness
from benchmarks.synthetic import (
    followed_by_addition,
    followed_by_pooling,
    pooled_layer,
    random_inputs,
    random_pool,
    sparse_pool,
)
from tests.helpers.reference import reference_conv
from tests.helpers.sweep import (
    assert_on_all_cores,
    random_conv,
    random_layer,
    random_schedule,
    random_small_window,
    random_sparse_conv,
    random_usual_conv,
)
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.kernel_model import count_events
from wp_convert.lower.kernel_scratch import has_byte_lanes, scratch_bytes
from wp_convert.lower.loops import pooled_loops
from wp_convert.lower.tables import VARIANTS
from wp_convert.targets import BOARDS, F207
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.window import Window
from wp_graph.wp_conv.conv import ALL_KERNELS, Schedule
from wp_graph.wp_conv.options import decode, encode
from wp_runtime.host import run_in_tflm
from wp_runtime.libraries import library_path


def on_host(graph, x, bits=8):
    return run_in_tflm(write_model(graph), [x], bits)[0]


def scratch_in_cpp(options):
    plugin = ctypes.CDLL(str(library_path("wp_tflm_plugin")))
    plugin.wp_scratch_bytes.restype = ctypes.c_size_t
    return plugin.wp_scratch_bytes(options)


def assert_on_cores(cases):
    """Each case is a graph, one sample and the right output."""
    programs = [harness.standalone(graph, [x]) for graph, x, _ in cases]
    assert_on_all_cores(programs, [expected for _, _, expected in cases])


@pytest.mark.parametrize("seed", range(100))
def test_every_kernel_gives_the_bytes_of_the_builtin_convolution(seed):
    layer, x = random_layer(seed)
    expected = on_host(layer.twin, x)
    np.testing.assert_array_equal(reference_conv(layer.conv, x, 8), expected)
    for kernel in ALL_KERNELS:
        graph = layer.graph(random_schedule(seed, layer.conv, kernel), shared_lut=seed % 2)
        np.testing.assert_array_equal(on_host(graph, x), expected, kernel)


@pytest.mark.parametrize("seed", range(1000, 1070))
def test_fewer_bits_give_the_reference_whether_stored_or_set_at_run_time(seed):
    layer, x = random_layer(seed)
    bits = seed % 7 + 1
    expected = reference_conv(layer.conv, x, bits)
    for kernel in ALL_KERNELS:
        schedule = random_schedule(seed, layer.conv, kernel)
        stored = layer.graph(schedule, activation_bits=bits)
        np.testing.assert_array_equal(on_host(stored, x), expected, kernel)
        np.testing.assert_array_equal(on_host(layer.graph(schedule), x, bits), expected, kernel)


@pytest.mark.parametrize(
    ("lut_bits", "limit", "coefficients"),
    [
        *((bits, limit, (1,)) for bits, limit in [(4, 7), (8, 10), (8, 21), (8, 127), (16, 1016)]),
        (8, 3, (1,)),
        (8, 3, (123, 1, 1, 1, 1)),
        (16, 3, (64, 63)),
        (8, 10, (1, 62)),
        (8, 127, (4, 2, 1)),
    ],
)
def test_the_largest_sums_overflow_no_lane(lut_bits, limit, coefficients):
    cases = [case for z in (-128, 127) for case in largest_sums(lut_bits, limit, coefficients, z)]
    for graph, x, expected in cases:
        np.testing.assert_array_equal(on_host(graph, x[None]), expected)
    assert_on_cores(cases)


def largest_sums(lut_bits, limit, coefficients, zero_point):
    rng, direct = np.random.default_rng(0), limit == 3
    pool = random_pool(rng, limit=limit, lut_bits=lut_bits)
    pool = sparse_pool(rng, lut_bits=lut_bits) if direct else pool
    indices = np.zeros((4 * len(coefficients), 3, 3, 16), int)
    indices[len(indices) // 2 :] = 32  # the vector with the largest sum, and its negative
    layer = pooled_layer(
        rng,
        Window.over((3, 18, 128), 4, (3, 3), same=False),
        pool,
        indices,
        coefficients,
        zero_points=(zero_point, 0),
        fused=0,
    )
    kernel, bias = layer.twin.operators[0].inputs[1:]
    largest = 255 * limit * 144 * sum(coefficients)
    kernel.scales, bias.data = (100 / largest,) * 4, np.zeros(4, np.int32)
    negated, levels = layer.conv.mantissas < 0, layer.conv.levels[:7]
    conv = layer.conv.of(layer.twin.operators[0], pool, indices, negated, levels, 8, coefficients)
    layer = layer._replace(conv=conv)
    x = np.full((1, 3, 18, 128), -1 - zero_point, np.int8)
    expected = on_host(layer.twin, x)
    assert np.abs(expected).max() == 100  # not hidden by saturation
    schedules = [Schedule(name) for name in ALL_KERNELS if name != "tiled"]
    schedules += [
        Schedule("tiled", False, words, groups, 4, direct)
        for words in (1, 2, 8)
        for groups in (4, 16)
    ]
    schedules += [Schedule("tiled", False, n, 16, 4, True, kept_rows=True) for n in (2, 4)] * direct
    return [(layer.graph(schedule), x[0], expected) for schedule in schedules]


def test_the_loops_for_usual_layers_give_the_bytes_of_tflm_on_every_core():
    cases, used = [], set()
    for seed in (*range(40), 84):
        layer, schedule, x = random_usual_conv(seed)
        cases.append((layer.graph(schedule), x, on_host(layer.twin, x)))
        np.testing.assert_array_equal(on_host(cases[-1][0], x), cases[-1][2])
        used |= pooled_loops(dataclasses.replace(layer.conv, schedule=schedule))
    own = ("cube_words", "wp_gather_triples", "wp_gather_strided", "wp_gather_singles")
    assert used >= {name for name in VARIANTS if name.startswith(own)}
    assert_on_cores(cases)


def test_dense_layers_and_gathers_that_requantize_give_the_reference():
    cases, events = [], set()
    for seed in range(64):
        layer, schedule, x = random_small_window(seed)
        conv = dataclasses.replace(layer.conv, activation_bits=[8, 8, 8, 8, 5][seed % 5])
        graph = layer.graph(schedule, activation_bits=conv.activation_bits)
        expected = reference_conv(conv, x, 5) if seed % 5 == 4 else on_host(layer.twin, x)
        np.testing.assert_array_equal(on_host(graph, x), expected)
        cases.append((graph, x, expected))
        options = encode(dataclasses.replace(conv, schedule=schedule), inline_lut=True)
        assert scratch_in_cpp(options) == scratch_bytes(conv, schedule), seed
        events |= set(+count_events(conv, schedule))
    assert {
        f"dense_{loop}" for loop in ("sixteen", "term", "quad", "rest", "mapped_pair")
    } <= events
    assert {"near_index", "unpaired4_run", "unpaired8_run"} <= events
    assert {"finished4_term", "finished8_term", "finished4_filter", "finished8_filter"} <= events
    assert_on_cores(cases)


@pytest.mark.parametrize("kernel", ALL_KERNELS)
def test_every_core_gives_the_reference(kernel):
    cases = []
    for seed in range(2000, 2000 + (90 if kernel == "tiled" else 11)):
        graph, conv, x = random_conv(seed, kernel)
        sample = x[[0, 0, 1, 3, 4][seed % 5]]
        cases.append((graph, sample, reference_conv(conv, sample[None], conv.activation_bits)))
    assert_on_cores(cases)


def test_four_lanes_and_dense_lines_give_the_reference():
    cases, loops = [], set()
    for seed in range(120):
        graph, conv, x = random_sparse_conv(seed)
        expected = reference_conv(conv, x, conv.activation_bits)
        if seed < 30:
            np.testing.assert_array_equal(on_host(graph, x), expected)
        cases.append((graph, x[0], expected[0]))
        loops |= {name for name in +count_events(conv, conv.schedule) if name.endswith("_run")}
    assert {"bytes2_run", "bytes4_run", "byte_triples_run", "line_run"} <= loops
    assert_on_cores(cases)


@pytest.mark.parametrize(("size", "words"), [(3, 4), (5, 4), (3, 8), (5, 8)])
def test_the_largest_entries_overflow_no_byte_lane(size, words):
    rng, w = np.random.default_rng(0), Window.over((5, 16, 160), 2, (size, size))
    indices = np.zeros((2, size, size, 20), int) + np.array([0, 32])[:, None, None, None]
    layer = pooled_layer(rng, w, sparse_pool(rng), indices, zero_points=(-128, 0), fused=0)
    factors = {
        "mantissas": np.full(2, 2**30),
        "exponents": np.full(2, -11),
        "bias": np.zeros(2, int),
    }
    schedule = Schedule("tiled", False, words, 20, 2, True, True)
    changes = {"activation_bits": 4, "short_factors": False, **factors}
    conv, cases = dataclasses.replace(layer.conv, **changes), []
    assert has_byte_lanes(conv, schedule)
    for value in (-128, 127):  # for which the second filter's entries are 45, and the first's
        x = np.full((1, 5, 16, 160), value, np.int8)
        expected = reference_conv(conv, x, 4)
        assert np.abs(expected).max() < 127  # not hidden by saturation
        np.testing.assert_array_equal(on_host(layer.graph(schedule, **changes), x), expected)
        cases.append((layer.graph(schedule, **changes), x[0], expected))
    assert_on_cores(cases)


def test_an_addition_fused_into_a_pooled_layer_gives_the_bytes_of_tflm():
    rng = np.random.default_rng(0)
    graphs = [random_conv(seed, (*ALL_KERNELS, "tiled")[seed % 6])[0] for seed in range(3100, 3124)]
    graphs = [followed_by_addition(rng, graph) for graph in graphs]
    inputs = [random_inputs(rng, graph) for graph in graphs]
    results = harness.measure(list(map(harness.standalone, graphs, inputs)))[F207]
    for graph, x, result in zip(graphs, inputs, results, strict=True):
        assert len(result.laps) == 1
        np.testing.assert_array_equal(
            result.outputs[0], run_in_tflm(write_model(graph), x)[0].ravel()
        )


def test_pooling_fused_into_a_pooled_layer_gives_the_bytes_of_tflm():
    cases = []
    for seed in range(3000, 3060):
        graph, _, x = random_conv(seed, (*ALL_KERNELS, "tiled", "tiled")[seed % 7])
        kind = "AVERAGE_POOL_2D" if seed % 3 == 0 else "MAX_POOL_2D"
        graph = followed_by_pooling(graph, kind, 2 + seed % 2, 1 + seed % 5 // 2)
        cases.append((graph, x[0], on_host(graph, x[:1])))
    assert_on_cores(cases)


@pytest.mark.parametrize("kernel", ALL_KERNELS)
def test_python_and_cpp_agree_on_the_options(kernel):
    for seed in range(4000, 4100):
        graph, conv, _ = random_conv(seed, kernel)
        options = encode(conv, inline_lut=True)
        assert scratch_in_cpp(options) == scratch_bytes(conv, conv.schedule), seed
        for board in BOARDS.values():  # every event has its cost
            assert cycles_of(count_events(conv, conv.schedule, board.core), board) > 0
        again = decode(read_model(write_model(graph)).operators[0])
        np.testing.assert_array_equal(again.indices, conv.indices)
        np.testing.assert_array_equal(again.pool.vectors, conv.pool.vectors)
        assert (again.coefficients, again.schedule) == (conv.coefficients, conv.schedule)
        assert encode(again, inline_lut=True) == options
