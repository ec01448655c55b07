"""The five networks of Li and Gupta (MLSys 2022), MLPerf Tiny's four, and one made for pools.

Those in NETWORKS take the input's shape and the number of classes, and end in a softmax.
"""

from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import layers

Shape = tuple[int, ...]
CIFAR: Shape = (32, 32, 3)


def resnet_s(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    return resnet(shape, classes, (16, 32, 64))


def resnet_10(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    return resnet(shape, classes, (64, 128))


def resnet_14(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    return resnet(shape, classes, (64, 128, 256))


def resnet_8(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    return resnet(shape, classes, (16, 32, 64), blocks=1, max_pool=False)


def tinyconv(shape: Shape = CIFAR, classes: int = 100) -> keras.Model:
    x = image = keras.Input(shape, name="image")
    for number, filters in enumerate((32, 32, 64), 1):
        x = layers.ReLU()(_conv(x, filters, f"conv{number}", size=5))
        x = layers.MaxPooling2D(name=f"pool{number}")(x)
    return _classifier(image, layers.Flatten()(x), classes)


def mobilenet_v2(shape: Shape = CIFAR, classes: int = 100) -> keras.Model:
    image = keras.Input(shape, name="image")  # as `input_shape`, under 32 pixels is refused
    return keras.applications.MobileNetV2(input_tensor=image, weights=None, classes=classes)


def keywords(shape: Shape = (49, 10, 1), classes: int = 12) -> keras.Model:
    """MLPerf Tiny's keyword spotter, a DS-CNN."""
    features = keras.Input(shape, name="features")
    x = layers.ReLU()(_conv(features, 64, "first", (10, 4), stride=2))
    for number in range(1, 5):
        x = _separable(x, 64, number)
    return _classifier(features, layers.GlobalAveragePooling2D(name="mean")(x), classes)


def wake_words(shape: Shape = (96, 96, 3), classes: int = 2) -> keras.Model:
    """MLPerf Tiny's person detector, a MobileNetV1 at a quarter of the width."""
    image = keras.Input(shape, name="image")
    x = layers.ReLU()(_conv(image, 8, "first", stride=2))
    for number, filters in enumerate((16, 32, 32, 64, 64, *[128] * 6, 256, 256), 1):
        x = _separable(x, filters, number, stride=2 if number in (2, 4, 6, 12) else 1)
    return _classifier(image, layers.GlobalAveragePooling2D(name="mean")(x), classes)


def anomaly(shape: Shape = (640,)) -> keras.Model:
    """MLPerf Tiny's autoencoder for sounds."""
    x = features = keras.Input(shape, name="features")
    for number, units in enumerate((*[128] * 4, 8, *[128] * 4), 1):
        x = layers.Dense(units, use_bias=False, name=f"dense{number}")(x)
        x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
    return keras.Model(features, layers.Dense(shape[0], name="rebuilt")(x))


def gestures(shape: Shape = (119, 6), classes: int = 4) -> keras.Model:
    """For a second of an accelerometer and a gyroscope."""
    x = signal = keras.Input(shape, name="signal")
    for number, (filters, taps) in enumerate(((16, 5), (32, 5), (32, 3))):
        x = layers.Conv1D(filters, taps, activation="relu", name=f"conv{number}")(x)
        x = layers.MaxPooling1D()(x) if number < 2 else layers.GlobalAveragePooling1D()(x)
    return _classifier(signal, x, classes)


def widenet(shape: Shape = CIFAR, classes: int = 10) -> keras.Model:
    """Many filters on small maps, where pooled weights are at their cheapest."""
    x = image = keras.Input(shape, name="image")
    for stage, widths in enumerate(((32,), (64,), (112, 112), (160, 160)), 1):
        if stage > 1:
            x = layers.MaxPooling2D(name=f"pool{stage - 1}")(x)
        for number, filters in enumerate(widths, 1):
            x = layers.ReLU()(_conv(x, filters, f"conv{stage}_{number}"))
    return _classifier(image, layers.GlobalAveragePooling2D(name="mean")(x), classes)


NETWORKS: dict[str, Callable[..., keras.Model]] = {
    "resnet-s": resnet_s,
    "resnet-10": resnet_10,
    "resnet-14": resnet_14,
    "tinyconv": tinyconv,
    "mobilenet-v2": mobilenet_v2,
    "resnet-8": resnet_8,
    "keywords": keywords,
    "wake-words": wake_words,
    "widenet": widenet,
}


def _conv(x: Any, filters: int, name: str, size: int | Shape = 3, stride: int = 1) -> Any:
    x = layers.Conv2D(filters, size, stride, "same", use_bias=False, name=name)(x)
    return layers.BatchNormalization(momentum=0.9)(x)


def _separable(x: Any, filters: int, number: int, stride: int = 1) -> Any:
    x = layers.DepthwiseConv2D(3, stride, "same", use_bias=False, name=f"depthwise{number}")(x)
    x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
    return layers.ReLU()(_conv(x, filters, f"pointwise{number}", size=1))


def resnet(
    shape: Shape, classes: int, widths: Sequence[int], blocks: int = 2, max_pool: bool = True
) -> keras.Model:
    image = keras.Input(shape, name="image")
    x = layers.ReLU()(_conv(image, widths[0], "first"))
    if max_pool:
        x = layers.MaxPooling2D(3, 2, "same", name="pool")(x)
    for stage, filters in enumerate(widths, 1):
        for block in range(1, blocks + 1):
            name, stride = f"block{stage}_{block}", 2 if stage > 1 and block == 1 else 1
            y = layers.ReLU()(_conv(x, filters, f"{name}_a", stride=stride))
            y = _conv(y, filters, f"{name}_b")
            if stride > 1:
                x = _conv(x, filters, f"{name}_shortcut", 1, stride)
            x = layers.ReLU()(layers.Add(name=f"{name}_add")([y, x]))
    return _classifier(image, layers.GlobalAveragePooling2D(name="mean")(x), classes)


def _classifier(image: Any, features: Any, classes: int) -> keras.Model:
    return keras.Model(image, layers.Dense(classes, activation="softmax", name="scores")(features))
