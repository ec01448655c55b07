"""The web page, and the report of a file that is converted already."""

import dataclasses
import io
import json
import re
import shutil
import sys
from html import unescape
from pathlib import Path

import numpy as np
import pytest

import wp_convert
from tests.helpers.pages import plotted_points, text_of
from wp_cli import convert
from wp_common import WeightPoolWarning
from wp_common.losses import ClassLoss, Estimate, Objects
from wp_common.verdict import Verdict
from wp_compress import Compressed, compress
from wp_convert.emit.project import plan_project
from wp_convert.options import Options
from wp_convert.report.files import file_report
from wp_convert.report.numbers import Tradeoff
from wp_graph.formats.tflite import read_model, write_model


@pytest.fixture
def report(tflite):
    return file_report(plan_project(tflite, Options("nucleo_f103rb")), tflite)


def test_the_page_opens_with_the_verdict_and_the_figures(report):
    verdict = Verdict("unproven", 1, Estimate(0.2, 0.7), "points", "Give <more> samples.")
    outcome = Compressed(None, None, True, accuracy_before=0.925, accuracy=0.9125, verdict=verdict)
    outcome.classes = [ClassLoss(0, 900, 0.9, 0.91, 0.01), ClassLoss(1, 12, 0.75, 0.5, 0.15)]
    outcome.objects, report.class_names = Objects(165, 0.96, 0.88), ["cat", "<dog>"]
    text = text_of(wp_convert.html_report(report, "net", outcome, ["Mind <this>."] * 2))
    in_order = [
        f"Verdict: unproven {verdict} Give <more> samples.",
        *("Accuracy 91.25% 92.50% before", "Recall 96.0%", "165", "Precision 88.0%"),
        f"Time {report.milliseconds:.2f} ms",
        *(f"RAM {report.ram_bytes:,}", f"Flash {report.flash_bytes:,}"),
        "Warnings Mind <this>. Accuracy",
        "<dog> 12 75.0% 50.0% -25.0 +/- 15.0 cat 900 90.0% 91.0% +1.0",
        "Layers",
    ]
    assert re.search(".*".join(map(re.escape, in_order)), text), text
    assert "Verdict: none" in text_of(wp_convert.html_report(report, "net"))


def test_the_command_puts_its_warnings_and_its_accuracy_on_the_page(stored, tmp_path, capsys):
    line = f"{stored}/model.h5 --data {stored}/samples.npz --activation-bits 1 --json"
    names = ",".join(f"digit-{n}" for n in range(10))
    line += f" -o {tmp_path}/a.tflite --report {tmp_path}/a.html --class-names {names}"
    assert convert.main(line.split()) == 0
    out, err = capsys.readouterr()
    text, warnings = text_of((tmp_path / "a.html").read_text()), re.findall("warning: (.*)", err)
    assert warnings and all(warning in text for warning in warnings)
    assert f"Accuracy {json.loads(out)['accuracy']:.2%}" in text and "digit-7" in text


@pytest.mark.parametrize(
    "losses",
    [np.zeros(5), [0, 1e-5, 1e-4, 4e-4, 2e-3], [0, 1e-14, 0.3, 2, 40], np.geomspace(0.1, 9, 5)],
)
def test_the_points_of_a_plot_lie_apart_however_small_the_loss(report, losses):
    costs = [(9000 - 200 * n, 0.05 - 0.002 * n) for n in range(5)]
    points = [Tradeoff(loss, *cost) for loss, cost in zip(losses, costs, strict=True)]
    page = wp_convert.html_report(dataclasses.replace(report, tradeoffs=points, ram_choices=[]))
    places = plotted_points(page).reshape(2, 5, 2)
    assert (places > 0).all() and (places < (480, 300)).all()
    across, down = np.diff(places, axis=1).transpose(2, 0, 1)
    assert (across < -30).all()
    assert (down[:, np.array(losses[1:]) > 1e-9] < -15).all()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("format1/model.keras", "--library net --board cortex-m0plus --ram 8K"),
        ("format2/operators/images.keras", "--project firmware"),
        ("format2/edges.keras", "--library net.zip"),
    ],
)
def test_a_converted_file_gets_the_same_report(
    model, options, stored, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(stored.parent / model, "a.keras")
    reports = []
    for name in ("a.keras", "a.tflite"):
        assert convert.main(f"{name} {options} --json --report {name}.html".split()) == 0
        reports.append(facts := json.loads(capsys.readouterr().out))
        for layer in facts["layers"]:  # a file does not say why, or what was removed
            layer |= {"unpooled_reason": bool(layer["unpooled_reason"]), "removed_filters": 0}
    first, second = reports
    assert second.pop("twin_bytes") == pytest.approx(first.pop("twin_bytes"), rel=0.01)
    assert second == first
    assert f"Flash {first['flash_bytes']:,}" in text_of(Path("a.tflite.html").read_text())
    assert convert.main(f"a.tflite {options}".split()) == 0
    assert f"flash {first['flash_bytes']:,}" in capsys.readouterr().out


@pytest.mark.parametrize("width", [60, 80, 200])
def test_the_cost_comes_first_and_the_table_fits_the_terminal(report, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    report.layers[0].name = "model/" + "block/conv;" * 40 + "last"
    cost, *lines = str(report).splitlines()
    assert f"{report.cycles:,} cycles" in cost and f"flash {report.flash_bytes:,}" in cost
    head = next(number for number, line in enumerate(lines) if line.startswith("layer"))
    table = lines[head : head + len(report.layers) + 3]
    assert max(map(len, table)) <= width and ("scratch" in table[0]) == (width == 200)
    assert re.match(rf"model/\S+last .* {report.layers[0].cycles:,}", table[2])
    assert "Not pooled (int8 in the file): 'model/" in lines[head + len(table)]


def test_a_notebook_shows_the_page_and_a_class_has_its_name(stored, samples):
    names = [f"digit <{n}>" for n in range(10)]
    data, options = (samples["x"], samples["y"]), {"class_names": names, "activation_bits": 1}
    with pytest.warns(WeightPoolWarning) as said:
        result = compress(stored / "model.keras", data, **options)
    assert f"Class 'digit <{result.worst_class.label}>' lost most" in result.summary
    assert not re.search(r"Class \d", " ".join(str(each.message) for each in said))
    report = result.conversion.report
    for shown, outcome in ((result, result), (result.conversion, None), (report, None)):
        page = unescape(re.fullmatch('<iframe srcdoc="([^"]*)".*', shown._repr_html_())[1])
        assert page == wp_convert.html_report(report, outcome=outcome) and len(repr(shown)) < 80


def test_a_name_that_the_console_lacks_is_escaped(tflite, tmp_path, monkeypatch):
    (graph := read_model(tflite)).operators[0].output.name = "conv_\u732b"
    (tmp_path / "a.tflite").write_bytes(write_model(graph))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert convert.main([f"{tmp_path}/a.tflite", "--library", f"{tmp_path}/net"]) == 0
    assert rb"conv_\u732b" in console.buffer.getvalue()
