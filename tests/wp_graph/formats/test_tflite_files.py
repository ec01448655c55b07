"""The .tflite file: its layout, its arena, and what happens when it is damaged."""

import contextlib
import ctypes
import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import tflite as schema

import wp_convert
import wp_convert.targets
import wp_runtime
from benchmarks.synthetic import random_inputs
from wp_common import WeightPoolError
from wp_convert.emit.project import plan_project
from wp_convert.options import Options
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.wp_conv.conv import Schedule
from wp_graph.wp_conv.graphs import decode_convs
from wp_graph.wp_conv.options import encode
from wp_runtime.host import run_in_executor, run_in_tflm
from wp_runtime.libraries import library_path


def inputs_of(content, count=3):
    return random_inputs(np.random.default_rng(0), read_model(content), count)


@pytest.mark.parametrize("options", [{}, {"lut": "inline"}, {"optimize": "size"}])
def test_arrays_are_aligned_and_the_reported_arena_allocates(options, stored):
    conversion = wp_convert.convert(stored / "model.keras", **options)
    content = np.frombuffer(conversion.model, np.uint8)
    model = schema.Model.GetRootAs(conversion.model)
    ops = map(model.Subgraphs(0).Operators, range(model.Subgraphs(0).OperatorsLength()))
    arrays = [op.CustomOptionsAsNumpy() for op in ops if op.CustomOptionsLength()]
    arrays += [model.Buffers(number).DataAsNumpy() for number in range(1, model.BuffersLength())]
    assert {(array.ctypes.data - content.ctypes.data) % 16 for array in arrays} == {0}

    x, arena = inputs_of(conversion.model), conversion.report.tflm_arena_bytes
    [tight] = run_in_tflm(conversion.model, x, arena_bytes=arena)
    np.testing.assert_array_equal(tight, run_in_tflm(conversion.twin, x)[0])
    with pytest.raises(WeightPoolError, match="TFLM cannot run"):
        run_in_tflm(conversion.model, x, arena_bytes=arena * 2 // 3)


def test_a_fault_of_the_executor_is_not_blamed_on_the_file(tflite, samples, monkeypatch):
    monkeypatch.setattr("wp_graph.executor.prepared", lambda _: {}["ours"])
    with pytest.raises(WeightPoolError, match=r"weight-pools does not handle \(KeyError"):
        run_in_executor(read_model(tflite), [samples["x"][:1]])


def test_two_interpreters_at_once_and_two_inferences_in_a_row(tflite, samples):
    from tflite_micro import runtime

    ctypes.CDLL(str(library_path("wp_tflm_plugin")), ctypes.RTLD_GLOBAL)
    pair = [runtime.Interpreter.from_bytes(tflite, ["wp_register"]) for _ in range(2)]
    [x] = inputs_of(tflite, 2)
    for _ in range(2):
        for interpreter, sample in zip(pair, x, strict=True):
            interpreter.set_input(sample[None], 0)
        for interpreter in pair:
            interpreter.invoke()
        outputs = np.concatenate([interpreter.get_output(0) for interpreter in pair])
        np.testing.assert_array_equal(outputs, run_in_tflm(tflite, [x])[0])


def test_a_stock_interpreter_gives_the_error_that_the_docs_name(stored, request):
    script = (
        "import sys; sys.modules['tensorflow'] = None; from tflite_micro import runtime; "
        "runtime.Interpreter.from_file(sys.argv[1])"
    )
    said = subprocess.run(
        [sys.executable, "-c", script, stored / "model.tflite"], capture_output=True, text=True
    ).stderr
    error = "Failed to get registration from op code CUSTOM"
    assert error in said and error in (request.config.rootpath / "docs/guides/tflm.md").read_text()


def past_the_pool(op, conv):
    op.custom_options = encode(dataclasses.replace(conv, indices=conv.indices | 64), False)


def with_coefficients(*coefficients):
    def alter(op, conv):
        indices = np.repeat(conv.indices, len(coefficients), axis=0)
        changed = dataclasses.replace(conv, indices=indices, coefficients=coefficients)
        op.custom_options = encode(changed, False)

    return alter


def direct_tables_of_a_dense_pool(op, conv):
    schedule = Schedule("tiled", False, 1, 1, 1, direct_tables=True)
    op.custom_options = encode(dataclasses.replace(conv, schedule=schedule), False)


def kept_rows_of_plane_tables(op, conv):
    schedule = Schedule("tiled", False, 1, conv.groups, 1, kept_rows=True)
    op.custom_options = encode(dataclasses.replace(conv, schedule=schedule), False)


def strips_of_no_width(op, conv):
    schedule = Schedule("tiled", False, 0, 1, 1)
    op.custom_options = encode(dataclasses.replace(conv, schedule=schedule), False)


FAULTS = {
    "bad tiling": strips_of_no_width,
    "unknown kernel or flags": kept_rows_of_plane_tables,
    "bad terms": with_coefficients(3, 0, 2),
    "terms": with_coefficients(100, 100),
    "need a sparse pool": direct_tables_of_a_dense_pool,
    "cut off": lambda op, _: setattr(op, "custom_options", op.custom_options[:-4]),
    "newer format": lambda op, _: setattr(op, "custom_options", b"\3" + op.custom_options[1:]),
    "past the pool": past_the_pool,
    "shapes": lambda op, _: setattr(op.output, "shape", (1, 1, 4, 16)),
    "LUT input is missing": lambda op, _: op.inputs.pop(),
}


@pytest.mark.parametrize("reason", FAULTS)
def test_prepare_fails_with_a_reason(reason, tflite):
    graph = read_model(tflite)
    FAULTS[reason](*list(decode_convs(graph).items())[-1])
    with pytest.raises(WeightPoolError, match=f"WP_CONV: .*{reason}"):
        run_in_tflm(write_model(graph), inputs_of(tflite))


@pytest.mark.parametrize(
    "fault",
    [
        with_coefficients(3, 0, 2),
        with_coefficients(60, 60),
        direct_tables_of_a_dense_pool,
        kept_rows_of_plane_tables,
        strips_of_no_width,
    ],
)
def test_the_reader_refuses_terms_and_tables_that_cannot_be(fault, tflite):
    graph = read_model(tflite)
    fault(*list(decode_convs(graph).items())[-1])
    with pytest.raises(WeightPoolError, match=r"damaged.*its (terms|direct tables|tiling)"):
        decode_convs(graph)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(3))
def test_a_cut_or_altered_file_runs_or_gets_a_clear_error(seed, stored, samples):
    rng, stored = np.random.default_rng(seed), stored.with_name(f"format{1 + seed % 2}")
    whole = wp_convert.convert(stored / "model.keras", optimize="size").model
    whole = whole.replace(b"wp-crc32", bytes(8))  # or the checksum would catch everything
    for size in rng.integers(len(whole) - 16, size=30):
        with pytest.raises(WeightPoolError):
            wp_runtime.run(whole[:size], samples["x"][:1])
    for _ in range(60):
        altered = np.frombuffer(whole, np.uint8).copy()
        altered[rng.integers(1800, size=2)] = rng.choice([0, 1, 255, rng.integers(256)], 2)
        with contextlib.suppress(WeightPoolError):
            assert len(wp_runtime.run(altered.tobytes(), samples["x"][:1]).rows) == 1
        with contextlib.suppress(WeightPoolError):
            plan = plan_project(altered.tobytes(), Options("nucleo_f207zg"))
            wp_convert.emit.project.model_files(altered.tobytes(), plan, None)
