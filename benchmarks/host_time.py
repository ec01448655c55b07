"""Time and memory on this machine: converting, planning, pooling, reading, and training.

python -m benchmarks.host_time [converting] [planning] [pooling] [deep] [refusing] [reading]
    [csv] [training]
python -m benchmarks.host_time searching --model MODEL.h5 --data DATA.npz
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from PIL import Image

import wp_compress
import wp_keras as wp
from benchmarks.planning_time import planning
from benchmarks.subjects import photographs
from examples.networks import CIFAR, resnet, resnet_8, resnet_s
from wp_common import WeightPoolWarning
from wp_keras.training.callback import SEARCH_PERIOD
from wp_keras.wrapper import wrappers_of

_IMAGES = np.random.default_rng(0).integers(256, size=(64, *CIFAR), dtype=np.uint8)
_CONVERT = "import sys; from wp_cli.convert import main; assert not main(sys.argv[1:])"
_LOAD = (
    "import sys; from wp_common.data.loading import ModelInterface, load_data; "
    "load_data(sys.argv[1], ModelInterface({'x': tuple(map(int, sys.argv[2:]))}, "
    "input_range=(0, 255)))"
)


def spent(script: str, *arguments: Any) -> str:
    """The time and the peak memory of a new process."""
    peak = "; print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    before = os.times()
    said = subprocess.check_output(
        [sys.executable, "-c", script + peak, *map(str, arguments)], text=True
    )
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    clock, megabytes = os.times().elapsed - before.elapsed, int(said.split()[-1]) / 1024
    return f"{clock:.1f} s, {seconds:.1f} s of processor time, {megabytes:,.0f} MB"


def converting(folder: Path) -> None:
    for widths in ((64, 128, 256), (200, 408, 816)):
        pooled = wp.pool_model(model := resnet(CIFAR, 10, widths))
        wp.cluster(pooled, _IMAGES[:4])
        pooled.save(path := folder / "model.keras")
        print(f"Converting {model.count_params():,} weights: {spent(_CONVERT, path)}", flush=True)


def pooling(folder: Path) -> None:
    """Random weights lose no accuracy, so the softmax goes and the budget is one of variance."""
    keras.utils.set_random_seed(0)
    model, images = resnet(CIFAR, 10, (64, 128, 256)), photographs(50_000)
    model.layers[-1].activation = keras.activations.linear
    for _ in range(300):  # so that batch norm has statistics
        model(images[:8].astype("float32"), training=True)
    model.save(path := folder / "model.keras")
    for count in (5_000, 50_000):
        np.save(data := folder / "images.npy", images[:count])
        took = spent(_CONVERT, path, "--data", data, "--epochs", 0)
        print(f"Pooling ResNet-14 with no training, given {count:,} images: {took}", flush=True)


def deep(_: Path) -> None:
    """Where the work for each layer counts, and not the arithmetic."""
    keras.utils.set_random_seed(0)
    conv = partial(keras.layers.Conv2D, 16, 3, padding="same")
    x = conv(activation="relu")(image := keras.Input((8, 8, 3)))
    for _block in range(19):
        faint = keras.initializers.VarianceScaling(0.1)
        x = keras.layers.Add()([x, conv(kernel_initializer=faint)(conv(activation="relu")(x))])
    model = keras.Model(image, keras.layers.Dense(10)(keras.layers.GlobalAveragePooling2D()(x)))
    samples, start = photographs(2000)[:, ::4, ::4] / np.float32(128) - 1, time.perf_counter()
    loss = wp_compress.compress(model, samples, epochs=0).estimated_loss
    took = time.perf_counter() - start
    print(f"Pooling a small network of 40 layers: {took:.1f} s after imports, to lose {loss:.2f}%")


def refusing(folder: Path) -> None:
    (path := folder / "notes.h5").write_text("no model")
    print(f"Refusing a file: {spent(_CONVERT.replace('assert not', 'assert'), path)}", flush=True)


def searching(folder: Path, model: Path, data: Path) -> None:
    """Beside the time that Keras takes, which says how fast this machine is."""
    loaded, x = wp.load_model(model), np.load(data)["x_train"][:5000].astype("float32")
    passes = timeit.repeat(lambda: loaded.predict(x, 128, verbose=0), repeat=3, number=1)
    options = "--epochs", 0, "--board", "nucleo_f207zg", "-o", folder / "model.tflite"
    took = spent(_CONVERT, model, "--data", data, *options)
    print(f"Pooling {model.name} with no training: {took}")
    print(f"One pass of Keras over {len(x):,} samples: {min(passes):.2f} s", flush=True)


def reading(folder: Path) -> None:
    for count in (5_000, 50_000):
        for number in range(count):
            path = folder / str(count) / str(number % 10) / f"{number}.png"
            if number < 10:
                path.parent.mkdir(parents=True)
                Image.fromarray(_IMAGES[number]).save(path)
            else:
                path.hardlink_to(path.with_name(f"{number % 10}.png"))
        took = spent(_LOAD, folder / str(count), *CIFAR)
        print(f"Reading {count:,} images: {took}", flush=True)


def csv(folder: Path) -> None:
    values = np.random.default_rng(0).normal(size=(1000, 8))
    rows = "".join(",".join(f"{value:.3f}" for value in row) + "\n" for row in values)
    (path := folder / "log.csv").write_text("a,b,c,d,e,f,g,h\n" + rows * 1900)
    took = spent(_LOAD, path, 100, 8)
    print(f"Reading a CSV file of {path.stat().st_size / 1e6:.0f} MB: {took}", flush=True)


def training(_: Path) -> None:
    x, y = _IMAGES.astype("float32"), np.arange(len(_IMAGES)) % 10
    warnings.simplefilter("ignore", WeightPoolWarning)  # bare steps need no callback
    for build in (resnet_s, resnet_8):
        models = [build(), *(wp.pool_model(build(), terms=terms) for terms in (1, 3, 5))]
        for model in models:
            if wp.is_pooled(model):
                wp.cluster(model, _IMAGES)
            model.compile("adam", "sparse_categorical_crossentropy", jit_compile=False)
        seconds = np.zeros((2 + 32, len(models)))
        for step, which in np.ndindex(seconds.shape):  # in turns, so all meet the same noise
            for wrapper in wrappers_of(models[which]):  # as the callback would
                wrapper.searching.assign(step % SEARCH_PERIOD == 0)
            start = time.perf_counter()
            models[which].train_on_batch(x, y)
            seconds[step, which] = time.perf_counter() - start
        plain, *pooled = seconds[2:].mean(axis=0)  # no median: only some steps search for terms
        ratios = ", ".join(f"{each / plain:.2f}x" for each in pooled)
        print(f"A step of {build.__name__} at 1, 3 and 5 terms takes {ratios} a float one")


if __name__ == "__main__":
    usual = (converting, planning, pooling, deep, refusing, reading, csv, training)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=[work.__name__ for work in usual])
    parser.add_argument("--model", type=Path)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    works: dict[str, Any] = {work.__name__: work for work in usual}
    works["searching"] = partial(searching, model=arguments.model, data=arguments.data)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.works:
            works[name](Path(scratch))
