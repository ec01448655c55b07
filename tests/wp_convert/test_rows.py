"""Layers that run in bands of rows, and the plan that shares RAM between tensors and scratch."""

import itertools
import re

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import memory
from examples.networks import gestures, resnet_8
from tests.fuzzers import random_rows
from tests.helpers.pages import plotted_points
from tests.helpers.support import chain, inputs_for
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_compress import compress
from wp_convert.emit.library import plan_library
from wp_convert.emit.project import plan_project
from wp_convert.options import Options
from wp_convert.targets import find_target
from wp_graph.formats.tflite import read_model
from wp_graph.passes.calibration import calibrate
from wp_keras.graphs.importing import graph_of

M4 = "cortex-m4"


def pooled_graph(model, terms=2):
    wp.cluster(pooled := wp.pool_model(model, terms=terms), inputs_for(model, 8))
    return graph_of(pooled)


@pytest.fixture(scope="module")
def resnet():
    keras.utils.set_random_seed(0)
    return pooled_graph(resnet_8(), terms=3)


@pytest.fixture(scope="module")
def small():
    keras.utils.set_random_seed(0)
    return pooled_graph(gestures())


def on_board(conversion, board, image=None):
    [x] = read_model(conversion.model).inputs
    codes = np.random.default_rng(0).integers(-128, 128, (1, *x.sample_shape))
    facts = wp_runtime.run(conversion.model, Samples([x.dequantized(codes)]), on=board).board
    assert facts["matches_host"]
    return facts


def test_random_graphs_at_random_bounds_give_the_bytes_of_tflm(tmp_path):
    cases = [case for seed in range(8, 15) for case in random_rows.cases_of(seed, bounds=2)]
    chains = [stage.chain for case in cases for stage in case.plan.layout.stages]
    assert sum(bool(chain.rings) for chain in chains) > 5
    assert any(chain.overlap and chain.overlap.lead for chain in chains)
    assert {1, 2} <= {
        rule.axis
        for case in cases
        for step, rule in zip(case.plan.steps, case.plan.layout.flow.rules, strict=True)
        if step.band_rows
    }
    for seed in range(4):
        cases += random_rows.cases_of(seed, 1 + seed // 2, random_rows.RandomTransformer)
    random_rows.assert_exact(cases, tmp_path)


def test_more_ram_is_never_slower_and_the_table_tells_the_truth(resnet):
    report = wp_convert.convert(resnet, board=M4).report
    choices = report.ram_choices
    assert choices[0].ram_bytes == report.least_ram_bytes < 20_000
    assert all(
        a.ram_bytes < b.ram_bytes and a.cycles > b.cycles for a, b in itertools.pairwise(choices)
    )
    for each in choices[::4]:
        other = wp_convert.convert(resnet, board=M4, ram=each.ram_bytes).report
        assert (other.ram_bytes, other.cycles) == (each.ram_bytes, each.cycles)
    bounds = np.sort(np.random.default_rng(0).integers(report.least_ram_bytes, 80_000, 8))
    cycles = [wp_convert.convert(resnet, board=M4, ram=int(ram)).report.cycles for ram in bounds]
    assert cycles == sorted(cycles, reverse=True)
    assert re.search(rf"{report.ram_bytes:,} +{report.cycles:,} .* 1.00x +chosen", str(report))
    assert len(plotted_points(wp_convert.html_report(report))) == len(choices)


def test_with_no_bound_it_takes_the_least_ram_within_5_percent(resnet):
    report = wp_convert.convert(resnet, board=M4).report
    fastest = report.ram_choices[-1]
    less = wp_convert.convert(resnet, board=M4, ram=report.ram_bytes - 8).report
    assert report.cycles <= 1.05 * fastest.cycles < less.cycles
    assert report.ram_bytes < 0.85 * fastest.ram_bytes


@pytest.mark.parametrize(
    ("board", "options"),
    [(M4, {"ram": 24_000}), ("cortex-m0plus", {"optimize": "size"}), ("nucleo_f103rb", {})],
)
def test_the_report_is_that_of_the_linked_and_metered_program(resnet, board, options):
    conversion = wp_convert.convert(resnet, board=board, **options)
    report, facts = conversion.report, on_board(conversion, board)
    assert report.cycles == pytest.approx(facts["cycles"], rel=0.05)
    assert report.flash_bytes == pytest.approx(facts["flash_bytes"], rel=0.05)
    assert report.code_bytes + report.weight_bytes == report.flash_bytes
    unused_stack = find_target(board).stack_bytes - facts["stack_bytes"]
    if find_target(board).board.is_bare:
        assert report.ram_bytes == facts["ram_bytes"] + unused_stack
    assert unused_stack >= 0 and facts["ram_bytes"] <= report.ram_bytes


@pytest.mark.parametrize(
    "options", [{}, {"kernel": "tiled"}, {"kernel": "cached"}, {"optimize": "size"}]
)
def test_the_file_is_planned_again_just_as_its_report_says(small, options):
    conversion = wp_convert.convert(small, board="nucleo_f103rb", **options)
    report = conversion.report
    for plan_of in (plan_project, plan_library):
        plan = plan_of(conversion.model, Options(report.board))
        found = plan.ram_bytes, plan.total_cycles, plan.flash_bytes
        assert found == (report.ram_bytes, report.cycles, report.flash_bytes)


def test_a_depthwise_layer_overwrites_its_input():
    model = chain((32, 32, 16), layers.DepthwiseConv2D(3, padding="same"))
    calibrate(graph := graph_of(model), inputs_for(model, 8))
    assert wp_convert.convert(graph, board=M4).report.least_ram_bytes < 1544 + 1.1 * 32 * 32 * 16


def test_size_links_far_less_code_for_a_little_time(small):
    fast, lean = (
        on_board(wp_convert.convert(small, board="cortex-m0plus", optimize=aim), "cortex-m0plus")
        for aim in ("speed", "size")
    )
    assert lean["flash_bytes"] <= 14_000 < fast["flash_bytes"] < 25_000
    assert lean["cycles"] < 1.5 * fast["cycles"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"flash": 5000}, r"of them are code .* so give --flash (\d+)"),
        ({"ram": 3000}, r"the peak is at layer 'conv\d'.* give --ram (\d+)"),
        ({"ram": 2000}, r"its input alone takes 714.* give --ram (\d+)"),
        ({"ram": 1000}, r"the stack and the program take 1,544.* give --ram (\d+)"),
    ],
)
def test_a_refusal_names_the_cause_and_a_remedy_that_works(small, options, words):
    with pytest.raises(WeightPoolError, match=words) as refusal:
        wp_convert.convert(small, board="cortex-m0plus", **options)
    remedy = {next(iter(options)): int(re.search(words, str(refusal.value))[1])}
    assert wp_convert.convert(small, board="cortex-m0plus", **remedy).model


def test_short_flash_takes_less_code_then_packs_indices_and_then_asks_for_size(resnet):
    ample = wp_convert.convert(resnet, board=M4).report
    short = wp_convert.convert(resnet, board=M4, flash=ample.flash_bytes - 3000).report
    assert short.code_bytes <= ample.code_bytes - 3000 and short.cycles > ample.cycles
    packed = wp_convert.convert(resnet, board=M4, flash=45_000).model
    plan = plan_library(packed, Options(M4))
    assert {conv.pool.index_bits for conv in plan.convs.values()} == {6}
    assert not plan.options.is_for_size
    with pytest.raises(WeightPoolError, match=r"are weights.* so give --optimize size"):
        wp_convert.convert(resnet, board=M4, flash=42_000)
    assert wp_convert.convert(resnet, board=M4, flash=42_000, optimize="size").model


@pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")
def test_the_search_keeps_to_little_ram_and_pools_nothing_that_does_not_pay_for_its_code(
    terms_only,
):
    keras.utils.set_random_seed(0)
    model = gestures()
    options = {"epochs": 0, "accuracy_budget": 20, "optimize": "size"}
    [x] = inputs_for(model, 100)
    file_alone, with_code, in_little = (
        compress(model, x, **options, **more).conversion.report
        for more in ({}, {"board": "cortex-m0plus"}, {"board": "cortex-m0plus", "ram": 5000})
    )
    assert file_alone.pool_size and not with_code.pool_size
    assert in_little.ram_bytes <= 5000 < with_code.least_ram_bytes


def test_the_benchmark_prints_a_row_for_each_network(capsys):
    memory.main(["--networks", "gestures"])
    assert re.search(
        r"\| gestures +\| +2 \| cortex-m0plus \| +[\d,]+ \| +1\d,\d+ ", capsys.readouterr().out
    )
