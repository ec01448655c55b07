"""Boards and cores by name or from the user's file, and what a report says of their time."""

import json
import shutil

import pytest

import wp_convert
import wp_runtime
from tests.helpers import ROOT
from tests.helpers.support import error_of, every_kind_of_layer
from wp_cli import convert, run

OWN = ROOT / "examples/nucleo_h7a3zi_q.toml"


@pytest.fixture(autouse=True)
def _beside_a_converted_file(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("model.tflite", "samples.npz"):
        shutil.copy(stored / name, tmp_path)


def report(capsys, *words):
    assert convert.main(["model.tflite", "--json", "--board", *map(str, words)]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "stand_in"),
    [("cortex-m0", "cortex-m0plus"), ("cortex-m33", "cortex-m4"), ("cortex-m85", "cortex-m55")],
)
def test_a_core_with_no_model_says_whose_time_it_borrows(name, stand_in, capsys):
    borrowed, own = report(capsys, name), report(capsys, stand_in)
    assert borrowed["cycles"] == own["cycles"] and borrowed["board"] == name
    assert "borrowed" in borrowed["timing"] and stand_in in borrowed["timing"]
    assert "borrowed" not in own["timing"]


def test_a_report_alone_writes_nothing_and_is_that_of_the_library(tmp_path, capsys):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    alone = report(capsys, "pico2")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert alone == report(capsys, "pico2", "--library", "net")
    assert alone["cycles"] > report(capsys, "cortex-m33")["cycles"]


@pytest.mark.parametrize("rate", ["250MHz", "250 mhz", "250M", "2.5e8", "250000000", "0.25GHz"])
def test_the_clock_changes_the_time_and_not_the_cycles(rate, capsys):
    usual, fast = report(capsys, "pico"), report(capsys, "pico", "--clock", rate)
    assert fast["cycles"] == usual["cycles"]
    assert fast["milliseconds"] == pytest.approx(usual["milliseconds"] / 2)


def test_a_description_may_come_from_notepad_and_its_path_stays_private(tmp_path, capsys):
    (path := tmp_path / "my <board>.TOML").write_text(OWN.read_text(), "utf-8-sig", newline="\r\n")
    assert report(capsys, path) == report(capsys, OWN) | {"board": "my__board_"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cortex-m7", "m7", "not one of cortex-m0, "),
        ("cortex-m7", "rv32imc", "no model of cycles"),
        ("hertz = 280_000_000", "", "missing required field `hertz`"),
        ("280_000_000", "280", "$.hertz"),
        ("280_000_000", "280 MHz", "line 3"),
        ("ram_bytes", "ram", "unknown field `ram`"),
        ("[flash]", "kept_ram_bytes = 2_000_000\n[flash]", "no RAM"),
        ("ways = 4", "ways = 0", "$.flash.ways"),
        ("read_bytes = 16", "read_bytes = 128", "$.flash.read_bytes"),
    ],
)
def test_a_bad_description_gets_one_line(old, new, message, tmp_path, capsys):
    (tmp_path / "own.toml").write_text(OWN.read_text().replace(old, new))
    assert message in error_of(convert, "model.tflite --board own.toml", capsys)


@pytest.mark.parametrize(
    ("command", "words", "message"),
    [
        (convert, "--board nucleo-l4r5", "such as nucleo_l4r5zi"),
        (run, "--data samples.npz --on Cortex_M7", "such as cortex-m7"),
        (convert, "--board absent.toml", "does not exist"),
        (convert, "--board pico --clock 133", "as in 133MHz"),
        (convert, "--board pico --clock fast", "not a rate"),
        (convert, "--board nucleo_f207zg --clock 60MHz", "sets its clock"),
        (run, "--data samples.npz --clock 60MHz", "give --on"),
        (convert, "--board pico2 --project firmware", "write --library"),
    ],
)
def test_a_bad_target_gets_one_line(command, words, message, capsys):
    assert message in error_of(command, f"model.tflite {words}", capsys)


@pytest.mark.parametrize("board", ["nucleo_l4r5zi", OWN], ids=["small caches", "large caches"])
def test_the_estimate_with_flash_is_near_the_meter(board):
    pooled, x = every_kind_of_layer()
    conversion = wp_convert.convert(pooled, board=board, clock=50e6)
    facts = wp_runtime.run(conversion.model, x, on=board, limit=1, clock=50e6).board
    assert facts["matches_host"] and facts["hertz"] == 50e6
    assert facts["timing"] == conversion.report.as_dict()["timing"]
    assert conversion.report.milliseconds == pytest.approx(facts["milliseconds"], rel=0.1)
