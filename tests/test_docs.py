"""The manual's code runs, its links hold, and it names every option."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from wp_cli import convert, demo, run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # No board is connected, so the firmware is built and not uploaded.
    script = script.replace("pio run -t upload", "wp-pio run")
    done = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readme(tmp_path, monkeypatch):
    from support import digits, small_classifier

    monkeypatch.chdir(tmp_path)
    x, y = digits()
    (model := small_classifier()).save("float.h5")
    np.savez("data.npz", x=x[:500])
    exec(blocks("README.md", "python"), {"model": model, "x": x[:128], "y": y[:128]})
    assert convert.main(["model.h5"]) == 0
    shell(re.sub(r"(?m)^make .*", "", blocks("README.md", "sh")), tmp_path)
    assert (tmp_path / "firmware/.pio/build/nucleo_f207zg/firmware.bin").exists()


def test_the_walk_through(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/walkthrough.md", "python"), {})
    said = shell(blocks("docs/walkthrough.md", "sh"), tmp_path)
    assert float(re.search(r"450 samples, accuracy ([\d.]+)%", said)[1]) > 85
    assert "Every output byte equals the host's" in said


def test_the_demo(tmp_path):
    said = shell("wp-demo --epochs 1", tmp_path)
    assert "with the bytes of the host" in said and "modelled cycles" in said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[^):]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option():
    text = (ROOT / "docs/reference.md").read_text()
    usage = "".join(command.parser().format_usage() for command in (convert, demo, run))
    assert [option for option in re.findall(r"--[\w-]+", usage) if option not in text] == []
