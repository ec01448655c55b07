"""The record of options, and that each report is that of the thing written."""

import importlib
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers import FIXTURES, ROOT
from tests.helpers.support import contents, inputs_for, small_classifier
from wp_cli import convert
from wp_common import WeightPoolError
from wp_convert.emit.library import plan_library
from wp_convert.options import Options
from wp_convert.schedule.plan import DoesNotFit
from wp_graph.formats.tflite import read_model

F207, M4 = "nucleo_f207zg", "cortex-m4"
UNPOOLED, FOR_SIZE = FIXTURES / "format2/unpooled.keras", FIXTURES / "metadata4/size.tflite"


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def signal_model(tmp_path_factory):
    from keras import Input, Sequential, layers

    convs = [layers.Conv1D(16, 3, activation="relu") for _ in range(3)]
    head = [layers.GlobalAveragePooling1D(), layers.Dense(3)]
    pooled = wp.pool_model(Sequential([Input((64, 8)), *convs, *head]))
    wp.cluster(pooled, inputs_for(pooled))
    pooled.save(path := tmp_path_factory.mktemp("signal") / "model.keras")
    return path


def facts_of(line, capsys):
    assert convert.main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def defined(name, header):
    found = re.search(rf"#define \w+_{name} (\d+)", Path(header).read_text())
    return int(found[1]) if found else 0


def figures(facts):
    return {name: facts[name] for name in ("flash_bytes", "ram_bytes", "cycles", "stream")}


@pytest.mark.parametrize("board", [F207, f"{F207}_tflm", "pico"])
def test_a_project_is_reported_as_whole_windows_whatever_the_hop(signal_model, board, capsys):
    new = facts_of(f"{signal_model} -o a.tflite --hop 4 --project a --board {board}", capsys)
    later = facts_of(f"a.tflite --project b --board {board}", capsys)
    assert read_model(Path("a.tflite").read_bytes()).hop == 4
    assert new["stream"] is None and figures(new) == figures(later)
    assert [layer["cycles"] for layer in new["layers"]] == [n["cycles"] for n in later["layers"]]
    if board == F207:
        x = np.zeros((1, 64, 8), np.float32)
        image = wp_runtime.build_project("a", F207)
        run = wp_runtime.run("a.tflite", x, on=F207, image=image).board
        assert new["cycles"] == pytest.approx(run["cycles"], rel=0.15)
        assert run["ram_bytes"] <= new["ram_bytes"] <= 1.05 * run["ram_bytes"]


def test_a_library_that_streams_and_a_project_each_have_their_report(signal_model, capsys):
    both = facts_of(f"{signal_model} -o a.tflite --hop 4 --project a --library net", capsys)
    assert both["stream"]["state_bytes"] == defined("STATE_BYTES", "net/src/net.h")
    assert figures(both["project"]) == figures(facts_of("a.tflite --project b", capsys))
    later = facts_of("a.tflite --project b --library other", capsys)  # the file has the hop
    assert figures(later) == figures(both) and later["project"]["cycles"] > 2 * later["cycles"]
    assert convert.main(["a.tflite", "--project", "b", "--library", "other"]) == 0
    assert re.search("(?s)The library:.*Stream:.*The project:", capsys.readouterr().out)
    assert "project" not in facts_of(f"{signal_model} -o c.tflite --project c --library d", capsys)


def of_256_vectors():
    pooled = wp.pool_model(small_classifier(), pool_size=256)
    wp.cluster(pooled, inputs_for(pooled))
    return pooled


@pytest.mark.parametrize("make", [lambda: wp.load_model(UNPOOLED), of_256_vectors])
def test_size_gives_less_code_with_no_packed_indices_and_the_file_remembers_it(make):
    model = make()
    fast, small = (wp_convert.convert(model, M4, optimize=aim) for aim in ("speed", "size"))
    assert small.report.code_bytes < 0.9 * fast.report.code_bytes
    for conversion in (fast, small):
        plan = plan_library(conversion.model, Options(M4))
        assert plan.flash_bytes == conversion.report.flash_bytes
        wp_convert.write_library(conversion.model, "net")
        is_compact = any(b"#define WP_COMPACT" in content for content in contents().values())
        assert is_compact == (conversion is small)


def test_a_stored_file_keeps_its_aim_unless_another_is_given(capsys):
    kept, fast = (
        facts_of(f"{FOR_SIZE} --library net {more}", capsys) for more in ("", "--optimize speed")
    )
    assert kept["code_bytes"] < fast["code_bytes"]
    stored = np.load(FOR_SIZE.with_suffix(".npz"))
    np.testing.assert_array_equal(wp_runtime.run(FOR_SIZE, stored["x"]).rows, stored["rows"])


def test_the_writers_make_the_self_tests_that_the_runtime_gives(tflite):
    output, tensors = wp_runtime.self_test_output(tflite), wp_runtime.self_test_tensors(tflite)
    wp_convert.write_library(tflite, "own/net")
    wp_convert.write_project(tflite, "own/firmware")
    wp_convert.write_library(tflite, "given/net", "net", M4, tensors)
    wp_convert.write_project(tflite, "given/firmware", F207, output, None, None, tensors)
    own, given = (
        {path.parts[1:]: content for path, content in contents().items() if path.parts[0] == top}
        for top in ("own", "given")
    )
    assert own == given
    assert b"kHasSelfTestChecksum = true" in own["firmware", "src", "model", "generated", "facts.h"]


def test_a_misfit_holds_its_cause_and_its_remedy_apart(tflite):
    with pytest.raises(DoesNotFit) as caught:
        wp_convert.write_library(tflite, "net", flash=1000)
    fault = pickle.loads(pickle.dumps(caught.value))
    assert "--flash allows 1,000" in fault.cause and "give --flash" in fault.remedy
    assert str(fault) == f"{fault.cause}, so {fault.remedy}."


def test_an_unknown_keyword_is_named_before_any_work():
    with pytest.raises(WeightPoolError, match="no option 'epoch'; did you mean epochs"):
        wp_compress.compress("missing.keras", None, epoch=0)
    with pytest.raises(WeightPoolError, match="no option 'epochs'"):
        wp_convert.rehearse(None, epochs=1)


def test_results_print_as_one_short_line():
    conversion = wp_convert.convert(UNPOOLED, M4)
    result = wp_compress.Compressed(None, conversion, was_float=False)
    assert M4 in repr(conversion) and len(repr(conversion) + repr(result)) < 120


@pytest.mark.parametrize("package", ["wp_compress", "wp_keras", "wp_convert", "wp_runtime"])
def test_each_call_in_the_reference_takes_its_arguments_as_printed(package):
    section = (ROOT / "docs/reference/python.md").read_text().split(f"\n## {package}\n")[1]
    calls = re.findall(r"`(\w+)\(([^`]*)\)`", section.split("\n## ")[0])
    assert calls
    for name, arguments in calls:
        signature = inspect.signature(getattr(importlib.import_module(package), name))
        parts = arguments.partition("*")[::2]
        in_order, by_name = (re.findall(r"(?:^|, )(\w+)", part) for part in parts)
        bound = signature.bind(*in_order, **dict.fromkeys(by_name))
        assert [*bound.arguments][: len(in_order)] == in_order, name
