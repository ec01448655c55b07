"""Train, pool, convert and evaluate one of the example networks.

    python -m examples.train resnet-s                    # on CIFAR-10, by Keras's loader
    python -m examples.train tinyconv --data quickdraw.npz --shape 28 28 1 --no-mirror

Run the same command again to resume it. Runs in one --folder share their float model.
"""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import keras
import numpy as np

import wp_convert
import wp_keras as wp
import wp_runtime
from examples.networks import CIFAR, NETWORKS
from wp_cli.command import Parser, positive
from wp_common import WeightPoolError
from wp_common.data import Samples, load_data
from wp_keras.augmentation import mirror, shift
from wp_keras.fused_norm import fused_batch_norm

BATCH = 64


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
    add("--no-mirror", action="store_true", help="if a mirrored image means something else")
    for option, default in (
        ("pool-size", 64),
        ("group-size", 8),
        ("activation-bits", 8),
        ("lut-bits", 8),
    ):
        add(f"--{option}", type=positive, default=default)
    add("--pool-dense", action="store_true")
    add("--paper", action="store_true", help="the paper's recipe: cosine distance, a float pool")
    return parser.run(train_and_convert, argv)


def train_and_convert(arguments: argparse.Namespace) -> None:
    keras.utils.set_random_seed(0)
    train, test = load(arguments.data, tuple(arguments.shape))
    mirrored = not arguments.no_mirror
    names = ("pool_size", "group_size", "activation_bits", "lut_bits", "pool_dense")
    pooling = {name: getattr(arguments, name) for name in names}
    stem = arguments.folder / f"{arguments.network}-{arguments.float_epochs}"
    choices = [arguments.epochs, *map(int, pooling.values()), *["paper"] * arguments.paper]
    float_path = Path(f"{stem}.keras")
    path = Path(f"{stem}-{'-'.join(map(str, choices))}.keras")
    recipe: dict[str, Any] = {}
    if arguments.paper:
        pooling |= {"distance": "cosine", "mirrored": False, "sum_limit": 127}
        recipe = {"hysteresis": 0.0, "fixed_share": 0.0}

    if not float_path.exists():
        model = NETWORKS[arguments.network](
            tuple(arguments.shape), int(np.asarray(train.y).max()) + 1
        )
        wp.pool_model(model, **pooling)  # refuses bad options before the training
        fit(model, train, arguments.float_epochs, float_path, mirrored)
    model = wp.load_model(float_path)
    if not path.exists():
        pooled = wp.pool_model(model, **pooling)
        fit(pooled, train, arguments.epochs, path, mirrored, wp.WeightPoolCallback(**recipe))

    conversion = wp_convert.convert(path, board="nucleo_f207zg")
    conversion.save(path.with_suffix(".tflite"))
    print(f"{conversion.report}\nWrote {path.with_suffix('.tflite')}.")
    for name, each in (("float", model), ("pooled, in Keras", wp.load_model(path))):
        classes = each.predict(test.x[0].astype("float32"), verbose=0).argmax(axis=1)
        print(f"Test accuracy, {name}: {np.mean(classes == test.y):.2%}")
    print(
        f"Test accuracy, converted, in TFLM: {wp_runtime.run(conversion.model, test).accuracy:.2%}"
    )


def load(path: Path | None, shape: tuple[int, ...]) -> tuple[Samples, Samples]:
    if path is None:
        try:
            train, test = (
                Samples([x], y.ravel().astype(int)) for x, y in keras.datasets.cifar10.load_data()
            )
        except Exception as error:  # Keras raises a bare Exception when a download fails
            raise WeightPoolError(
                "Keras could not download CIFAR-10; give a copy with --data."
            ) from error
        return train, test
    data = load_data(path, {"image": shape})
    if not (data.train and data.test) or data.train.y is None or data.train.y.ndim != 1:
        raise WeightPoolError(
            f"{path} lacks class labels or a split; give x_train, y_train, x_test and y_test."
        )
    return data.train, data.test


def fit(
    model: keras.Model, train: Samples, epochs: int, path: Path, mirrored: bool, *callbacks: Any
) -> None:
    steps, classes = -(-len(train) // BATCH), model.output.shape[-1]
    rng = np.random.default_rng(0)

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            for rows in np.array_split(rng.permutation(len(train)), steps):
                batch = train.select(rows)
                x = shift(mirror(batch.x[0], rng) if mirrored else batch.x[0], rng)
                yield x.astype("float32"), keras.utils.to_categorical(batch.y, classes)

    warmup = steps * epochs // 30 + 1
    rate = keras.optimizers.schedules.CosineDecay(
        0.0, max(steps * epochs - warmup, 1), warmup_target=0.003, warmup_steps=warmup
    )
    optimizer = keras.optimizers.AdamW(rate, weight_decay=0.02 if wp.is_pooled(model) else 0.1)
    optimizer.exclude_from_weight_decay(var_names=["gamma", "beta", "bias"])
    model.compile(
        optimizer,
        keras.losses.CategoricalCrossentropy(label_smoothing=0.1),
        metrics=["accuracy"],
        jit_compile=False,
    )
    with fused_batch_norm(model):
        model.fit(
            batches(),
            epochs=epochs,
            steps_per_epoch=steps,
            shuffle=False,
            callbacks=[*callbacks, keras.callbacks.BackupAndRestore(path.with_suffix(".resume"))],
            verbose=1 if sys.stdout.isatty() else 2,
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    model.save(path)


if __name__ == "__main__":
    sys.exit(main())
