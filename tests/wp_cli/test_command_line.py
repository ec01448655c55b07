"""What a script or a CI job relies on: sizes, versions, JSON errors, progress and exit statuses."""

import json
import logging
import shutil
import tomllib

import numpy as np
import pytest
from keras import layers, utils

import wp_compress
from tests.helpers import ROOT
from tests.helpers.support import chain, error_of
from wp_cli import convert, demo, pio, run
from wp_cli.command import Parser
from wp_common import WeightPoolError


@pytest.fixture(autouse=True)
def _in_a_new_folder(stored, tmp_path, monkeypatch):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def status_of(command, line):
    try:
        return command.main(line.split())
    except SystemExit as exit:
        return exit.code


@pytest.mark.parametrize(
    ("count", "spellings"),
    [
        (32768, "32768|32K|32k|32KB|32kB|32KiB|32 KB|32Kbytes|0x8000|32,768|32_768|32768B"),
        (1 << 20, "1M|1m|1MB|1MiB|1024K|1,024K"),
        (1 << 19, "0.5M|.5M"),
    ],
)
def test_sizes(count, spellings):
    for text in spellings.split("|"):
        parsed = convert.parser().parse_args(["m", "--ram", text, "--flash", text])
        assert parsed.ram == parsed.flash == count, text


@pytest.mark.parametrize("text", ["0", "0K", "K", "1.5", "32X", "1,5M", "-4K", "0x", "32iB"])
def test_what_is_no_size(text, capsys):
    assert "such as 32768, 32K" in error_of(convert, f"model.h5 --ram={text}", capsys)


@pytest.mark.parametrize("command", [convert, run, demo, pio])
def test_version(command, capsys):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert status_of(command, "--version") == 0
    name = command.__name__.rpartition(".")[2]
    assert capsys.readouterr().out == f"wp-{name} {project['version']}\n"


@pytest.mark.parametrize(
    ("command", "line", "status"),
    [
        (convert, "absent.h5 --json", 1),
        (convert, "model.h5 --board uno --json", 2),
        (convert, "--js", 2),
        (convert, "model.h5 --json --no-such-option", 2),
        (run, "model.tflite --data model.h5 --json", 1),
        (run, "model.tflite --json", 2),
    ],
)
def test_an_error_is_json_too(command, line, status, capsys):
    assert status_of(command, line) == status
    out, err = capsys.readouterr()
    facts = json.loads(out)
    assert facts["exit_status"] == status
    assert err == f"{command.parser().prog}: error: {facts['error']}\n"


def test_an_error_after_the_results_joins_their_object(capsys):
    def work(arguments):
        print(json.dumps({"samples": 3}))
        raise WeightPoolError("They differ.")

    (parser := Parser("command")).add_argument("--json", action="store_true")
    assert parser.run(work, ["--json"]) == 1
    facts = json.loads(capsys.readouterr().out)
    assert facts == {"samples": 3, "error": "They differ.", "exit_status": 1}


def test_progress_and_a_search_that_misses_its_budget(capsys, caplog):
    utils.set_random_seed(0)
    chain((16,), layers.Dense(32, "relu"), layers.Dense(4)).save("float.keras")
    np.save("x.npy", np.random.default_rng(0).normal(size=(300, 16)))
    with caplog.at_level(logging.INFO, "weight_pools"):
        wp_compress.compress("float.keras", "x.npy", epochs=0, pool_dense=True)
    assert any(line.startswith("Trial 1:") for line in caplog.messages)
    assert "Trial" not in "".join(capsys.readouterr())

    line = "float.keras --data x.npy --epochs 0 --pool-dense --accuracy-budget 0 --json"
    assert status_of(convert, line) == 3
    out, err = capsys.readouterr()
    assert json.loads(out)["verdict"] == "over"
    assert "wp-convert: Searching" in err and err.count("wp-convert: Trial 1:") == 1


@pytest.mark.parametrize(
    "line",
    [
        "model.h5",
        "model.h5 --data samples.npz",
        "model.keras --data samples.npz --epochs 1",
        "model.tflite --library net",
    ],
)
def test_strict_needs_a_budget(line, capsys):
    assert "no budget to judge" in error_of(convert, f"{line} --strict", capsys)
