"""The pages that tell one story run from top to bottom."""

import re
from pathlib import Path

import keras
import numpy as np
import pytest

from tests.helpers.manual import follow, shell
from tests.helpers.support import digits
from tests.wp_cli.test_commands import fitted_classifier
from wp_cli import demo


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readme(capsys):
    x, y = digits()
    (model := fitted_classifier(x[:700], y[:700])).save("float.h5")
    rng = np.random.default_rng(0)
    # As many samples as the README asks for, of digits that the model has not seen.
    fresh = np.concatenate([x[700:]] * 2)
    np.savez("data.npz", x=(fresh + rng.normal(0, 0.1, fresh.shape)).astype("float32"))
    follow("README", model=model, x=x[:32], y=y[:32])
    shell("wp-convert model.h5")
    assert "within the budget" in capsys.readouterr().out
    assert Path("firmware/.pio/build/nucleo_f207zg/firmware.bin").exists()
    assert Path("net/src/net.h").exists() and not [*Path().glob("*.backup*")]


def test_the_walk_through(capsys):
    keras.utils.set_random_seed(0)
    follow("walkthrough")
    said = capsys.readouterr().out
    assert float(re.search(r"450 samples, accuracy ([\d.]+)%", said)[1]) > 85
    assert "Every output byte equals the host's" in said
    assert Path("firmware/.pio/build/nucleo_f103rb/firmware.bin").exists()


def test_the_demo(capsys, monkeypatch):
    few = [array[:32] for array in demo._digits()]
    monkeypatch.setattr(demo, "_digits", lambda: few)
    monkeypatch.setattr(demo, "_BOARD_SAMPLES", 2)
    Path("wp-demo").mkdir()
    Path("wp-demo/model.h5").write_text("mine")
    shell("wp-demo --epochs 1")
    said = capsys.readouterr().out
    assert "with the bytes of the host" in said and "modelled cycles" in said
    assert Path("wp-demo/model.backup.h5").read_text() == "mine"
    shell("wp-run wp-demo/model.tflite --data wp-demo/digits.npz")
