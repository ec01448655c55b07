"""The manual's code runs, its links hold, and it names every option."""

import contextlib
import re
import shlex
from importlib import metadata
from pathlib import Path

import keras
import numpy as np
import pytest

from tests.helpers.support import digits
from tests.wp_cli.test_commands import fitted_classifier
from wp_cli import convert, demo, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(page, **names):
    """Runs the page's Python and its commands, in the order in which they are printed."""
    for language, code in re.findall(r"(?s)```(python|sh)\n(.*?)```", (ROOT / page).read_text()):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                shell(line)


def shell(line):
    """In this process, since each new one would import TensorFlow again."""
    # No board is connected, so the firmware is built and not uploaded.
    line = line.replace("pio run -t upload", "wp-pio run")
    with contextlib.ExitStack() as folders:
        for name, *words in (shlex.split(part, comments=True) for part in line.split("&&")):
            if name == "cd":
                folders.enter_context(contextlib.chdir(*words))
            elif name != "make":  # which runs these very tests
                [script] = metadata.entry_points(group="console_scripts", name=name)
                try:
                    status = script.load()(words)
                except SystemExit as exit:
                    status = exit.code
                assert status == 0, line


def test_the_readme(capsys):
    x, y = digits()
    (model := fitted_classifier(x[:700], y[:700])).save("float.h5")
    rng = np.random.default_rng(0)
    # As many samples as the README asks for, of digits that the model has not seen.
    fresh = np.concatenate([x[700:]] * 2)
    np.savez("data.npz", x=(fresh + rng.normal(0, 0.1, fresh.shape)).astype("float32"))
    follow("README.md", model=model, x=x[:32], y=y[:32])
    shell("wp-convert model.h5")
    assert "within the budget" in capsys.readouterr().out
    assert Path("firmware/.pio/build/nucleo_f207zg/firmware.bin").exists()
    assert Path("net/src/net.h").exists() and not [*Path().glob("*.backup*")]


def test_the_walk_through(capsys):
    keras.utils.set_random_seed(0)
    follow("docs/walkthrough.md")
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option():
    text = (ROOT / "docs/reference.md").read_text()
    usage = "".join(command.parser().format_usage() for command in (convert, demo, run))
    assert [option for option in re.findall(r"--[\w-]+", usage) if option not in text] == []
