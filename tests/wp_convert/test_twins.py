"""Every kind of twin runs in LiteRT, and the report says which TFLM it needs."""

import itertools

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from benchmarks import synthetic
from tests.helpers import FIXTURES
from wp_convert.lower.steps import SUPPORTED
from wp_convert.report.numbers import oldest_tflm
from wp_graph.formats.tflite import read_model
from wp_graph.formats.tflite.writing import write_model
from wp_graph.recurrence.cells import BLOCKS, CURVES, GATES, Cell
from wp_runtime.host import run_in_executor, run_in_tflm


def assert_litert_runs(rng, graph):
    """On its default kernels, and on its reference ones, which round within a step of TFLM's."""
    x, twin = synthetic.random_inputs(rng, graph, 3), write_model(graph)
    [ours] = run_in_executor(read_model(twin), x)
    np.testing.assert_array_equal(ours, run_in_tflm(twin, x)[0])
    for kernels in (OpResolverType.AUTO, OpResolverType.BUILTIN_REF):
        litert = Interpreter(model_content=twin, experimental_op_resolver_type=kernels)
        litert.allocate_tensors()
        answers = []
        for sample in zip(*x, strict=True):
            for given, values in zip(litert.get_input_details(), sample, strict=True):
                litert.set_tensor(given["index"], values.reshape(given["shape"]))
            litert.invoke()
            answers.append(litert.get_tensor(litert.get_output_details()[0]["index"]))
    assert np.abs(np.ravel(answers).astype(int) - ours.ravel()).max() <= 1


@pytest.mark.parametrize("kind", SUPPORTED)
def test_each_operator_runs_in_litert(kind):
    rng = np.random.default_rng(0)
    for _ in range(5):
        assert_litert_runs(rng, synthetic.plain_layer(rng, kind))


@pytest.mark.parametrize(("kind", "curve", "gate"), [*itertools.product(BLOCKS, CURVES, GATES)])
def test_each_cell_runs_in_litert_and_clamps_only_where_it_must(kind, curve, gate):
    rng, cell = np.random.default_rng(0), Cell(kind, curve, gate)
    for stateful in (False, True):
        graph = synthetic.recurrent_layer(rng, 5, 6, cell, 4, Sequences=True, Stateful=stateful)
        assert_litert_runs(rng, graph)
    clamps = curve != "tanh" or (gate == "hard_sigmoid" and kind != "simple")
    assert oldest_tflm(graph) == ("2024-09-09" if clamps else "2023-03-30")


@pytest.mark.parametrize(
    ("name", "day"), [("format3/recurrent", "2024-09-09"), ("unclamped/lstm", "2023-03-30")]
)
def test_a_stored_lstm_opens_with_its_clamps_or_without(name, day):
    graph = read_model(content := (FIXTURES / f"{name}.tflite").read_bytes())
    x = synthetic.random_inputs(np.random.default_rng(0), graph, 20)
    np.testing.assert_array_equal(run_in_executor(graph, x)[0], run_in_tflm(content, x)[0])
    assert oldest_tflm(graph) == day
