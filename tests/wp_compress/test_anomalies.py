"""An anomaly score is that of NumPy's formula, from every format, on the host and on the cores."""

import ctypes
import dataclasses
import functools
import json
import re
import subprocess
from pathlib import Path

import keras
import numpy as np
import onnx
import pytest
from keras import layers, ops

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness
from tests.fuzzers.onnx_graphs import Net
from tests.fuzzers.originals import as_tflite
from tests.helpers import FIXTURES
from tests.helpers.manual import follow, page_named
from tests.helpers.pages import text_of
from tests.helpers.support import chain, error_of, trained
from tests.wp_convert.test_library import Loaded
from wp_cli import convert, run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.anomalies import fault_labels
from wp_common.input_record import InputRecord
from wp_compress import compress
from wp_compress.measures import Detections
from wp_graph.formats.tflite import read_model
from wp_graph.formats.tflite.metadata import apply_metadata, encode_metadata

SIZE = 300
BASIS = np.linalg.qr(np.random.default_rng(1).normal(size=(SIZE, 4)))[0]


pytestmark = pytest.mark.filterwarnings("ignore:.*are clipped")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def readings(count, wear=1.0, spike=0.0, seed=0):
    """They follow four hidden states, and stray from them by a fifth of their spread."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(0, 0.2 * wear, (count, SIZE)) * rng.uniform(0.9, 1.1, (count, 1))
    x = rng.normal(0, 8, (count, 4)) @ BASIS.T + noise
    x[np.arange(count), rng.integers(SIZE, size=count)] += spike * rng.choice([-1, 1], count)
    return x.astype("float32")


NORMAL = readings(1000)
FAULTS = {
    "wear": readings(200, 1.4, seed=1),
    "ruin": readings(200, 1000, seed=2),
    "spike": readings(200, spike=4, seed=3),
    "shock": readings(200, spike=1e4, seed=4),
}


def coder():
    model = chain((SIZE,), layers.Dense(4, use_bias=False), layers.Dense(SIZE, use_bias=False))
    model.set_weights([BASIS, BASIS.T])
    return model


def misses(x):
    return x - x @ BASIS @ BASIS.T


def squared(x):
    return np.mean(misses(x) ** 2, axis=1)


def ending_in(score):
    x = keras.Input((SIZE,))
    return keras.Model(x, score(x - coder()(x)))


def in_format(form, has_score):
    model = ending_in(lambda m: ops.mean(m * m, -1, keepdims=True)) if has_score else coder()
    if form == "keras":
        return model
    if form == "onnx":
        net = Net((SIZE,))
        y = net.MatMul(net.MatMul(net.x[0], BASIS), BASIS.T)
        y = net.ReduceMean(net.Pow(net.Sub(net.x[0], y), 2.0), [1], keepdims=0) if has_score else y
        onnx.save(net.model(y), "model.onnx")
        return "model.onnx"
    Path("model.tflite").write_bytes(*as_tflite(model, [form], [NORMAL[:200]]))
    return "model.tflite"


def assert_follows(content, formula):
    scores = wp_runtime.run(content, fresh := readings(300, seed=9)).scores
    assert np.median(np.abs(scores / formula(fresh) - 1)) < 0.02


@pytest.mark.parametrize("has_score", [False, True])
@pytest.mark.parametrize("form", ["keras", "onnx", "float", "int8"])
def test_normal_samples_are_enough_to_catch_wear_ruin_and_a_spike(form, has_score):
    task = None if has_score else "anomaly"
    result = compress(in_format(form, has_score), NORMAL, task=task, terms=0)
    content, report = result.conversion.model, result.conversion.report
    threshold = report.input_record.threshold
    assert threshold == pytest.approx(np.quantile(squared(NORMAL), 0.99), rel=0.02)
    assert result.within_budget and report.score_ceiling > 100 * threshold
    assert_follows(content, squared)
    for name, x in FAULTS.items():
        wanted = np.mean(squared(x) > threshold)
        assert wp_runtime.run(content, x).alarms.false_alarms / len(x) > wanted - 0.02 > 0.9, name


FORMS = {
    "sum": (lambda m: ops.sum(ops.square(m), -1, True) * 3, lambda x: 3 * SIZE * squared(x)),
    "absolute": (
        lambda m: ops.mean(ops.abs(m), -1),
        lambda x: np.abs(misses(x)).mean(axis=1),
    ),
    "root": (lambda m: ops.sqrt(ops.mean(m**2, -1)), lambda x: np.sqrt(squared(x))),
}


@pytest.mark.parametrize(
    ("name", "core"), [("sum", "cortex-m0plus"), ("absolute", "rv32imc"), ("root", "cortex-m4")]
)
def test_each_form_of_score_has_the_same_bits_on_a_core(name, core):
    score, formula = FORMS[name]
    wp.cluster(pooled := wp.pool_model(ending_in(score), terms=5, pool_dense=True), NORMAL[:300])
    plain = compress(ending_in(score), NORMAL, terms=0).conversion.model
    assert_follows(plain, formula)
    content = wp_convert.convert(pooled).model  # with no samples, so the threshold is the ranges'
    on_core = wp_runtime.run(content, x := np.vstack([NORMAL[:3], FAULTS["ruin"][:1]]), on=core)
    assert on_core.board["matches_host"] and on_core.alarms.false_alarms == 1
    spent = on_core.board["cycles"] - sum(layer["cycles"] for layer in on_core.board["layers"])
    estimate = wp_convert.convert(pooled, core).report.input.score_cycles
    assert estimate == pytest.approx(spent, rel=0.4)
    np.testing.assert_array_equal(on_core.scores, wp_runtime.run(content, x).scores)


def test_a_score_for_each_half_stays_in_int8_with_room_for_faults():
    model = ending_in(lambda m: ops.mean(ops.reshape(m * m, (-1, 150, 2)), 1))
    result = compress(model, NORMAL, terms=0)
    assert result.within_budget
    scores = wp_runtime.run(result.conversion.model, worn := readings(100, 1.7)).real_outputs[0]
    assert np.median(np.abs(scores / model(worn) - 1)) < 0.1
    thresholds = np.quantile(model(NORMAL), 0.99, axis=0)
    for name, x in FAULTS.items():
        scores = wp_runtime.run(result.conversion.model, x).real_outputs[0]
        ours, wanted = (
            np.mean((each > thresholds).any(axis=1)) for each in (scores, np.array(model(x)))
        )
        assert ours > wanted - 0.03 > 0.85, name


def test_pixels_get_no_room_past_black_and_white():
    model = chain((10, 10, 3), layers.Flatten(), coder(), layers.Reshape((10, 10, 3)))
    x = np.clip(NORMAL / 2, -1, 1).reshape(-1, 10, 10, 3)
    result = compress(model, x, task="anomaly", pixel_range=(-1, 1), terms=0)
    assert read_model(result.conversion.model).inputs[0].scale == pytest.approx(2 / 255, rel=0.01)


@pytest.mark.filterwarnings("ignore:.*unproven")
def test_training_samples_need_no_class_beside_a_folder_of_faults():
    for name, x in {"train": NORMAL[:200], "val/ruined": FAULTS["ruin"][:20] / 100}.items():
        (folder := Path("logs", name)).mkdir(parents=True)
        np.savetxt(folder / "a.csv", x, "%.4f", ",")
    alarms = compress(coder(), "logs", task="anomaly", terms=0).scores.alarms()[1]
    assert alarms.faults == alarms.detected == 20 and alarms.threshold < 0.06


def test_the_score_is_in_the_raw_units_that_the_autoencoder_gives_back():
    mean, spread = np.array([0, 9.81, 100]), np.array([0.02, 0.015, 0.03])
    model = chain(
        (100, 3),
        layers.Normalization(mean=mean, variance=spread**2),
        layers.Flatten(),
        coder(),
        layers.Reshape((100, 3)),
        layers.Normalization(mean=mean, variance=spread**2, invert=True),
    )
    normal, spikes = (
        (x.reshape(-1, 100, 3) * spread + mean).astype("float32")
        for x in (NORMAL, readings(200, spike=9))
    )
    result = compress(model, normal, task="anomaly", terms=0)
    wanted = [np.mean(np.square(x - model(x)), axis=(1, 2)) for x in (normal, spikes)]
    np.testing.assert_allclose(
        np.ravel(wp.with_anomaly_score(model, normal)(normal)), wanted[0], 0.01
    )
    ours = [wp_runtime.run(result.conversion.model, x) for x in (normal, spikes)]
    assert np.median(np.abs(ours[0].scores / wanted[0] - 1)) < 0.04
    caught = np.mean(wanted[1] > ours[1].alarms.threshold)
    assert ours[1].alarms.false_alarms / 200 > caught - 0.03 > 0.8


@functools.cache
def with_faults():
    x = np.vstack([NORMAL, readings(400, 1.25, seed=5), FAULTS["shock"][:3]])
    return compress(coder(), (x, np.arange(len(x)) >= len(NORMAL)), task="anomaly", terms=0), x


def test_faults_are_counted_and_set_neither_the_ranges_nor_the_threshold():
    result, _ = with_faults()
    alone = compress(coder(), NORMAL, task="anomaly", terms=0)
    ours, theirs = (wp_runtime.run(each.conversion.model, NORMAL) for each in (result, alone))
    assert ours.alarms == theirs.alarms and (ours.scores == theirs.scores).all()
    assert "off by" not in result.verdict.reason
    before, after = result.scores.alarms()
    assert before.faults == 403 and 100 < before.detected < 380
    assert re.search(
        r"threshold of [\d.]+: [\d.]+% of 403 faults and [\d.]+% of \d+ normal", result.summary
    )
    assert result.estimated_loss >= 100 * (before.detected - after.detected) / 403 - 1e-9


def test_the_loss_is_that_of_detections_or_false_alarms():
    before, is_fault = np.repeat([0.5, 2.0], 100), np.repeat([0, 1], 100)
    after = before.copy()
    before[:2], after[:2], after[100:105] = 0.999, 1.001, 0.9
    assert Detections(before, is_fault, 1.0).estimate(after).loss == pytest.approx(5)
    assert Detections(before, is_fault, 1.0).estimate(after[:100]).loss == pytest.approx(2)
    for drift in (-0.06, 0.06):
        assert Detections(before, is_fault, 1.0).estimate(before + drift).loss == pytest.approx(2)
        modes = np.repeat([0.1, 0.8], 50)
        moved = modes + np.repeat([-drift, drift], 50)  # the lower scores do not hide it
        assert 5 < Detections(modes, None, 1.0).estimate(moved).loss < 6


def test_the_library_and_wp_run_take_the_users_threshold(capsys):
    result, x = with_faults()
    result.save("model.tflite", "model.pooled.keras")
    np.savez("data.npz", x=x[990:1010], y=np.repeat([0, 1], 10))
    assert run.main(["model.tflite", "--data", "data.npz", "--threshold", "0.05", "--json"]) == 0
    said = json.loads(capsys.readouterr().out)
    is_above = np.float32(said["scores"]) > 0.05
    assert said["accuracy"] == np.mean(is_above == np.repeat([0, 1], 10)) and is_above.any()
    assert convert.main(["model.tflite", "--library", "net", "--threshold", "0.05"]) == 0
    library = Loaded("net")
    library.c.net_anomaly_score.restype = ctypes.c_float
    for sample, score, wanted in zip(x[990:1010], said["scores"], is_above, strict=True):
        answer, output = library.predict(sample, 2)
        assert (answer, *output) == (wanted, score, 0)
        assert library.c.net_anomaly_score(library.arena) == score
    assert library.self_test() == 0 and library.c.net_class_name(1) == b"anomaly"
    assert "#define NET_OUTPUT_SIZE 1 " in Path("net/src/net.h").read_text()
    assert wp_convert.convert("model.pooled.keras").model == result.conversion.model
    capsys.readouterr()
    assert "reaches at most" in error_of(
        run, "model.tflite --data data.npz --threshold 1e3", capsys
    )


def test_wp_run_doubts_swapped_labels_and_has_no_detections():
    content, x = with_faults()[0].conversion.model, np.vstack([NORMAL[:20], FAULTS["ruin"][:20]])
    assert wp_runtime.run(content, (x, np.repeat([-1, 1], 20))).alarms[1:] == (20, 0, 20, 20)
    with pytest.warns(WeightPoolWarning, match="faults have lower scores"):
        wp_runtime.run(content, (x, np.repeat([1, 0], 20)))
    assert not wp_runtime.run(content, (x, x)).unused_labels
    with pytest.raises(WeightPoolError, match="anomaly score has no detections"):
        wp_runtime.run(content, x, detector=wp_runtime.Detector())


_CLASSIFY = """
#include "model/model.h"
static int8_t codes[model::kOutputs[0].size];
const int8_t* model::output(int) { return codes; }
void board::halt(const char*) { __builtin_trap(); }
int main() {
  for (int8_t& code : codes) code = model::kOutputs[0].zero_point;
  const int before = model::top_class();
  for (int8_t& code : codes) code = 127;
  return 10 * before + model::top_class();
}
"""


def test_a_projects_top_class_is_1_above_the_threshold():
    lone = compress(chain((SIZE,), layers.Dense(1, activation="sigmoid")), NORMAL, terms=0)
    for name, result in {"anomaly": with_faults()[0], "lone": lone}.items():
        wp_convert.write_project(result.conversion.model, name)
        command = ["g++", *harness.STRICT, f"-I{name}/src", "-xc++", "-"]
        subprocess.run(command, input=_CLASSIFY.encode(), check=True)
        assert subprocess.run("./a.out").returncode == 1, name


def test_an_autoencoder_that_is_pooled_already_gets_its_score_and_stays_as_it_is():
    pooled = compress(coder(), NORMAL, terms=0, accuracy_budget=20).pooled
    before = wp_convert.convert(pooled).model
    assert_follows(compress(pooled, NORMAL, task="anomaly").conversion.model, squared)
    assert wp_convert.convert(pooled).model == before


def test_the_score_has_room_for_a_threshold_far_above_the_normal_ones():
    result = compress(coder(), NORMAL, task="anomaly", threshold=500, terms=0)
    assert wp_runtime.run(result.conversion.model, FAULTS["ruin"]).alarms.false_alarms == 200


def test_a_score_that_is_pooled_in_fit_converts_with_a_threshold_above_its_samples():
    model = wp.with_anomaly_score(coder(), x := NORMAL[:64])
    pooled = trained(wp.pool_model(model, terms=5, pool_dense=True), [x])
    content = wp_convert.convert(pooled).model
    alarms = wp_runtime.run(content, (np.vstack([x, 5 * x]), np.repeat([0, 1], 64))).alarms
    assert (alarms.false_alarms, alarms.detected) == (0, 64)


@pytest.mark.parametrize(
    ("names", "wanted"),
    [(("abnormal", "Normal_fast", "ok"), [1, 0, 0]), ((), [0, 1, 1]), (("0", "a", "b"), [0, 1, 1])],
)
def test_names_or_the_label_zero_show_the_normal_samples(names, wanted):
    assert fault_labels(np.arange(3), names).tolist() == wanted


def test_what_cannot_be_known_or_cannot_work_is_refused():
    x = np.vstack([NORMAL[:100], FAULTS["wear"][:100]])
    with pytest.raises(WeightPoolError, match="which of the classes 'slow', 'worn' are normal"):
        fault_labels(np.arange(2), ("slow", "worn"))
    for model, data, options, cause in [
        (coder(), (x, np.repeat([1, 2], 100)), {}, "count as faults; label normal ones 0"),
        (coder(), (x, np.repeat([1, 0], 100)), {}, "faults have lower scores"),
        (coder(), (x, np.repeat([1, -1], 100)), {"threshold": 1}, "faults have lower scores"),
        (chain((SIZE,), layers.Dense(3)), x, {}, "no autoencoder"),
        (chain((SIZE,), layers.Dense(SIZE // 3), layers.Dense(SIZE)), x, {}, "no autoencoder"),
        (coder(), x + 100 * np.sin(np.arange(SIZE)), {}, "check the units of the data"),
        (coder(), 0 * x, {}, "suggest no threshold"),
        (coder(), x, {"threshold": -1}, "above 0"),
        (coder(), x, {"threshold": 1, "task": None}, "give --task anomaly"),
    ]:
        with pytest.raises(WeightPoolError, match=cause):
            compress(model, data, **{"task": "anomaly", "terms": 0} | options)


def test_the_stored_monitor_gives_its_scores_and_damage_is_noticed():
    path = FIXTURES / "metadata5/monitor.tflite"
    stored = np.load(path.with_suffix(".npz"))
    np.testing.assert_array_equal(wp_runtime.run(path, stored["x"]).scores, stored["scores"])
    fields = json.loads(encode_metadata(graph := read_model(path.read_bytes())))
    wrong = {"power": 3, "factor": 1}
    for damage in ({"score": None}, {"score": wrong}, {"task": None}, {"threshold": None}):
        bare = dataclasses.replace(graph.copy(), task=None, input_record=InputRecord())
        bare.outputs[0].score = None
        with pytest.raises(ValueError):
            apply_metadata(json.dumps(fields | damage).encode(), bare)


def test_the_walk_through(capsys):
    keras.utils.set_random_seed(0)
    follow("vibration")
    said = capsys.readouterr().out
    assert "within the budget" in said and "Every output byte equals the host's" in said
    found = re.search(r": ([\d.]+)% of 640 faults and ([\d.]+)% of 640 normal samples; ", said)
    assert float(found[1]) > 95 and float(found[2]) < 2
    assert f"Faults detected {found[1]}%" in text_of(Path("motor.html").read_text())
    [code] = re.findall(r"(?s)```c\n(.*?)```", page_named("vibration").read_text())
    command = ["gcc", *harness.STRICT, "-Imonitor/src", "-fsyntax-only", "-xc", "-"]
    subprocess.run(command, input=code.encode(), check=True)
