"""Accuracy, cycles and size of a trained network, beside int8 on CMSIS-NN.

python -m benchmarks.trained float.keras pooled.tflite [more.tflite ...] --data cifar10.npz

The int8 model is the float one, through TensorFlow's converter. It runs the test set in LiteRT,
since TFLM's reference kernels are too slow for a large network.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np
from tabulate import tabulate

import wp_keras as wp
import wp_runtime
from benchmarks.networks import run_int8
from benchmarks.other_methods import as_int8
from benchmarks.results import BASELINE
from examples.fitting import keras_accuracy, load
from wp_common.data.loading import Samples
from wp_convert.targets import F207
from wp_runtime.running import read_checked

_CALIBRATION_SAMPLES, _EMULATED_SAMPLES = 256, 5


def int8_row(model: keras.Model, train: Samples, test: Samples, same_shapes: bytes) -> list[Any]:
    """CMSIS-NN's time depends on the shapes alone, so it is taken on those of a converted file."""
    rows = np.random.default_rng(0).permutation(len(train))[:_CALIBRATION_SAMPLES]
    content = as_int8(model, train.x[0][rows])
    cycles = sum(run_int8(same_shapes, test.x, F207)["CMSIS-NN"])
    return _row(BASELINE, content, test, cycles)


def pooled_row(name: str, content: bytes, test: Samples) -> list[Any]:
    board = wp_runtime.run(content, test, on=F207.name, limit=_EMULATED_SAMPLES).board
    if not board["matches_host"]:
        raise SystemExit(f"The firmware's outputs for {name} are not TFLM's")
    return _row(name, content, test, board["cycles"])


def _row(name: str, content: bytes, test: Samples, cycles: int) -> list[Any]:
    accuracy = wp_runtime.run(content, test).accuracy
    return [name, accuracy and 100 * accuracy, cycles / 1e6, len(content)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("model", type=Path, help="a float classifier")
    add("files", type=Path, nargs="+", help="what wp-convert made of it")
    add("--data", type=Path, help="with a training and a test split; default: CIFAR-10")
    arguments = parser.parse_args(argv)
    model = wp.load_model(arguments.model)
    contents = [read_checked(path)[0] for path in arguments.files]
    train, test = load(arguments.data, model.input_shape[1:])
    rows = [["Float", 100 * keras_accuracy(model, test)], int8_row(model, train, test, contents[0])]
    for path, content in zip(arguments.files, contents, strict=True):
        rows.append(pooled_row(path.name, content, test))
    headers = ["Weights", "Accuracy", "Modelled cycles on the F207, millions", "File, bytes"]
    print(tabulate(rows, headers, "github", ".2f", ","))


if __name__ == "__main__":
    main()
