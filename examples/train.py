"""Train, pool, convert and evaluate one of the example networks.

    python -m examples.train resnet-s                    # on CIFAR-10, by Keras's loader
    python -m examples.train tinyconv --data quickdraw.npz --shape 28 28 1 --no-mirror

Run the same command again to resume it. Runs in one --folder share their float model.
"""

import argparse
import contextlib
import functools
import sys
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np

import wp_convert
import wp_keras as wp
import wp_runtime
from examples.fitting import (
    PAPERS_CALLBACK,
    PAPERS_POOL,
    TUNING_RATE,
    in_bfloat16,
    keras_accuracy,
    load,
    trained,
)
from examples.networks import CIFAR, NETWORKS
from wp_cli.command import Parser, positive


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "examples.train", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("network", choices=NETWORKS)
    add("--data", type=Path, help="with a training and a test split; default: CIFAR-10")
    add("--shape", type=positive, nargs=3, default=CIFAR, metavar=("HEIGHT", "WIDTH", "CHANNELS"))
    add("--folder", type=Path, default=Path("build/examples"))
    add("--float-epochs", type=positive, default=40)
    add("--epochs", type=positive, default=20, help="of pooled training")
    add("--learning-rate", type=_rate, default=TUNING_RATE, help="its peak in pooled training")
    add("--bfloat16", action="store_true", help="for the float epochs, on a CPU that has it")
    add("--cutout", action="store_true", help="shift images further, and blank a patch of each")
    add("--no-mirror", action="store_true", help="if a mirrored image means something else")
    for option, default in (
        ("pool-size", 64),
        ("group-size", 8),
        ("activation-bits", 8),
        ("lut-bits", 8),
    ):
        add(f"--{option}", type=positive, default=default)
    add("--pool-dense", action="store_true")
    add("--terms", type=positive, default=1)
    add("--no-sparse", action="store_true", help="a k-means pool")
    add("--paper", action="store_true", help="the paper's recipe: cosine distance, a float pool")
    return parser.run(train_and_convert, argv)


def _rate(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1")


def train_and_convert(arguments: argparse.Namespace) -> None:
    keras.utils.set_random_seed(0)
    train, test = load(arguments.data, tuple(arguments.shape))
    mirrored = not arguments.no_mirror
    names = ("pool_size", "group_size", "activation_bits", "lut_bits", "pool_dense")
    pooling = {name: getattr(arguments, name) for name in names}
    choices = [arguments.epochs, *map(int, pooling.values()), *["paper"] * arguments.paper]
    rate = arguments.learning_rate
    choices += [rate] * (rate != TUNING_RATE) + ["kmeans"] * arguments.no_sparse
    choices += [f"{arguments.terms}terms"] * (arguments.terms > 1)
    network = f"{arguments.network}-cutout" if arguments.cutout else arguments.network
    float_path = arguments.folder / f"{network}-{arguments.float_epochs}.keras"
    path = float_path.with_stem("-".join(map(str, [float_path.stem, *choices])))
    pooling |= {"terms": arguments.terms, "sparse": False if arguments.no_sparse else None}
    pooling |= PAPERS_POOL if arguments.paper else {}
    callback = wp.WeightPoolCallback(**PAPERS_CALLBACK if arguments.paper else {})

    model = NETWORKS[arguments.network](tuple(arguments.shape), int(np.asarray(train.y).max()) + 1)
    wp.pool_model(model, **pooling)  # refuses bad options before the training
    training = functools.partial(trained, tuning_rate=rate, cutout=arguments.cutout)
    with in_bfloat16() if arguments.bfloat16 else contextlib.nullcontext():
        model = training(model, train, arguments.float_epochs, float_path, mirrored)
    pooled = wp.pool_model(model, **pooling)
    pooled = training(pooled, train, arguments.epochs, path, mirrored, callback)

    conversion = wp_convert.convert(pooled, board="nucleo_f207zg")
    conversion.save(path.with_suffix(".tflite"))
    print(f"{conversion.report}\nWrote {path.with_suffix('.tflite')}.")
    for name, each in (("float", model), ("pooled, in Keras", pooled)):
        print(f"Test accuracy, {name}: {keras_accuracy(each, test):.2%}")
    print(
        f"Test accuracy, converted, in TFLM: {wp_runtime.run(conversion.model, test).accuracy:.2%}"
    )


if __name__ == "__main__":
    sys.exit(main())
