"""What each op's lowering says of its rows. TFLM is the oracle."""

import numpy as np
import pytest

from benchmarks import synthetic
from wp_convert.lower.calls import Step
from wp_convert.lower.lowering import LOWERINGS, Lowering
from wp_convert.lower.steps import SUPPORTED
from wp_convert.schedule.bands import narrowed, rule_of
from wp_graph.formats.tflite import write_model
from wp_runtime.host import run_in_tflm

WITH_ROWS = [k for k in SUPPORTED if LOWERINGS[k].rows is not Lowering._field_defaults["rows"]]


def layer_and_rule(rng, kind):
    graph = synthetic.plain_layer(rng, kind, side=9, channels=6)
    [op] = graph.operators
    if kind == "FULLY_CONNECTED":  # over a sequence
        units, depth = op.inputs[1].shape
        op.source.shape, op.output.shape = (1, 5, depth), (1, 5, units)
        op.options["KeepNumDims"] = True
    return graph, rule_of(Step(op), {x: number for number, x in enumerate(graph.tensors())})


@pytest.mark.parametrize("kind", WITH_ROWS)
def test_a_band_depends_only_on_the_bytes_that_its_rule_reads(kind):
    rng = np.random.default_rng(8)
    layers = (layer_and_rule(rng, kind) for _ in range(20))
    cases = [(graph, rule) for graph, rule in layers if rule.rows > 1][:3]
    assert cases
    for graph, rule in cases:
        row = int(rng.integers(rule.rows))
        band = range(row, row + 1)
        inputs = synthetic.random_inputs(rng, graph, 2)
        for read in rule.reads:
            span = read.span(band, narrowed(rule.windows, band)[1])
            samples = inputs[read.tensor].reshape(2, -1)
            samples[1, span] = samples[0, span]
        [outputs] = run_in_tflm(write_model(graph), inputs)
        np.testing.assert_array_equal(*outputs.reshape(2, rule.rows, -1)[:, row])
