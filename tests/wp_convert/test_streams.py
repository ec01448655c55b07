"""Streams: every answer is the twin's for its window, and what cannot stream is refused."""

import json
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import streams as benchmark
from benchmarks.harness import ROOT, STRICT
from tests.fuzzers.random_streams import assert_exact, case_of, cases_of, streamed
from tests.helpers import FIXTURES
from tests.helpers.support import chain, error_of, inputs_for
from wp_cli import convert, run
from wp_common import WeightPoolError
from wp_common.streams import windows
from wp_convert.targets import BOARDS
from wp_graph.formats.tflite import read_model
from wp_runtime.host import run_in_executor

M4 = "cortex-m4"


def pooled(model, **options):
    wp.cluster(copy := wp.pool_model(model, terms=2, **options), inputs_for(model))
    return copy


def listener(padding="valid", frames=32, stride=1):
    keras.utils.set_random_seed(0)
    return chain(
        (frames, 6),
        layers.Conv1D(16, 3, stride, padding, activation="relu", name="first"),
        layers.Conv1D(16, 5, padding=padding, activation="relu", name="second"),
        layers.GlobalAveragePooling1D(),
        layers.Dense(3, "softmax"),
    )


@pytest.fixture(scope="module")
def model():
    return pooled(listener())


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_random_graphs_paddings_and_hops_give_the_bytes_of_tflm(tmp_path):
    cases = [case for seed in range(6) for case in cases_of(seed)]
    assert {case.plan.stream.kind for case in cases} >= {"new rows", "edges", "lines"}
    assert any(step.band_rows for case in cases for step in case.plan.steps[:1])
    assert_exact(cases, tmp_path)


def test_a_slice_of_channels_takes_only_new_rows_or_lines(tmp_path):
    x = keras.Input((200, 16))
    y = layers.Conv1D(32, 3, activation="relu")(x)[:, :, 8:24]
    model = pooled(keras.Model(x, layers.Conv1D(2, 5)(y)))
    least = wp_convert.convert(model, board=M4, hop=200).report.least_ram_bytes
    frames = np.random.default_rng(0).integers(-128, 128, (400, 16), np.int8)
    streams = (
        wp_convert.convert(model, board=M4, **o) for o in ({"hop": 2}, {"hop": 200, "ram": least})
    )
    rows, lines = (case_of(each.model, each.twin, BOARDS[M4], frames) for each in streams)
    assert any(step.band_rows for step in lines.plan.steps if step.op.kind == "STRIDED_SLICE")
    sliced = [op for op in rows.plan.stream.graph.operators if op.kind == "STRIDED_SLICE"]
    assert [op.output.size for op in sliced] == [2 * 16]
    assert_exact([rows, lines], tmp_path)


def test_a_million_frames_show_no_drift(tmp_path):
    keras.utils.set_random_seed(0)
    stack = layers.Conv1D(8, 3, activation="relu"), layers.Conv1D(2, 2), layers.Flatten()
    conversion = wp_convert.convert(pooled(chain((7, 1), *stack)), board=M4, hop=2)
    frames = np.random.default_rng(0).integers(-128, 128, (1_000_001, 1), np.int8)
    case = case_of(conversion.model, conversion.twin, BOARDS[M4], frames[-999:])
    answers = streamed([case._replace(frames=frames)], tmp_path, ["-O1"])
    assert answers.endswith(case.expected)
    [all_answers] = run_in_executor(read_model(conversion.twin), [windows(frames, 7, 2)])
    assert answers == all_answers.tobytes()


@pytest.mark.parametrize("core", ["cortex-m0plus", "cortex-m55", "rv32imc"])
def test_a_recording_gives_an_answer_for_each_hop_on_the_cores(model, core):
    conversion = wp_convert.convert(model, board=core, hop=3)
    recording = np.random.default_rng(0).normal(size=(45, 6))
    result = wp_runtime.run(conversion.model, recording, on=core)
    by_window = wp_runtime.run(
        conversion.twin, np.stack([recording[n : n + 32] for n in range(0, 14, 3)])
    )
    np.testing.assert_array_equal(result.rows, by_window.rows)
    report, facts = conversion.report, result.board
    assert report.cycles == pytest.approx(facts["cycles"], rel=0.1)
    assert report.flash_bytes == pytest.approx(facts["flash_bytes"], rel=0.06)
    assert report.ram_bytes - 1536 == facts["ram_bytes"] - facts["stack_bytes"]


@pytest.mark.parametrize("hop", [5, 32, 40])
def test_windows_that_are_no_recording_each_start_anew(model, hop):
    content = wp_convert.convert(model, board=M4, hop=hop).model
    result = wp_runtime.run(content, inputs_for(model, 3)[0], on=M4)
    assert result.board["matches_host"] and len(result.rows) == 3


def test_the_report_says_what_is_computed_again_and_what_would_help(model):
    def report(model, hop):
        return wp_convert.convert(model, board=M4, hop=hop, frame_rate=50).report

    def metered(hop):
        converted = wp_convert.convert(model, board=M4, hop=hop).model
        return wp_runtime.run(converted, inputs_for(model, 1)[0], on=M4).board["cycles"]

    whole, new, padded = report(model, None), report(model, 1), report(pooled(listener("same")), 1)
    assert metered(1) < metered(None) / 4 and new.cycles == pytest.approx(metered(1), rel=0.05)
    assert whole.stream is None and whole.cycles / 4 < padded.cycles * 4
    assert (new.stream.computes, padded.stream.computes) == ("new rows", "edges")
    assert "'first'" in str(padded) and "padding='valid'" in str(padded)
    assert new.stream.processor_share == pytest.approx(new.cycles * 50 / 100e6)
    dense = pooled(chain((32, 6), layers.Flatten(), layers.Dense(4, name="all")), pool_dense=True)
    assert "runs the whole window, from 'all'" in str(report(dense, 2))


def test_a_causal_layer_far_from_the_start_computes_only_new_rows():
    stack = [layers.Conv1D(8, 3, padding="causal", dilation_rate=n) for n in (1, 2, 4)]
    newest = pooled(chain((100, 8), *stack, layers.Cropping1D((99, 0))))
    stream = wp_convert.convert(newest, board=M4, hop=1).report.stream
    assert stream.computes == "new rows" and stream.state_bytes < 8 * 14 + 64


def test_a_camera_never_stores_its_image():
    keras.utils.set_random_seed(0)
    stack = [layers.Conv2D(8, 3, 2, "same", activation="relu") for _ in range(3)]
    camera = pooled(chain((96, 96, 3), *stack, layers.GlobalAveragePooling2D(), layers.Dense(2)))
    conversion = wp_convert.convert(camera, board=M4, hop=96, ram=10_000)
    facts = wp_runtime.run(conversion.model, inputs_for(camera, 2)[0], on=M4).board
    assert facts["matches_host"] and facts["ram_bytes"] <= 10_000 < 96 * 96 * 3 / 2


def test_the_search_prices_a_hop(terms_only):
    x = np.random.default_rng(0).normal(size=(700, 6)).astype("float32")  # one recording
    keras.utils.set_random_seed(0)
    wide = chain((32, 6), layers.Conv1D(64, 3, activation="relu"), layers.Conv1D(64, 1))
    options = {"epochs": 0, "board": M4, "accuracy_budget": 15}
    window = wp_compress.compress(wide, windows(x, 32, 1), **options).conversion.report
    hop = wp_compress.compress(wide, x, hop=1, **options).conversion.report
    # Tables pay over 30 rows, and not for the one that a hop has.
    assert window.layers[1].pooled and not hop.layers[1].pooled
    assert hop.tradeoffs[0].milliseconds == pytest.approx(hop.milliseconds, rel=0.3)


def test_a_hop_that_the_strides_do_not_allow_names_those_that_work(capsys):
    pooled(listener(stride=4)).save("model.keras")
    said = error_of(convert, "model.keras --hop 6 --library net", capsys)
    assert "a multiple of 4 (4, 8, 12), or 32 or more" in said
    assert convert.main(["model.keras", "--hop", "8"]) == 0
    assert "multiple of 4" in error_after(capsys, convert, "model.tflite --hop 3 --library net")
    np.save("short.npy", np.zeros((20, 6)))
    assert "has 20 frames" in error_after(capsys, run, "model.tflite --data short.npy")


def error_after(capsys, command, line):
    capsys.readouterr()
    return error_of(command, line, capsys)


def test_two_inputs_and_a_bad_hop_are_refused(model):
    inputs = [keras.Input((8, 8)), keras.Input((8, 8))]
    two = pooled(keras.Model(inputs, layers.Conv1D(8, 3)(layers.Add()(inputs))))
    with pytest.raises(WeightPoolError, match="one input"):
        wp_convert.convert(two, hop=1)
    for hop in (0, -1, 1.5, True):
        with pytest.raises(WeightPoolError, match="whole number of frames"):
            wp_convert.convert(model, hop=hop)


def test_the_commands_write_an_example_that_builds_and_label_windows(model, capsys):
    model.save("model.keras")
    assert (
        convert.main(
            ["model.keras", "--hop", "4", "--library", "net", "--project", "firmware", "--json"]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["stream"]["hop"] == 4
    assert "net_push" not in Path("firmware/src/model/generated/wp_net.h").read_text()
    includes = "-Inet/src", "-include", ROOT / "tests/native/arduino/Arduino.h"
    sketch = "net/examples/stream/stream.ino"
    subprocess.run(["g++", *STRICT, *includes, "-fsyntax-only", "-xc++", sketch], check=True)
    x = np.random.default_rng(0).normal(size=(52, 6))
    labels = np.zeros(52, int)
    labels[31::4] = wp_runtime.run("model.tflite", x).rows.argmax(axis=1)
    np.savez("data.npz", x=x, y=labels)
    assert run.main(["model.tflite", "--data", "data.npz"]) == 0
    assert "6 answers at a hop of 4, accuracy 100.00%" in capsys.readouterr().out


def test_a_stored_stream_keeps_its_hop_and_its_answers():
    folder = FIXTURES / "metadata3"
    stored = np.load(folder / "stream.npz")
    result = wp_runtime.run(folder / "stream.tflite", stored["x"])
    assert result.hop == 4
    np.testing.assert_array_equal(result.rows, stored["answers"])


def test_the_benchmark_prints_a_hop_beside_the_window(capsys):
    listener().save("float.keras")
    benchmark.main(["float.keras", "--hop", "2", "--terms", "1"])
    window, hop = (
        int(row.split("|")[2].replace(",", "")) for row in capsys.readouterr().out.splitlines()[-2:]
    )
    assert hop < window / 3
