"""wp-convert --library: what its C functions answer, what it refuses, and what it keeps."""

import ctypes
import json
import shutil
import subprocess
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from keras import layers
from PIL import Image

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness, synthetic
from tests.helpers import FIXTURES
from tests.helpers.support import chain, every_kind_of_layer
from tests.wp_cli.test_commands import error_of
from wp_cli import convert, run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Samples
from wp_common.input_record import InputRecord
from wp_common.task import LOGIT, NUMBERS, PROBABILITY, Task
from wp_graph import executor
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.graph import Graph
from wp_graph.window import Window
from wp_graph.wp_conv.graphs import decode_convs

NO_CLASS, BAD_INPUT, UNCHECKED = -1, -2, -3


@pytest.fixture(autouse=True)
def _in_a_new_folder(stored, tmp_path, monkeypatch):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


class Loaded:
    """A library called `net`, built for the host."""

    def __init__(self, folder, *flags):
        sources, path = Path(folder).glob("src/**/*.cpp"), Path(folder, "net.so").absolute()
        options = ["-shared", "-fPIC", *harness.STRICT, f"-I{folder}/src", *flags]
        subprocess.run(["g++", *options, *sources, "-o", path], check=True)
        self.c, self.arena = ctypes.CDLL(path), ctypes.create_string_buffer(1 << 20)
        self.c.net_class_name.restype = ctypes.c_char_p
        if hasattr(self.c, "net_input"):  # which a stream lacks
            self.c.net_input.restype = ctypes.c_void_p
        self.c.net_quantize.restype = ctypes.c_int8

    @classmethod
    def of(cls, model, folder="net", **options):
        checks = wp_runtime.self_test_tensors(model)
        wp_convert.write_library(model, folder, "net", self_test=checks, **options)
        return cls(folder)

    def predict(self, x, size):
        x, output = np.ascontiguousarray(x, "f4"), np.zeros(size, "f4")
        return self.c.net_predict(self.arena, x.ctypes, output.ctypes), output

    def self_test(self):
        return self.c.net_self_test(self.arena)


@pytest.mark.parametrize(
    ("model", "data"),
    [("format1/model", "format1/samples"), ("format2/edges", "format2/edges")],
)
def test_a_released_file_predicts_as_wp_run_does(model, data):
    path, x = FIXTURES / f"{model}.tflite", np.load(FIXTURES / f"{data}.npz")["x"]
    assert convert.main([str(path), "--library", "net"]) == 0
    library, expected = Loaded("net"), wp_runtime.run(path, x).real_outputs[0]
    classes, outputs = zip(*(library.predict(row, expected[0].size) for row in x), strict=True)
    np.testing.assert_array_equal(outputs, expected)
    wanted = expected.argmax(axis=1) if model == "format1/model" else NO_CLASS
    assert (np.array(classes) == wanted).all() and library.self_test() == 0
    for bad in (np.nan, -np.inf):
        assert library.predict(np.append(x[0].ravel()[:-1], bad), expected[0].size)[0] == BAD_INPUT
    assert not library.c.net_input(library.arena, 1) and not library.c.net_input(library.arena, -1)


def small_graph(units, **fields):
    w = Window.over((1, 1, 8), units, (1, 1))
    layer = synthetic.weighted_layer(
        np.random.default_rng(0), w, "FULLY_CONNECTED", None, (3, 0), 0
    )
    layer.inputs[0].scales = (0.25,)
    layer.outputs[0].scales = (0.25,)
    return Graph(layer.inputs, layer.operators, layer.outputs, **fields)


def test_ties_and_extremes_are_quantized_as_on_the_host():
    graph = small_graph(2)
    library = Loaded.of(write_model(graph))
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 500) * 10 ** rng.uniform(-44, 37, 500)
    x = np.concatenate([np.arange(-300, 300) / 8, rng.normal(0, 20, 2000), wide]).astype("f4")
    codes = [library.c.net_quantize(library.c.net_inputs, 0, ctypes.c_float(v)) for v in x]
    np.testing.assert_array_equal(codes, graph.inputs[0].quantized(x))


def test_firmware_counts_the_clipped_values_that_a_run_reports():
    content = write_model(small_graph(2, input_record=InputRecord(raw_scale=(1 / 64,))))
    library, counts = (
        Loaded.of(content),
        np.array([-9000, -2000, 0, 1, 900, 1900, 2100, 9000], "i2"),
    )
    x = counts[None] / np.float32(64)
    with pytest.warns(WeightPoolWarning, match="37.5% of the values are clipped"):
        assert wp_runtime.run(content, x).clipped == 3 / 8
    assert library.c.net_count_clipped(library.c.net_inputs, x.ctypes, 8) == 3
    assert library.c.net_count_clipped_raw(counts.ctypes) == 3


@pytest.mark.parametrize(
    ("meaning", "threshold"), [(PROBABILITY, 0.5), (LOGIT, 0), (NUMBERS, None)]
)
def test_a_lone_score_is_a_class_only_if_it_means_one(meaning, threshold):
    library = Loaded.of(write_model(small_graph(1, task=Task((meaning,)))))
    x = np.random.default_rng(0).normal(0, 2, (300, 8))
    classes, scores = map(np.ravel, zip(*(library.predict(row, 1) for row in x), strict=True))
    assert {0, 0.25, 0.5, 0.75} <= set(scores)
    assert (classes == (NO_CLASS if threshold is None else scores > threshold)).all()


def test_several_inputs_and_outputs_lie_end_to_end():
    rng = np.random.default_rng(0)
    conv = synthetic.weighted_layer(rng, Window.over((4, 5, 3), 6, (3, 3)))
    graph = synthetic.followed_by_addition(rng, conv)
    graph.outputs.append(conv.outputs[0])
    x = [
        t.dequantized(codes)
        for t, codes in zip(graph.inputs, synthetic.random_inputs(rng, graph), strict=True)
    ]
    expected = wp_runtime.run(model := write_model(graph), Samples(x)).real_outputs
    library = Loaded.of(model)
    best, output = library.predict(np.concatenate([each.ravel() for each in x]), 240)
    np.testing.assert_array_equal(output, np.ravel(expected))
    assert (best, library.self_test()) == (NO_CLASS, 0)


def test_the_self_test_names_the_layer_that_goes_wrong_or_says_that_it_cannot_tell(
    tflite, monkeypatch
):
    checks = wp_runtime.self_test_tensors(tflite)
    graph = read_model(tflite)
    dense = graph.operators[3].inputs[2]
    dense.data = dense.data + np.int32(1000)  # which the softmax after it would hide
    wp_convert.write_library(write_model(graph), "net", self_test=checks)
    assert Loaded("net").self_test() == 4
    monkeypatch.setattr(executor, "require_runnable", Mock(side_effect=WeightPoolError))
    wp_convert.write_library(write_model(small_graph(2)), "other", "net")
    assert Loaded("other").self_test() == UNCHECKED
    with pytest.raises(WeightPoolError, match="of another model"):
        wp_convert.write_library(tflite, "net", self_test=checks[1:])


def test_class_names_stay_text_and_stay_in_the_file():
    names = ['*/ "', "??/", "é 7", "\\", "net", "wp::x", "// @TENSORS@", "", "0", "last"]
    assert (
        convert.main(["model.keras", "--class-names", ",".join(names), "-o", "named.tflite"]) == 0
    )
    assert convert.main(["named.tflite", "--library", "net"]) == 0
    library = Loaded("net", "-trigraphs")
    assert [library.c.net_class_name(n).decode() for n in range(-1, 11)] == ["", *names, ""]


def test_a_folder_of_images_names_the_classes(samples):
    names = [f"{n}-{word}" for n, word in enumerate("abcdefghij")]
    for number, (x, y) in enumerate(zip(samples["x"], samples["y"], strict=True)):
        Path("images", names[y]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.uint8(255 * x[..., 0])).save(f"images/{names[y]}/{number}.png")
    for name in names:
        Path("images", name).mkdir(exist_ok=True)
    line = "model.keras --data images --pixel-range 0 1 --library net"
    assert convert.main(line.split()) == 0
    assert read_model(Path("model.tflite").read_bytes()).input_record.class_names == tuple(names)
    assert '"9-j"' in Path("net/src/net.cpp").read_text()


def test_writing_it_again_keeps_what_is_the_users_and_drops_what_is_stale(tflite):
    wp_convert.write_library(tflite, "net")
    mine = ("notes.txt", "src/mine.c", "examples/self_test/self_test.ino", "CMakeLists.txt")
    for name in (*mine, "src/net.h", "src/net_wp/pooled/tiled.cpp"):
        Path("net", name).write_text(f"mine: {name}")
    with pytest.warns(WeightPoolWarning) as warnings:
        wp_convert.write_library(write_model(small_graph(2)), "net")
    said = [str(each.message) for each in warnings if each.category is WeightPoolWarning]
    assert len(said) == 3 and "Kept your edited net/CMakeLists.txt" in said[0]
    assert all(Path("net", name).read_text() == f"mine: {name}" for name in mine)
    kept = sorted(path.read_text() for path in Path("net").rglob("*.edited"))
    assert kept == ["mine: src/net.h", "mine: src/net_wp/pooled/tiled.cpp"]
    assert not list(Path("net").rglob("pooled/*.cpp")) and Loaded("net").self_test() == 0


def test_a_manifest_cannot_have_files_elsewhere_removed(tflite):
    wp_convert.write_library(tflite, "net")
    manifest = json.loads((path := Path("net/.wp-convert.json")).read_text())
    shutil.copy("net/library.json", "precious")
    outside = ("../precious", str(Path("precious").absolute()), "a\0")
    path.write_text(json.dumps(manifest | dict.fromkeys(outside, manifest["library.json"])))
    wp_convert.write_library(tflite, "net")
    assert Path("precious").exists()


@pytest.mark.parametrize(
    ("command", "line", "message"),
    [
        (convert, "model.h5 --name net", "--name needs --library"),
        (convert, "model.h5 --library 3d", "'3d' cannot name a library"),
        (convert, "model.h5 --library x --name a-b", "'a-b' cannot name a library"),
        (convert, "model.h5 --library String", "would clash"),
        (convert, "model.h5 --library model.keras", "no writable folder"),
        (convert, "model.h5 --library theirs", "did not write"),
        (convert, "model.h5 --library x --project x", "named twice"),
        (convert, "model.h5 --library x --board nucleo_f207zg_tflm", "needs no TFLM"),
        (convert, "model.h5 --project x --board cortex-m4", "write --library"),
        (convert, "model.h5 --project firmware --board pico", "another kind of folder"),
        (convert, "model.h5 --library firmware", "another kind of folder"),
        (convert, "model.h5 --flash 100000", "give --board too"),
        (convert, "model.h5 --library x --flash 9000", "--flash allows 9,000"),
        (convert, "model.tflite --library x --flash 9000", "--flash allows 9,000"),
        (convert, "model.tflite --library x --ram 2000", "--ram allows 2,000"),
        (convert, "model.tflite --library x --class-names a,b", "has 10 classes"),
        (convert, "model.tflite --library x --lut inline", "converted already"),
        (run, "model.tflite --data samples.npz --on esp32dev", "--on rv32imc"),
    ],
)
def test_refusals(command, line, message, tflite, capsys):
    Path("theirs").mkdir()
    Path("theirs/CMakeLists.txt").write_text("theirs")
    wp_convert.write_project(tflite, "firmware")
    assert message in error_of(command, line, capsys)


def test_a_board_keeps_room_for_its_framework():
    pooled = wp.pool_model(chain((80, 80, 8), layers.Conv2D(16, 3)))
    assert wp_convert.rehearse(pooled, board="pico").board_ram_bytes == 200 << 10
    with pytest.raises(WeightPoolError, match="esp32dev has room for 94,208"):
        wp_convert.rehearse(pooled, board="esp32dev")


def test_a_converted_file_is_tiled_anew_for_less_ram_and_keeps_its_kernel():
    pooled, _ = every_kind_of_layer()
    tight = wp_convert.convert(pooled, board="rv32imc")
    least = tight.report.least_ram_bytes
    assert least < tight.report.ram_bytes and "rv32imc instructions" in str(tight.report)
    assert Loaded.of(tight.model, board="rv32imc", ram=least).self_test() == 0
    assert f"NET_ARENA_BYTES {least - 1536}\n" in Path("net/src/net.h").read_text()
    cached = wp_convert.convert(pooled, kernel="cached").model
    wp_convert.write_library(cached, "net")
    count = len(decode_convs(read_model(cached)))
    assert Path("net/src/net.cpp").read_text().count("wp::conv_cached(") == count
