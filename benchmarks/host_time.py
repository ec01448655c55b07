"""Time and memory on this machine: converting, reading images, and a step of training.

python -m benchmarks.host_time
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import wp_keras as wp
from examples.networks import CIFAR, resnet, resnet_8, resnet_s
from wp_common import WeightPoolWarning

_IMAGES = np.random.default_rng(0).integers(256, size=(64, *CIFAR), dtype=np.uint8)


def spent(script: str, *arguments: Any) -> str:
    """Processor time and peak memory of a new process."""
    peak = "; print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    before = os.times()
    said = subprocess.check_output(
        [sys.executable, "-c", script + peak, *map(str, arguments)], text=True
    )
    seconds = sum(os.times()[2:4]) - sum(before[2:4])
    return f"{seconds:.1f} s, {int(said.split()[-1]) / 1024:,.0f} MB"


def converting(folder: Path) -> None:
    for widths in ((64, 128, 256), (200, 408, 816)):
        pooled = wp.pool_model(model := resnet(CIFAR, 10, widths))
        wp.cluster(pooled, _IMAGES[:4])
        pooled.save(path := folder / "model.keras")
        script = "import sys; from wp_cli.convert import main; assert not main(sys.argv[1:])"
        print(f"Converting {model.count_params():,} weights: {spent(script, path)}", flush=True)


def reading(folder: Path) -> None:
    for count in (5_000, 50_000):
        for number in range(count):
            path = folder / str(count) / str(number % 10) / f"{number}.png"
            if number < 10:
                path.parent.mkdir(parents=True)
                Image.fromarray(_IMAGES[number]).save(path)
            else:
                path.hardlink_to(path.with_name(f"{number % 10}.png"))
        script = (
            "import sys; from wp_common.data import load_data; load_data(sys.argv[1], "
            f"{{'x': {CIFAR}}})"
        )
        print(f"Reading {count:,} images: {spent(script, folder / str(count))}", flush=True)


def training() -> None:
    x, y = _IMAGES.astype("float32"), np.arange(len(_IMAGES)) % 10
    warnings.simplefilter("ignore", WeightPoolWarning)  # bare steps need no callback
    for build in (resnet_s, resnet_8):
        models = build(), wp.pool_model(build())
        wp.cluster(models[1], _IMAGES)
        for model in models:
            model.compile("adam", "sparse_categorical_crossentropy", jit_compile=False)
        seconds = np.zeros((30, 2))
        for step, which in np.ndindex(seconds.shape):  # in turns, so both meet the same noise
            start = time.process_time()
            models[which].train_on_batch(x, y)
            seconds[step, which] = time.process_time() - start
        plain, pooled = np.median(seconds, axis=0)
        print(f"A pooled step of {build.__name__} takes {pooled / plain:.2f}x a float one")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        converting(Path(scratch))
        reading(Path(scratch))
    training()
