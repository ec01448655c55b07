"""Pooled models that an earlier release saved, with the files and the figures that it gave."""

import dataclasses

import numpy as np
import pytest

import wp_convert
from benchmarks.synthetic import random_inputs
from tests.helpers import FIXTURES
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.operators import KINDS
from wp_runtime.host import run_in_executor, run_in_tflm

FOLDER = FIXTURES / "format2/operators"
CYCLES = {"images": 600_089, "signals": 47_463, "transposed": 130_895}  # estimated, on the F207


def every_tensor(content, run=run_in_tflm):
    graph = read_model(content)
    graph = dataclasses.replace(graph, outputs=[op.output for op in graph.operators])
    inputs = random_inputs(np.random.default_rng(0), graph, 8)
    return [each.tobytes() for each in run(write_model(graph, metadata=False), inputs)]


@pytest.mark.parametrize("name", CYCLES)
def test_it_converts_to_the_same_bytes_in_every_tensor_and_is_no_slower(name):
    conversion = wp_convert.convert(FOLDER / f"{name}.keras", board="nucleo_f207zg", ram=128 << 10)
    released = (FOLDER / f"{name}.tflite").read_bytes()
    assert every_tensor(conversion.model) == every_tensor(released)
    assert conversion.report.cycles <= 1.03 * CYCLES[name]  # the cost model is no more exact
    ours = every_tensor(released, lambda model, x: run_in_executor(read_model(model), x))
    assert ours == every_tensor(released)


def test_they_hold_every_operator_that_the_release_wrote():
    files = [read_model(path.read_bytes()) for path in FOLDER.glob("*.tflite")]
    kinds = {op.kind for graph in files for op in graph.operators}
    later = {"AUDIO_FEATURES", "CURVE", "EXP", "GELU", "LOG_SOFTMAX", "RECURRENT", "REVERSE"}
    later |= {"ATTENTION", "MAGNITUDE", "MATMUL", "NORMALIZATION"}
    assert kinds == set(KINDS) - {"AFFINE", "RESCALE", "CLIP", "RELU6", "DELAY", *later}
