"""The data and the training schedule that the examples and the accuracy benchmark share."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import wp_keras as wp
from wp_common import WeightPoolError
from wp_common.data.loading import Samples, load_data
from wp_common.data.samples import ModelInterface
from wp_keras.training.augmentation import mirror, shift
from wp_keras.training.checkpoints import Checkpoints
from wp_keras.training.fused_norm import fused_batch_norm

# The paper's recipe: cosine distance to a finely rounded pool, and indices that are always free.
PAPERS_POOL: dict[str, Any] = {"distance": "cosine", "mirrored": False, "sum_limit": 127}
PAPERS_CALLBACK: dict[str, Any] = {"pull": 0.0, "fixed_share": 0.0}
_BATCH = 64
_FLOAT_DECAY, _TUNING_DECAY = 0.1, 0.02
_FLOAT_RATE, TUNING_RATE = 0.003, 0.0012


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
    # The network learns whatever units it is given, so a folder's pixels stay as they are.
    pixel_range = (0.0, 255.0) if path.is_dir() else None
    data = load_data(path, ModelInterface({"image": shape}, input_range=pixel_range))
    if not (data.train and data.test) or data.train.y is None or data.train.y.ndim != 1:
        raise WeightPoolError(
            f"{path} lacks class labels or a split; give x_train, y_train, x_test and y_test."
        )
    return data.train, data.test


def keras_accuracy(model: keras.Model, test: Samples) -> float:
    classes = model.predict(test.x[0].astype("float32"), verbose=0).argmax(axis=1)
    return float(np.mean(classes == test.y))


@contextlib.contextmanager
def in_bfloat16() -> Iterator[None]:
    """Steps that are traced inside multiply in bfloat16. The weights stay float32."""
    option = "auto_mixed_precision_onednn_bfloat16"
    tf.config.optimizer.set_experimental_options({option: True})
    try:
        yield
    finally:
        tf.config.optimizer.set_experimental_options({option: False})


def trained(
    model: keras.Model,
    train: Samples,
    epochs: int,
    path: Path,
    mirrored: bool,
    *callbacks: Any,
    tuning_rate: float = TUNING_RATE,
    cutout: bool = False,
) -> keras.Model:
    """The model in `path`. If there is none yet, `model` is trained and saved there."""
    if not path.exists():
        backup = Checkpoints(path.with_suffix(".resume"))
        pooled = wp.is_pooled(model)
        rate, decay = (tuning_rate, _TUNING_DECAY) if pooled else (_FLOAT_RATE, _FLOAT_DECAY)
        with fused_batch_norm(model):
            callbacks = (*callbacks, backup)
            fit(model, train, epochs, mirrored, *callbacks, rate=rate, decay=decay, cutout=cutout)
        path.parent.mkdir(parents=True, exist_ok=True)
        model.save(path)
    return wp.load_model(path)


def _cut_out(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each with a patch, a quarter of its height and width, in the image's mean colour."""
    _, height, width, _ = images.shape
    patch = np.array([height // 4, width // 4])
    for image in (images := images.copy()):
        top, left = rng.integers((height, width) - patch + 1)
        image[top : top + patch[0], left : left + patch[1]] = image.mean(axis=(0, 1))
    return images


def fit(
    model: Any,
    train: Samples,
    epochs: int,
    mirrored: bool,
    *callbacks: Any,
    rate: float = TUNING_RATE,
    decay: float = _TUNING_DECAY,
    cutout: bool = False,
    api: Any = keras,  # or tf_keras, for a model of Keras 2
) -> None:
    steps, classes = -(-len(train) // _BATCH), model.output.shape[-1]
    rng = np.random.default_rng(0)

    def batches() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        while True:
            for rows in np.array_split(rng.permutation(len(train)), steps):
                batch = train.select(rows)
                x = shift(mirror(batch.x[0], rng) if mirrored else batch.x[0], rng)
                if cutout:
                    x = _cut_out(shift(x, rng), rng)
                yield x.astype("float32"), keras.utils.to_categorical(batch.y, classes)

    warmup = steps * epochs // 30 + 1
    schedule = api.optimizers.schedules.CosineDecay(
        0.0, max(steps * epochs - warmup, 1), warmup_target=rate, warmup_steps=warmup
    )
    optimizer = api.optimizers.AdamW(schedule, weight_decay=decay)
    optimizer.exclude_from_weight_decay(var_names=["gamma", "beta", "bias"])
    loss = api.losses.CategoricalCrossentropy(label_smoothing=0.1)
    model.compile(optimizer, loss, metrics=["accuracy"], jit_compile=False)
    model.fit(
        batches(),
        epochs=epochs,
        steps_per_epoch=steps,
        shuffle=False,
        callbacks=list(callbacks),
        verbose=1 if sys.stdout.isatty() else 2,
    )
