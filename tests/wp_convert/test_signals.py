"""A library's calls for int16 samples, floats and detections give what wp-run gives."""

import ctypes
import dataclasses
import functools
import json
import re
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
import soundfile
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness, signals
from benchmarks.speech import spoken
from tests.helpers import FIXTURES
from tests.helpers.manual import follow
from tests.helpers.pages import plotted_points
from tests.helpers.support import chain, error_of
from tests.wp_convert.test_library import BAD_INPUT, Loaded
from wp_cli import convert, run
from wp_common import WeightPoolError
from wp_common.edges import Edge
from wp_common.input_record import InputRecord
from wp_common.streams import windows
from wp_convert.emit.raw import raw_for_tflm
from wp_convert.targets import BOARDS, Target
from wp_graph.audio.front_end import pcm_of
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.formats.tflite.metadata import apply_metadata, encode_metadata
from wp_graph.graph import Graph, Operator, Tensor

FIXTURE = FIXTURES / "format3/audio"
GUARD = b"\xa5" * 64


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Guarded(Loaded):
    """Its arena and its state have just the header's sizes, at an odd address."""

    def __init__(self, folder):
        super().__init__(folder)
        found = re.findall(r"#define NET_(\w+) (\d+)", Path(folder, "src/net.h").read_text())
        self.sizes = {name: int(value) for name, value in found}
        self._blocks = [
            ctypes.create_string_buffer(b"\x5a" * (1 + self.sizes.get(name, 0)) + GUARD)
            for name in ("ARENA_BYTES", "STATE_BYTES")
        ]
        self.arena, self.state = (ctypes.byref(block, 1) for block in self._blocks)
        self.c.net_output.restype = ctypes.POINTER(ctypes.c_int8 * self.sizes["OUTPUT_SIZE"])

    def output(self):
        assert all(block.raw.endswith(GUARD + b"\0") for block in self._blocks)
        return list(self.c.net_output(self.arena, 0).contents)

    def pushed(self, samples):
        self.c.net_reset(self.state)
        size, answers = self.sizes["RAW_SIZE"], []
        for block in np.pad(samples.ravel(), (0, -samples.size % size)).reshape(-1, size):
            ctypes.memset(self.arena, len(answers), self.sizes["ARENA_BYTES"])
            if self.c.net_push_raw(self.state, self.arena, block.ctypes):
                answers.append(self.output())
        return np.array(answers)


def talk():
    return spoken("she sells sixty fresh shells")[:12000]


@functools.cache
def audio_model(frame=200, step=75, mfcc=None):
    keras.utils.set_random_seed(0)
    model = chain(
        (length := frame + 11 * step + 7,),
        wp.AudioFeatures(16000, frame, step, 13, mfcc=mfcc, preemphasis=0.9, floor=1e-3),
        layers.Normalization(mean=np.linspace(-3, 0, mfcc or 13), variance=[9] * (mfcc or 13)),
        layers.ReLU(1.5),
        layers.Conv1D(8, 3, activation="relu"),
        layers.Flatten(),
        layers.Dense(3, activation="softmax"),
    )
    pooled = wp.pool_model(model, terms=4)
    wp.cluster(pooled, x := windows(talk(), length, 97))
    return pooled, x


@pytest.mark.parametrize("suffix", [".keras", ".h5"])
def test_the_layer_saves_loads_and_converts_to_a_front_end_that_follows_keras(suffix):
    pooled, x = audio_model(mfcc=9)
    pooled.save(f"model{suffix}")
    assert convert.main([f"model{suffix}", "--library", "net"]) == 0
    graph = read_model(Path("model.tflite").read_bytes())
    assert graph.inputs[0].shape == (1, 12, 9) and "DEPTHWISE_CONV_2D" not in {
        op.kind for op in graph.operators
    }
    result = wp_runtime.run("model.tflite", x)
    assert np.abs(result.real_outputs[0] - pooled(x)).mean() < 0.1 * result.real_outputs[0].std()
    if suffix == ".keras":
        library = Guarded("net")
        assert library.self_test() == 0 and not hasattr(library.c, "net_predict")
        for samples, row in zip(pcm_of(x), result.rows, strict=True):
            assert library.c.net_predict_raw(library.arena, samples.ctypes, None) == row.argmax()
            assert library.output() == row.tolist()


@pytest.mark.parametrize(("frame", "step", "hop"), [(200, 75, 2), (512, 256, 12), (64, 101, 1)])
def test_pushed_samples_give_the_answers_of_whole_windows(frame, step, hop):
    pooled, x = audio_model(frame, step)
    conversion = wp_convert.convert(pooled, board="cortex-m4", hop=hop)
    library = Guarded.of(conversion.model)
    wanted = wp_runtime.run(conversion.model, windows(talk(), x.shape[1], hop * step).copy()).rows
    assert library.c.net_stream_self_test(library.state, library.arena) == 0
    np.testing.assert_array_equal(library.pushed(pcm_of(talk()))[: len(wanted)], wanted)
    np.testing.assert_array_equal(wp_runtime.run(conversion.model, talk()).rows, wanted)
    held = sum(library.sizes[name] for name in ("ARENA_BYTES", "STATE_BYTES"))
    held += Target(BOARDS["cortex-m4"]).stack_bytes
    assert conversion.report.ram_bytes == held and len(np.unique(wanted)) > 3


@functools.cache
def spectral_model():
    keras.utils.set_random_seed(0)
    rng, raw_scale = np.random.default_rng(0), (1 / 8192, 1 / 16.4)
    hum = np.sin(np.arange(1500)[:, None] ** 2 * [4e-4, 7e-4]) + rng.normal(0, 0.3, (1500, 2))
    counts = np.rint(hum * [40, 3000] + [8192, 0]).astype("i2")
    model = chain(
        (270, 2),
        wp.SpectralFeatures(200, frame=64, step=40, bands=8),
        layers.Normalization(mean=[-3] * 8 + [7] * 8, variance=[1] * 16),
        layers.Conv1D(8, 3, activation="relu"),
        layers.Flatten(),
        layers.Dense(3, activation="softmax"),
    )
    wp.cluster(pooled := wp.pool_model(model, terms=4), windows(counts * raw_scale, 270, 31))
    return pooled, counts, raw_scale


@pytest.mark.parametrize("hop", [None, 2, 6])
def test_a_sensors_counts_give_the_answers_of_its_csv_file(hop):
    pooled, counts, raw_scale = spectral_model()
    conversion = wp_convert.convert(pooled, "cortex-m0plus", hop=hop, raw_scale=raw_scale)
    np.savetxt("log.csv", counts * raw_scale, delimiter=",", header="az,gx", comments="")
    on = "cortex-m0plus" if hop == 2 else "host"
    result = wp_runtime.run(conversion.model, "log.csv", on=on)
    x = windows(counts, 270, 40 * hop if hop else 270)
    wanted = np.asarray(pooled(x * raw_scale))
    assert np.abs(result.real_outputs[0] - wanted).mean() < 0.15 * wanted.std(axis=0).mean()
    library = Guarded.of(conversion.model)
    if hop:
        assert library.c.net_stream_self_test(library.state, library.arena) == 0
        np.testing.assert_array_equal(library.pushed(counts)[: len(x)], result.rows)
    else:
        assert library.self_test() == 0
        library.c.net_predict_raw(library.arena, x[1].ctypes, None)
        assert library.output() == result.rows[1].tolist()
    if result.board:
        spent, report = result.board["layers"][0]["cycles"], conversion.report
        assert result.board["matches_host"]
        assert spent == pytest.approx(report.input.raw_cycles, rel=0.15)
        assert result.board["flash_bytes"] == pytest.approx(report.flash_bytes, rel=0.15)


def test_spectra_need_the_units_of_a_count_and_data_that_counts_can_hold():
    pooled, counts, raw_scale = spectral_model()
    with pytest.raises(WeightPoolError, match=r"int16 counts; .* --raw-scale"):
        wp_convert.convert(pooled)
    with pytest.raises(WeightPoolError, match="has 3 numbers"):
        wp_convert.convert(pooled, raw_scale=(1, 1, 1))
    with pytest.raises(WeightPoolError, match="int16 cannot hold"):
        wp_runtime.run(model := wp_convert.convert(pooled, raw_scale=raw_scale).model, counts[:270])
    with pytest.raises(WeightPoolError, match="less than one count"):
        wp_runtime.run(model, counts[:270] * raw_scale * 1e-5)


def test_a_core_runs_the_front_end_in_the_time_and_the_flash_that_are_reported():
    pooled, x = audio_model()
    for hop in (None, 3):
        conversion = wp_convert.convert(pooled, board="cortex-m0plus", hop=hop)
        board, report = (
            wp_runtime.run(conversion.model, x[:2], on="cortex-m0plus").board,
            conversion.report,
        )
        assert board["matches_host"] and "The front end takes" in str(report)
        assert board["layers"][0]["cycles"] == pytest.approx(report.input.raw_cycles, rel=0.1)
        assert board["flash_bytes"] == pytest.approx(report.flash_bytes, rel=0.15)


def test_the_self_test_finds_a_wrong_front_end():
    wp_convert.write_library(FIXTURE.with_suffix(".tflite").read_bytes(), "net", hop=0)
    source = Path("net/src/net_wp/audio.cpp")
    source.write_text(source.read_text().replace("risen = rising", "risen = 0"))
    assert Loaded("net").self_test() == -4


def test_the_stored_file_gives_its_answers_and_its_features_to_any_tflm_application():
    stored, graph = (
        np.load(FIXTURE.with_suffix(".npz")),
        read_model(FIXTURE.with_suffix(".tflite").read_bytes()),
    )
    result = wp_runtime.run(FIXTURE.with_suffix(".tflite"), stored["x"] / 32768)
    np.testing.assert_array_equal(result.rows, stored["outputs"])
    Path("main.cc").write_text(
        f"#include <stdio.h>\n{raw_for_tflm(graph)}"
        "int16_t pcm[MODEL_RAW_SIZE];\nint32_t scratch[model::kRawScratchWords];\n"
        f"int8_t input[{graph.inputs[0].size}];\n"
        "int main() {\n  if (!fread(pcm, sizeof pcm, 1, stdin)) return 1;\n"
        "  model::quantize_raw(pcm, sizeof input, input, scratch);\n"
        "  fwrite(input, sizeof input, 1, stdout);\n}\n"
    )
    sources = ["main.cc", *(harness.CORE / f"wp/{name}.cc" for name in ("audio", "memory"))]
    checks = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    subprocess.run(["g++", *harness.STRICT, *checks, f"-I{harness.CORE}", *sources], check=True)
    for pcm in (stored["x"][0], np.resize([-32768, 32767], stored["x"].shape[1]).astype("i2")):
        made = subprocess.run("./a.out", input=pcm.tobytes(), capture_output=True, check=True)
        assert made.stdout == graph.inputs[0].quantized(pcm[None] / 32768).tobytes()


@pytest.mark.parametrize(
    "damage",
    [{"samples": 9}, {"scales": [1]}, {"offsets": [np.nan] * 13}, {"settings": {"rate": 1}}],
    ids=lambda damage: next(iter(damage)),
)
def test_damaged_metadata_is_noticed(damage):
    graph = read_model(FIXTURE.with_suffix(".tflite").read_bytes())
    stored = json.loads(encode_metadata(graph))
    assert stored["version"] == 3
    with pytest.raises((ValueError, TypeError)):
        apply_metadata(json.dumps(stored | {"audio": stored["audio"] | damage}).encode(), graph)


def test_features_that_do_not_come_first_are_refused():
    model = chain((600,), layers.Rescaling(2.0, 1.0), wp.AudioFeatures(name="mel"), layers.Dense(2))
    with pytest.raises(WeightPoolError, match=r"'mel'.*make it the first layer"):
        wp.pool_model(model)


def sensor_graph(edge, raw_scale=()):
    """Its output is its int8 input."""
    x = Tensor("x", (1, 2048, 4), "int8", (0.0371,), (-9,), edge=edge)
    y = dataclasses.replace(x, name="y", shape=(1, x.size), edge=None)
    flatten = Operator("RESHAPE", [x, Tensor.constant("", y.shape)], y)
    return Graph([x], [flatten], [y], input_record=InputRecord(raw_scale=raw_scale))


@pytest.mark.parametrize(
    "edge",
    [None, Edge((1.0, -3e-4, 11.0, 2e-7), (0.0, 0.002, 101325.0, -900.0))],
    ids=["plain", "edge"],
)
def test_net_predict_gives_the_bytes_of_float_arithmetic(edge):
    graph, rng = sensor_graph(edge), np.random.default_rng(0)
    [x], library = graph.inputs, Guarded.of(write_model(graph))
    ties = (
        rng.integers(-140, 140, x.shape) + 0.5 + rng.normal(0, [[0], [1e-5], [1e-3], [0.3]] * 512)
    ) * x.scale
    wide = rng.choice([-1, 1], x.shape) * 10 ** rng.uniform(-44, 28, x.shape)
    for values in (edge.to_model(ties) if edge else ties, wide, 0 * wide):
        library.predict(values, x.size)
        np.testing.assert_array_equal(library.output(), x.quantized(values).ravel())
    for bad in (np.nan, np.inf):
        assert library.predict(np.where(wide == wide.max(), bad, ties), x.size)[0] == BAD_INPUT


def test_every_count_is_quantized_as_its_float_is_but_beside_a_tie():
    edge, raw_scale = (
        Edge((1.0, -3.0, 11.0, 1.0), (0.0, 2.0, 101325.0, 0.0)),
        (1 / 8192, 0.01, 4, -30),
    )
    graph = sensor_graph(edge, raw_scale)
    [x], library = graph.inputs, Guarded.of(write_model(graph))
    for counts in np.repeat(np.arange(-32768, 32768, dtype="i2"), 4).reshape(-1, *x.sample_shape):
        library.c.net_predict_raw(library.arena, counts.ctypes, None)
        exact = (counts * raw_scale - edge.offsets) / edge.scales / x.scale + x.zero_point
        assert np.abs(library.output() - np.clip(exact, -128, 127).ravel()).max() < 0.505


def test_floats_and_counts_cost_little_without_an_fpu_and_the_report_says_how_much():
    costs, report = signals.call_costs(BOARDS["cortex-m0plus"])
    for invoke, floats, counts in costs.values():
        assert floats <= 1.3 * invoke and counts <= 1.1 * invoke
    invoke, floats, counts = costs["modelled cycles"]
    assert report.input.float_cycles == pytest.approx(floats - invoke, rel=0.25)
    assert report.input.raw_cycles == pytest.approx(counts - invoke, rel=0.25)


@pytest.mark.parametrize(("percent", "smoothing"), [(50, 1), (37, 3), (35, 32)])
def test_the_library_detects_what_wp_run_does(percent, smoothing):
    content = FIXTURE.with_suffix(".tflite").read_bytes()
    library, rng = Guarded.of(content), np.random.default_rng(percent)
    scores = np.repeat(rng.dirichlet([0.4] * 3, 200), rng.integers(1, 30, 200), axis=0)
    codes = np.clip(256 * scores + rng.normal(0, 20, scores.shape) - 128, -128, 127).astype("i1")
    detector, found = ctypes.create_string_buffer(b"\xff" * 1000), []
    library.c.net_detector_reset(detector, percent, smoothing)
    for answer, row in enumerate(codes):
        library.c.net_output(library.arena, 0).contents[:] = row.tolist()
        if (label := library.c.net_detect(detector, library.arena)) >= 0:
            found.append((answer, label))
    timeline = wp_runtime.Detector(percent / 100, smoothing).timeline(
        read_model(content), [codes], 2
    )
    assert found == [(each.answer, each.label) for each in timeline.detections] and len(found) > 20


def test_a_score_counts_again_only_after_a_window_and_a_fall_under_half_the_threshold():
    graph = read_model(FIXTURE.with_suffix(".tflite").read_bytes())
    scores = [0, 160, 160, 0, 0, 255, 255, 255, 100, 100, 160, 160, 40, 40, 255, 0]
    timeline = wp_runtime.Detector(0.5, 2).timeline(graph, [np.outer(scores, [0, 1, 0]) - 128], 2)
    found = [(each.answer, each.score) for each in timeline.detections]
    assert found == [(2, 160 / 256), (14, 295 / 512)]
    assert timeline.detections[0].seconds == (200 + (11 + 2 * 2) * 75) / 16000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--data talk.wav --detect cat", "no class 'cat'; give one of 0, 1, 2"),
        ("--data talk.wav --smoothing 33", "give 1 to 32"),
        ("--data talk.wav --threshold 1", "give 0.01 to 0.99"),
        ("--data short.wav --report a.html", "one recording that is longer"),
        ("--data counts.npy", "by 32768"),
    ],
)
def test_wp_run_refuses_in_one_line(options, cause, capsys):
    soundfile.write("talk.wav", talk(), 16000)
    soundfile.write("short.wav", talk()[:500], 16000)
    np.save("counts.npy", pcm_of(talk()))
    assert cause in error_of(run, f"{FIXTURE}.tflite {options}", capsys)


@pytest.mark.parametrize(
    ("raw_scale", "cause"),
    [
        (0, "other than 0"),
        ("1", "other than 0"),
        ([1, 2, 3], "has 3 numbers"),
        (1e-9, "do not span"),
    ],
)
def test_a_raw_scale_that_cannot_be_right_is_refused(raw_scale, cause):
    model = chain(
        (4, 2), layers.Normalization(mean=[1000, 0], variance=[1, 1]), layers.Conv1D(2, 3)
    )
    wp.cluster(
        pooled := wp.pool_model(model, pool_first=True),
        np.random.default_rng(0).normal([1000, 0], 1, (8, 4, 2)),
    )
    with pytest.raises(WeightPoolError, match=cause):
        wp_convert.convert(pooled, raw_scale=raw_scale)


def test_the_walk_throughs(capsys):
    keras.utils.set_random_seed(0)
    follow("signals")
    said = capsys.readouterr().out
    found = re.findall(r"(?m)^ *(\d+\.\d\d) +(\w+) +[01]\.\d\d$", said)
    assert [name for _, name in found] == ["shake", "circle", "marvin", "marvin"]
    assert said.count("Every output byte equals the host's") == 2
    assert len(plotted_points(Path("scores.html").read_text())) == 2
    sketch = ["-include", harness.ROOT / "tests/native/arduino/Arduino.h", "-fsyntax-only", "-xc++"]
    subprocess.run(["g++", *sketch, "-Iword/src", "word/examples/stream/stream.ino"], check=True)
    for name, code in zip(
        ("imu", "word"),
        re.findall(r"(?s)```c\n(.*?)```", (harness.ROOT / "docs/guides/signals.md").read_text()),
        strict=True,
    ):
        subprocess.run(
            ["gcc", *harness.STRICT, f"-I{name}/src", "-fsyntax-only", "-xc", "-"],
            input=code.encode(),
            check=True,
        )
    assert '"ax", "ay", "az", "gx", "gy", "gz"' in Path("imu/src/imu.h").read_text()
    values = np.loadtxt("session.csv", delimiter=",")
    np.savetxt("turned.csv", values[:, ::-1], delimiter=",", header="gz,gy,gx,az,ay,ax")
    runs = (wp_runtime.run("gestures.tflite", name).rows for name in ("session.csv", "turned.csv"))
    np.testing.assert_array_equal(*runs)
    library = Guarded.of(Path("gestures.tflite").read_bytes())
    counts = np.rint(values / signals.RAW_SCALE).astype("i2")
    wanted = wp_runtime.run("gestures.tflite", counts * signals.RAW_SCALE).rows
    assert np.abs(library.pushed(counts) - wanted).mean() < 0.1
