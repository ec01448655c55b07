"""Each command on the other pages runs, on small stand-ins for the files that it names."""

import argparse
import functools
import re
import runpy
import shutil
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import wp_compress
import wp_runtime
from tests.fuzzers.onnx_graphs import Net
from tests.helpers import ROOT
from tests.helpers.manual import PAGES, blocks, lines, shell, words_of
from tests.helpers.support import chain
from wp_convert.targets import F207
from wp_runtime.emulator import EmulatedBoard

# Their own tests follow these.
STORIES = "README", "walkthrough", "camera", "signals", "vibration"
SHAPE = 96, 2
# Tests of their own cover these: the compiler's recipe, the monitor, and the hint to name a TFLM.
ELSEWHERE = re.compile(r"arm-none-eabi-|pio device monitor|export WP_TFLM_LIB|pio run -e \w+_tflm")
SCRIPTS = {
    f"{page.stem}-{number}": [line for line in lines(code) if not ELSEWHERE.match(line)]
    for page in PAGES
    for number, (language, code) in enumerate(blocks(page))
    if language == "sh" and page.stem not in STORIES
}


def samples(count):
    """Two classes that any conversion tells apart."""
    labels = np.arange(count) % 2
    x = np.random.default_rng(0).uniform(0, 0.2, (count, *SHAPE))
    return (x + np.eye(2)[labels, None]).astype("float32"), labels


@functools.cache
def float_model():
    model = chain(SHAPE, layers.Conv1D(2, 1), layers.GlobalMaxPooling1D(), layers.Softmax())
    model.layers[0].set_weights([8 * np.eye(2)[None], np.zeros(2)])
    return model


@functools.cache
def compressed():
    return wp_compress.compress(float_model(), samples(64), terms=3, epochs=0, pool_first=True)


def write_stand_in(path, line):
    path.parent.mkdir(parents=True, exist_ok=True)
    if (ROOT / path).exists():
        shutil.copy(ROOT / path, path)
    elif path.suffix == ".npz" and "examples/" in line:
        np.savez(path, x=np.random.default_rng(0).integers(0, 256, (1, 32, 32, 3)), y=[0])
    elif path.suffix == ".npz":
        x, y = samples(8 if line.startswith("wp-run") else 400)
        np.savez(path, x=x, y=y)
    elif path.suffix == ".npy":
        np.save(path, np.concatenate(samples(2)[0]))
    elif path.stem == "denoiser":
        net = Net((1, 2), (3, 2))
        net.inputs[1].name = "cache_in"
        rows = net.Concat("cache_in", "x", axis=1)
        net.Slice(rows, [1], [4], [1])
        net.nodes[-1].output[0] = "cache_out"
        net.save(net.linear(net.Flatten(rows), 1, 8), "cache_out", path=path)
    elif path.suffix == ".onnx":
        net = Net(SHAPE)
        x = net.Conv(net.Transpose("x", perm=[0, 2, 1]), 8 * np.eye(2)[..., None])
        net.save(net.Softmax(net.Flatten(net.GlobalMaxPool(x))), path=path)
    elif path.stem == "their":
        function = tf.function(float_model()).get_concrete_function(tf.TensorSpec((1, *SHAPE)))
        path.write_bytes(tf.lite.TFLiteConverter.from_concrete_functions([function]).convert())
    elif path.suffix == ".tflite":
        hop = "--hop 4" if ".npy" in line else ""
        compressed().pooled.save("stand-in.keras")
        shell(f"wp-convert stand-in.keras -o {path} {hop}")
    else:
        (float_model() if "--data" in line else compressed().pooled).save(path)


def connect_board(model, monkeypatch):
    shell(f"wp-convert {model} --project connected")
    image = wp_runtime.build_project("connected", F207.name)
    monkeypatch.setattr("serial.Serial", lambda *_, **__: EmulatedBoard(image, F207))


class Parsed(BaseException):
    pass


def assert_takes_its_arguments(module, words, monkeypatch):
    """These commands train for hours, or need a public data set, so they stop once parsed."""
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, *arguments):
        parse(parser, *arguments)
        raise Parsed

    if "argparse" not in (ROOT / f"{module.replace('.', '/')}.py").read_text():
        assert not words
        return
    with monkeypatch.context() as patch, pytest.raises(Parsed):
        patch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
        patch.setattr(sys, "argv", [module, *words])
        runpy.run_module(module, run_name="__main__")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in SCRIPTS if SCRIPTS[name]])
def test_it_runs_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    keras.utils.set_random_seed(0)
    for line in SCRIPTS[name]:
        line = line.removesuffix(" OPTIONS")
        command, *words = words_of(line)
        if command == "python":
            assert_takes_its_arguments(words[1], words[2:], monkeypatch)
        elif "pio run" in line and "--board pico" in SCRIPTS[name][0]:
            # Building it would download an Arduino core.
            assert "[env:pico]" in Path(words[0], "src/model/generated/model.ini").read_text()
        elif command == "cd" and len(words) == 1:
            monkeypatch.chdir(*words)
        else:
            if command.startswith("wp-"):
                data = [words[words.index("--data") + 1]] if "--data" in words else []
                for path in map(Path, [words[0], *data]):
                    if not path.exists():
                        write_stand_in(path, line)
            if "--port" in words:
                connect_board(words[0], monkeypatch)
            shell(line)
