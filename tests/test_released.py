"""Pooled models that an earlier release saved, with the files and the figures that it gave."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks.synthetic import random_inputs
from wp_graph.operators import KINDS
from wp_runtime.host import run_in_executor, run_in_tflm
from wp_tflite import read_model, write_model

FOLDER = Path(__file__).with_name("fixtures") / "format2/operators"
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
    later = {"AUDIO_FEATURES", "GELU", "LOG_SOFTMAX", "RECURRENT", "REVERSE"}
    assert kinds == set(KINDS) - {"AFFINE", "RESCALE", "CLIP", "RELU6", *later}


def test_a_program_on_former_inner_modules_still_runs():
    from wp_convert.flatbuffer import BUILTINS
    from wp_convert.pooled_graph import decode_convs, with_convs
    from wp_convert.quantize import build_twin
    from wp_keras.lowering import lower
    from wp_keras.tracing import trace

    from wp_convert.plan import make_plan
    from wp_keras.pooling import poolable_layers
    from wp_targets import F207, Target

    model = wp.load_model(FOLDER / "signals.keras")
    twin = build_twin(lower(trace(model)))
    graph = with_convs(twin.graph, twin.pooled, True)
    plan = make_plan(graph, decode_convs(graph), Target(F207), "auto")
    assert plan.source == plan.standalone.text and "wp::conv_" in plan.source
    assert BUILTINS["MAX_POOL_2D"] == ("Pool2DOptions", 2, "AddMaxPool2D")
    assert "few" in [layer.name for layer in poolable_layers(model)]
    assert wp_runtime.running.self_test_output(write_model(graph))
