"""Each Python call that the reference shows works as it is printed."""

import re

import keras
import numpy as np
import pytest
from keras import layers

import wp_compress
import wp_convert
import wp_keras
import wp_runtime
from tests.helpers.manual import blocks, page_named
from tests.helpers.support import chain

REFERENCE = page_named("python")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def call_all(package, own, **names):
    """The calls in the first column of the package's table, by name, with their results.

    `own` has the arguments that mean something else in one call than in the others.
    """
    section = REFERENCE.read_text().split(f"\n## {package.__name__}\n")[1].split("\n## ")[0]
    cells = "".join(re.findall(r"(?m)^\| (`.*?`) \|", section))
    names = {name: getattr(package, name) for name in package.__all__} | names
    results = {}
    for name, arguments in re.findall(r"`(\w+)\((.*?)\)`", cells):
        arguments = arguments.removesuffix(", ...").replace("*, ", "")
        results[name] = eval(f"{name}({arguments})", names | own.get(name, {}))
    assert set(results) <= set(package.__all__)
    return results


def classifier():
    keras.utils.set_random_seed(0)
    convs = [layers.Conv1D(8, 3, activation="relu"), layers.Flatten()]
    model = chain((4, 8), *convs, layers.Dense(2, "softmax"))
    x = np.random.default_rng(0).normal(size=(16, 4, 8)).astype("float32")
    return model, x, model(x).numpy().argmax(axis=1)


@pytest.mark.filterwarnings("ignore")
def test_wp_compress(capsys):
    model, x, y = classifier()
    [code] = [code for language, code in blocks(REFERENCE) if "wp_compress.compress" in code]
    exec(code, names := {"wp_compress": wp_compress, "model": model, "x": x, "y": y})
    assert "budget" in capsys.readouterr().out
    assert wp_runtime.run("model.tflite", (x, y)).accuracy > 0.8
    members = re.findall(
        r"`\.(\w+)", "".join(re.findall(r"(?m)^\| `\..*? \|", REFERENCE.read_text()))
    )
    assert members and all(hasattr(names["result"], member) for member in members)


@pytest.mark.filterwarnings("ignore")
def test_wp_keras(tmp_path):
    model, x, y = classifier()
    model.save("model.keras")
    np.savetxt("log.csv", np.concatenate(x), delimiter=",")
    pooled = wp_keras.pool_model(model)
    results = call_all(
        wp_keras,
        {
            "load_recordings": {"path": "log.csv"},
            "SpectralFeatures": {"rate": 100},
            "with_anomaly_score": {"autoencoder": chain((4, 8), layers.ReLU())},
            "cluster": {"model": pooled},
            "calibrate": {"model": pooled},
        },
        **{"model": model, "teacher": model, "pooled": pooled},
        **{"layer": layers.Dense(4), "x": x, "y": y, "data": x, "path": "model.keras"},
    )
    assert wp_keras.is_pooled(results["pool_model"]) and not results["is_pooled"]
    np.testing.assert_allclose(results["load_recordings"].train.x[0][0], x[0], rtol=1e-6)


def test_wp_convert_and_wp_runtime(stored, tflite, samples, tmp_path):
    pooled = wp_keras.load_model(stored / "model.keras")
    given = {"target": "nucleo_f207zg", "folder": "firmware"}
    results = call_all(
        wp_convert,
        {"write_library": {"model": tflite, "folder": "net"}, "write_project": {"model": tflite}},
        **given,
        **{"model": pooled, "pooled": pooled, "options": {}},
        report=wp_convert.convert(pooled).report,
    )
    assert "<html" in results["html_report"] and (tmp_path / "net/src/net.h").exists()
    x = samples["x"][:2]
    results = call_all(
        wp_runtime, {}, **given, model=tflite, data=x, inputs=[np.zeros(x.shape, "i1")]
    )
    assert len(results["run"].rows) == len(results["run_on_host"][0]) == 2
    assert results["build_project"]
