"""A library makes of a camera's frame the input that the converter makes of that picture."""

import dataclasses
import re
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
from PIL import Image

import wp_convert
import wp_runtime
from benchmarks.harness import ROOT, STRICT
from benchmarks.images import FORMATS, Frame, bare_input, image_of, run_frames
from tests.helpers.compilers import CLANG, CLANGXX
from tests.helpers.manual import follow, page_named
from tests.helpers.support import error_of, every_kind_of_layer
from tests.wp_convert.test_signals import Guarded
from wp_cli import convert
from wp_common import WeightPoolError
from wp_common.data.loading import load_data
from wp_common.data.resizing import ImageShape
from wp_common.data.samples import ModelInterface
from wp_common.edges import Edge
from wp_common.input_record import InputRecord
from wp_convert.targets import BARE_CORES, BOARDS
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.inputs import interface_of
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job, build_library

BAD_FRAME = -5
INPUTS = {
    "colour": ((13, 37, 3), (0, 1), None, None),
    "grey": ((9, 70), (-1, 1), "bilinear", "crop"),
    "smoothed": ((11, 19, 3), (0, 255), "antialiased", "crop"),
    "smoothed grey": ((3, 35, 1), (0, 1), "antialiased", "squash"),
    "planar": ((3, 12, 24), (0, 1), "nearest", "crop"),
    "with alpha": ((8, 5, 4), (0, 255), "bilinear", None),
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name):
    shape, ends, resizing, fit = INPUTS[name]
    graph = bare_input(shape, InputRecord(pixel_range=ends, resizing=resizing, fit=fit))
    if name in ("smoothed", "planar"):  # each channel has units of its own
        run = graph.inputs[0].size // 3 if name == "planar" else 1
        graph.inputs[0].edge = Edge.of(np.array([1, -1.1, 1.3]), np.array([0, ends[1], -0.1]), run)
    wp_convert.write_library(write_model(graph), "net")
    return graph


def random_frames(rng, count, shape):
    """Of noise, which shows a pixel that is out of place."""
    sides = [1, 2, *(n + more for n in shape for more in (0, 1, n)), *rng.integers(3, 130, 12)]
    for number in range(count):
        format, (width, height) = [*FORMATS][number % 5], rng.choice(sides, 2)
        yield Frame.random(rng, format, width + (format == "YUV422" and width % 2), height)


def as_the_converter_sees(frames, graph):
    Path("pictures").mkdir()
    for number, frame in enumerate(frames):
        is_grey = ImageShape.of(graph.inputs[0].sample_shape).channels == 1
        frame.picture().convert("L" if is_grey else "RGB").save(f"pictures/{number:03}.bmp")
    x = load_data("pictures", interface_of(graph)).testing.x[0]
    return graph.inputs[0].quantized(x).reshape(len(x), -1)


@pytest.mark.parametrize("name", INPUTS)
def test_any_frame_gives_the_converters_input_or_an_error_under_the_sanitizers(name):
    graph, rng = written(name), np.random.default_rng(0)
    flags = "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Inet/src", *STRICT
    subprocess.run([CLANG, *flags, "-c", ROOT / "tests/native/frames.c"], check=True)
    subprocess.run([CLANGXX, *flags, "frames.o", "net/src/net_image.cpp"], check=True)
    frames = [*random_frames(rng, 150, INPUTS[name][0])]
    frames += [Frame.random(rng, "RGB565", 4096, 3), Frame.random(rng, "RGB888", 2, 3072)]
    frames += [Frame(f.format, np.full_like(f.stored, 255)) for f in frames[:20] + frames[-2:]]
    given = b"".join(f.header(len(f.stored)).tobytes() + f.stored.tobytes() for f in frames)
    bad = [(0, 4, 101), (4, -1, 101), (4097, 4, 102), (4, 2**31 - 1, 103), (-(2**31), 1, 104)]
    bad += [(3, 4, 105), (4, 4, 0), (4, 4, 100), (4, 4, 106)]
    bad += [(4, 3073, 101)] if name == "smoothed grey" else []
    given += b"".join(np.array([*each, 1, 1], "<i4").tobytes() + b"\0" for each in bad)

    said = np.frombuffer(subprocess.check_output("./a.out", input=given), np.int8)
    good, refused = np.split(said.reshape(len(frames) + len(bad), 2, -1), [len(frames)])
    assert (good[..., 0] == [0, 1]).all() and (refused[..., 0] == BAD_FRAME).all()
    assert not refused[..., 1:].any()
    np.testing.assert_array_equal(good[:, 0, 1:], good[:, 1, 1:])
    errors = good[:, 0, 1:].astype(int) - as_the_converter_sees(frames, graph)
    assert np.abs(errors).max() <= 2 and np.abs(errors).mean() < 0.2
    # Pillow's decoder of YUV rounds down, so it shows no bias of ours.
    assert abs(errors[[frame.format != "YUV422" for frame in frames]].mean()) < 0.05


@pytest.mark.parametrize("name", ["colour", "smoothed grey"])
def test_every_core_gives_the_same_bytes_from_frames_at_any_address(name):
    graph = written(name)
    frames = [*random_frames(np.random.default_rng(1), 20, INPUTS[name][0])]
    results = []
    for board in BARE_CORES:
        core = BareCore(image_of(Path("net").absolute(), board), board, metered=False)
        results.append([run.outputs for run in run_frames(core, frames, graph.inputs[0].size)])
        assert core.stack_bytes < 1024
    found = np.array(results, int)  # [core, frame, whole or by lines, value]
    assert (found == found[0, :, :1]).all()
    assert np.abs(found[0, :, 0] - as_the_converter_sees(frames, graph)).max() <= 2


def test_a_stream_takes_a_cameras_lines():
    pooled, x = every_kind_of_layer()
    ends = float(x.min()), float(x.max())
    model = wp_convert.convert(pooled, pixel_range=ends, fit="crop").model
    wp_convert.write_library(model, "whole", "net")
    wp_convert.write_library(model, "lines", "net", hop=20)
    whole, lines = Guarded("whole"), Guarded("lines")
    camera, answers, rng = np.zeros(1000, np.int32), set(), np.random.default_rng(0)
    for frame in random_frames(rng, 15, x.shape[1:]):
        frame.stored[...] //= rng.integers(1, 9, dtype=np.uint8)
        size = frame.header().tolist()[:3]
        assert whole.c.net_input_image(whole.arena, frame.stored.ctypes, *size) == 0
        whole.c.net_invoke(whole.arena)
        for sent in (frame.stored[: len(frame.stored) // 2], frame.stored):  # one is cut short
            assert lines.c.net_camera_reset(camera.ctypes, *size) == 0
            push = lines.c.net_push_line
            said = [push(camera.ctypes, lines.state, lines.arena, line.ctypes) for line in sent]
        assert said == [0] * (len(said) - 1) + [1] and lines.output() == whole.output()
        answers.add(tuple(whole.output()))
    assert len(answers) > 3
    for folder in ("whole", "lines"):
        Path("serial.h").write_text(
            "struct Port { void begin(int); template <class T> void print(T);\n"
            "template <class T> void println(T); } extern Serial;\n"
        )
        sketch = "-xc++", "-include", "serial.h", f"{folder}/examples/camera/camera.ino"
        subprocess.run(["g++", "-fsyntax-only", *STRICT, f"-I{folder}/src", *sketch], check=True)


def test_it_takes_no_flash_unless_it_is_called():
    graph = bare_input((8, 8, 3), InputRecord(pixel_range=(0, 1)))
    graphs = graph, dataclasses.replace(graph, input_record=InputRecord())
    sizes = {len(build_library(write_model(each), BOARDS["cortex-m4"])) for each in graphs}
    assert len(sizes) == 1


def test_the_library_does_not_guess_the_units_of_pixels(capsys):
    graph = bare_input((8, 8, 3), InputRecord(pixel_range=(0, 1)))
    Path("m.tflite").write_bytes(
        write_model(dataclasses.replace(graph, input_record=InputRecord()))
    )
    for options, has_call in {
        "--pixel-range 0 1": True,
        "": False,
        "--pixel-range 0 255": False,
        "--pixel-range 0 1 --hop 4": False,
    }.items():
        assert convert.main(f"m.tflite --library net {options}".split()) == 0
        header = Path("net/src/net.h").read_text()
        assert ("NET_RGB565" in header) == Path("net/src/net_image.cpp").exists() == has_call
        assert ("There is no net_input_image" in header) != has_call
    capsys.readouterr()
    assert "squash, crop" in error_of(convert, "m.tflite --library net --fit pad", capsys)


def test_arrays_of_floats_may_be_said_to_have_a_pixel_range_that_they_show():
    x = np.random.default_rng(0).random((4, 8, 8, 3), np.float32)
    model = ModelInterface({"image": (8, 8, 3)})
    data = load_data(x, model, InputRecord(pixel_range=(0, 1)))
    assert data.record.pixel_range == (0, 1) and (data.testing.x[0] == x).all()
    with pytest.raises(WeightPoolError, match="in that range already"):
        load_data(x, model, InputRecord(pixel_range=(-1, 1)))


@pytest.mark.parametrize(("height", "width"), [(30, 51), (47, 12)])
def test_a_crop_is_that_of_keras_and_the_file_keeps_it(height, width):
    Path("pictures").mkdir()
    pixels = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    Image.fromarray(pixels).save("pictures/0.png")
    [theirs] = keras.utils.image_dataset_from_directory(
        "pictures", labels=None, image_size=(8, 11), crop_to_aspect_ratio=True
    )
    model = write_model(bare_input((8, 11, 3), InputRecord(pixel_range=(0, 255), fit="crop")))
    result = wp_runtime.run(model, "pictures")
    np.testing.assert_allclose(result.real_outputs[0].ravel(), np.ravel(theirs), atol=0.501)
    assert read_model(model).input_record.fit == "crop" and "cropped" in result.found
    assert (wp_runtime.run(model, "pictures", fit="squash").rows != result.rows).any()


_MAIN = """
#include "ports.h"
__attribute__((section(".init"))) void start(void) {
  static uint8_t frame[120][160][2], answer;
  for (;;) {
    tell(kInput, (uintptr_t)frame);
    answer = classify(**frame);
    tell(kOutput, (uintptr_t)&answer);
  }
}
"""


@pytest.mark.filterwarnings("ignore")
def test_the_walk_through(capsys):
    keras.utils.set_random_seed(0)
    follow("camera")
    said = capsys.readouterr().out
    assert float(re.search(r"200 samples, accuracy ([\d.]+)%", said)[1]) > 95
    assert "Every output byte equals the host's" in said

    [code] = re.findall(r"(?s)```c\n(.*?)```", page_named("camera").read_text())
    Path("main.c").write_text(code + _MAIN)
    board, folder = BOARDS["cortex-m4"], Path.cwd()
    sources = [Path("main.c"), *folder.glob("scene/src/**/*.cpp"), *folder.glob("scene/src/**/*.S")]
    flags = ["-O2", *STRICT, "-Iscene/src", f"-I{toolchain.BARE}"]
    objects = toolchain.compile_all(board.core, sources, folder, flags)
    core = BareCore(toolchain.link(board.core, objects, folder / "a.elf"), board, metered=False)
    photos = np.array([Image.open(path) for path in sorted(Path().glob("photos/*/*"))], int)
    frames = ((photos >> [3, 2, 3]) @ [2048, 32, 1]).astype(">u2")
    answers = [run.outputs[0][0] for run in core.run(Job([frame], [1]) for frame in frames)]
    assert np.mean(answers == wp_runtime.run("scene.tflite", "photos").rows.argmax(1)) >= 0.98
