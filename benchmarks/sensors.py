"""Small synthetic tasks, each with endless labelled samples and a network that can learn it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

Rng = np.random.Generator
Labelled = tuple[np.ndarray, np.ndarray]
_OF_CLASSES = "sparse_categorical_crossentropy"


class Problem(NamedTuple):
    kind: str  # "classifier", "regression", "detector", "denoiser" or "anomaly"
    draw: Callable[[Rng, int], Labelled]
    stack: Callable[[], list[Any]]
    loss: str

    def samples(self, seed: int, count: int) -> Labelled:
        x, y = self.draw(np.random.default_rng(seed), count)
        return x.astype(np.float32), y

    def trained(self, x: np.ndarray, y: np.ndarray, epochs: int, seed: int) -> keras.Model:
        keras.utils.set_random_seed(seed)
        model = keras.Sequential([keras.Input(x.shape[1:]), *self.stack()])
        steps = epochs * -(-len(x) // 32)
        rate = keras.optimizers.schedules.CosineDecay(0.005, steps)
        model.compile(keras.optimizers.Adam(rate), self.loss, steps_per_execution=32)
        rows = np.concatenate([np.random.default_rng(n).permutation(len(x)) for n in range(epochs)])
        model.fit(x[rows], y[rows], shuffle=False, verbose=0)
        return with_score(model) if self.kind == "anomaly" else model


def with_score(autoencoder: keras.Model) -> keras.Model:
    """It gives the mean squared error of the reconstruction."""
    x = keras.Input(autoencoder.input_shape[1:])
    miss = x - autoencoder(x)
    return keras.Model(x, layers.GlobalAveragePooling1D()(layers.Reshape((-1, 1))(miss * miss)))


def _strokes(rng: Rng, count: int, noise: float) -> Labelled:
    """Five movements of a three-axis sensor, each begun early or late, and made hard or gently."""
    paths = np.random.default_rng(1).normal(size=(5, 60, 3)).cumsum(axis=1)
    paths = (paths - paths.mean(axis=1, keepdims=True)) / paths.std(axis=1, keepdims=True)
    y, times = rng.integers(5, size=count), rng.integers(21, size=(count, 1)) + np.arange(40)
    x = paths[y[:, None], times] * rng.uniform(0.5, 1.5, (count, 1, 3))
    return (x + noise * rng.normal(size=x.shape)) / (1 + noise), y


def _glyphs(rng: Rng, count: int) -> Labelled:
    """Eight signs of 6 by 6 pixels, anywhere in a noisy image of 10 by 10."""
    signs = np.random.default_rng(2).random((8, 6, 6)) < 0.4
    x, y = rng.normal(0, 0.5, (count, 10, 10, 1)), rng.integers(8, size=count)
    for image, label, (top, left) in zip(x, y, rng.integers(5, size=(count, 2)), strict=True):
        image[top : top + 6, left : left + 6, 0] += signs[label] * rng.uniform(0.7, 1.3)
    return x, y


def _faults(rng: Rng, count: int) -> Labelled:
    """32 readings of a machine, which fails where two of its six hidden states are both off."""
    states = rng.normal(size=(count, 6))
    x = np.tanh(states @ np.random.default_rng(3).normal(0, 0.5, (6, 32)))
    is_faulty = np.hypot(states[:, 0], states[:, 1]) > 1.5
    return x + rng.normal(0, 0.2, x.shape), is_faulty.astype(int)


def _ringing(rng: Rng, count: int) -> Labelled:
    """A struck beam. The targets are its frequency and its damping."""
    y, time = rng.uniform(-1, 1, (count, 2)), np.linspace(0, 1, 48)
    turns = (5 + 3 * y[:, :1]) * time + rng.random((count, 1))
    x = np.sin(2 * np.pi * turns) * np.exp(-(2 + 1.5 * y[:, 1:]) * time)
    return (x + rng.normal(0, 0.05, x.shape))[..., None], y


def _spots(rng: Rng, count: int) -> Labelled:
    """An image with one bright or dark spot, or none. The labels are a grid of 8 by 8 cells."""
    kinds, cells = rng.choice(3, count, p=[0.2, 0.4, 0.4]), rng.integers(8, size=(2, count))
    y = np.zeros((count, 8, 8), int)
    y[np.arange(count), *cells] = kinds
    down, across = np.arange(16) - (2 * cells + rng.uniform(0, 1, cells.shape))[..., None]
    spots = np.exp(-(down[:, :, None] ** 2 + across[:, None, :] ** 2) / 3)
    x = np.array([0, 1, -1])[kinds, None, None] * spots + rng.normal(0, 0.15, spots.shape)
    return x[..., None], y


def _hum(rng: Rng, count: int) -> Labelled:
    """A slow wave under noise. The target is the wave."""
    steps, phases = rng.uniform(0.05, 0.3, (count, 1, 1)), rng.uniform(0, 7, (count, 1, 1))
    y = np.sin(np.arange(32)[:, None] * steps + phases)
    return y + rng.normal(0, 0.15, y.shape), y


def machine(rng: Rng, count: int, wear: float = 1.0) -> Labelled:
    """24 readings that follow three hidden states, and stray from them as the machine wears."""
    x = rng.normal(size=(count, 3)) @ np.random.default_rng(4).normal(size=(3, 24))
    x += rng.normal(0, 0.3 * wear, x.shape)
    return x, x


def _signal_stack(outputs: int, activation: str | None) -> list[Any]:
    convs = [layers.Conv1D(filters, 5, 2, activation="relu") for filters in (16, 32)]
    return [*convs, layers.Flatten(), layers.Dense(48, "relu"), layers.Dense(outputs, activation)]


def _image_stack() -> list[Any]:
    convs = [layers.Conv2D(filters, 3, activation="relu") for filters in (16, 32, 32)]
    return [*convs, layers.GlobalMaxPooling2D(), layers.Dense(8, "softmax")]


def _spare_stack() -> list[Any]:
    """A MobileNet's block, far wider than its task needs."""
    return [
        layers.Conv2D(48, 3, activation="relu"),
        layers.DepthwiseConv2D(4, 2, activation="relu"),
        layers.Conv2D(96, 1, activation="relu"),
        layers.GlobalMaxPooling2D(),
        layers.Dense(8, "softmax"),
    ]


def _dense_stack() -> list[Any]:
    return [layers.Dense(96, "relu"), layers.Dense(96, "relu"), layers.Dense(1, "sigmoid")]


def _grid_stack() -> list[Any]:
    convs = [layers.Conv2D(16, 3, step, "same", activation="relu") for step in (2, 1, 1)]
    mostly_empty = keras.initializers.Constant([4, 0, 0])
    return [*convs, layers.Conv2D(3, 1, activation="softmax", bias_initializer=mostly_empty)]


def _denoising_stack() -> list[Any]:
    convs = [layers.Conv1D(24, 5, padding="same", activation="relu") for _ in range(3)]
    return [*convs, layers.Conv1D(1, 5, padding="same")]


def _autoencoder_stack() -> list[Any]:
    return [*(layers.Dense(units, "relu") for units in (64, 64, 8, 64)), layers.Dense(24)]


_five_classes = partial(_signal_stack, 5, "softmax")
PROBLEMS = {
    "clear strokes": Problem("classifier", partial(_strokes, noise=1), _five_classes, _OF_CLASSES),
    "noisy strokes": Problem("classifier", partial(_strokes, noise=3), _five_classes, _OF_CLASSES),
    "glyphs": Problem("classifier", _glyphs, _image_stack, _OF_CLASSES),
    "spare channels": Problem("classifier", _glyphs, _spare_stack, _OF_CLASSES),
    "faults": Problem("classifier", _faults, _dense_stack, "binary_crossentropy"),
    "ringing": Problem("regression", _ringing, partial(_signal_stack, 2, None), "mse"),
    "spots": Problem("detector", _spots, _grid_stack, _OF_CLASSES),
    "hum": Problem("denoiser", _hum, _denoising_stack, "mse"),
    "wear": Problem("anomaly", machine, _autoencoder_stack, "mse"),
}
