"""What each option costs in accuracy: short runs of equal length from one float ResNet-s.

python -m benchmarks.accuracy [--data cifar10.npz] [--epochs 2] [--only 'LUT of 4 bits']

All have one term, and all but the defaults a k-means pool, as in the paper.
It shares its float model with examples.train, and keeps each result, so it can be resumed.
"""

import argparse
import re
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
from tabulate import tabulate

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import other_methods
from examples.fitting import PAPERS_CALLBACK, PAPERS_POOL, fit, load, trained
from examples.networks import resnet_s
from wp_common.data.loading import Samples
from wp_common.files import write_files
from wp_keras.training.fused_norm import fused_batch_norm

Method = Callable[[keras.Model, Samples, int], bytes]
_CALIBRATION_IMAGES = 256


def pooled(callback: dict[str, Any] | None = None, sparse: bool = False, **pooling: Any) -> Method:
    def convert(model: keras.Model, train: Samples, epochs: int) -> bytes:
        model = wp.pool_model(model, sparse=sparse, **pooling)
        with fused_batch_norm(model):
            fit(model, train, epochs, True, wp.WeightPoolCallback(**callback or {}))
        return wp_convert.convert(model, optimize="size").model

    return convert


def plain(tune: Callable[..., keras.Model], **options: object) -> Method:
    return lambda model, train, epochs: other_methods.as_int8(
        tune(model, train, epochs, **options), train.x[0][:_CALIBRATION_IMAGES]
    )


METHODS: dict[str, Method] = {
    "Not pooled": plain(lambda model, *_: model),
    "Defaults": pooled(sparse=True),
    "K-means pool": pooled(),
    "The paper's recipe": pooled(PAPERS_CALLBACK, **PAPERS_POOL),
    **{f"LUT of {bits} bits": pooled(lut_bits=bits) for bits in (4, 16)},
    **{f"Groups of {size}": pooled(group_size=size) for size in (4, 16)},
    **{f"Activations of {bits} bits": pooled(activation_bits=bits) for bits in range(7, 2, -1)},
    "Dense layer pooled": pooled(pool_dense=True),
    "Pool of 3x3 kernels": plain(other_methods.kernel_pool, scaled=False),
    "Pool of 3x3 kernels, a scale each": plain(other_methods.kernel_pool, scaled=True),
    "tfmot, 2 values a layer": plain(other_methods.tfmot_clustering, values=2),
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="default: CIFAR-10, by Keras's loader")
    add("--shape", type=int, nargs=3, default=(32, 32, 3))
    add("--folder", type=Path, default=Path("build/examples"))
    add("--float-epochs", type=int, default=40)
    add("--epochs", type=int, default=2)
    add("--only", nargs="+", choices=METHODS, default=list(METHODS))
    arguments = parser.parse_args(argv)
    keras.utils.set_random_seed(0)
    train, test = load(arguments.data, tuple(arguments.shape))
    float_path = arguments.folder / f"resnet-s-{arguments.float_epochs}.keras"
    model = resnet_s(tuple(arguments.shape), int(np.asarray(train.y).max()) + 1)
    model = trained(model, train, arguments.float_epochs, float_path, True)
    results = arguments.folder / f"{float_path.stem}-variants-{arguments.epochs}"
    results.mkdir(exist_ok=True)
    rows = []
    for name in arguments.only:
        path = results / (re.sub(r"\W+", "-", name) + ".tflite")
        if not path.exists():
            write_files({path: METHODS[name](model, train, arguments.epochs)})
        content = path.read_bytes()
        accuracy = wp_runtime.run(content, test).accuracy
        rows.append([name, accuracy, len(content), len(zlib.compress(content, 9))])
        print(f"{name}: {accuracy:.2%}", flush=True)
    print(tabulate(rows, ["Variant", "Accuracy", "File", "Zipped"], "github", ".2%", ","))


if __name__ == "__main__":
    main()
