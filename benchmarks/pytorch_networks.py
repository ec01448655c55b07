"""Four tiny networks, each written in PyTorch and again in Keras, with layers in the same order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import torch
from keras import layers
from torch import nn

from benchmarks.sensors import PROBLEMS, Labelled

_EPSILON = 1e-5  # PyTorch's, in batch norm


def _signs(seed: int, count: int) -> Labelled:
    """Eight coloured signs of 8 by 8 pixels, anywhere in a noisy image of 16 by 16."""
    rng, signs = np.random.default_rng(seed), np.random.default_rng(2).random((8, 8, 8, 3)) < 0.4
    x, y = rng.normal(0, 0.9, (count, 16, 16, 3)), rng.integers(8, size=count)
    for image, label, (top, left) in zip(x, y, rng.integers(9, size=(count, 2)), strict=True):
        image[top : top + 8, left : left + 8] += signs[label] * rng.uniform(0.7, 1.3)
    return x.astype(np.float32), y


def _strokes(seed: int, count: int) -> Labelled:
    return PROBLEMS["noisy strokes"].samples(seed, count)


class _Steps(nn.Module):
    """Calls `function` with its input and its parts."""

    def __init__(self, function: Callable[..., Any], *parts: nn.Module) -> None:
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x: Any) -> Any:
        return self.function(x, *self.parts)


def _conv(channels: int, filters: int, size: int, stride: int = 1, groups: int = 1) -> nn.Module:
    conv = nn.Conv2d(channels, filters, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(filters))


def _residual_in_pytorch() -> nn.Module:
    def block(channels: int, filters: int, stride: int) -> nn.Module:
        first, second = _conv(channels, filters, 3, stride), _conv(filters, filters, 3)
        skip = _conv(channels, filters, 1, stride) if stride > 1 else nn.Identity()
        return _Steps(lambda x, a, b, c: (b(a(x).relu()) + c(x)).relu(), first, second, skip)

    stack = _conv(3, 16, 3), nn.ReLU(), nn.MaxPool2d(2), block(16, 16, 1), block(16, 32, 2)
    return nn.Sequential(*stack, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 8))


def _mobile_in_pytorch() -> nn.Module:
    def block(channels: int, wide: int, filters: int, stride: int) -> nn.Module:
        body = _conv(channels, wide, 1), nn.Hardswish(), _conv(wide, wide, 3, stride, wide)
        squeeze = nn.AdaptiveAvgPool2d(1), nn.Conv2d(wide, 8, 1), nn.ReLU(), nn.Conv2d(8, wide, 1)
        gate = _Steps(lambda x, gate: x * gate(x), nn.Sequential(*squeeze, nn.Hardsigmoid()))
        whole = nn.Sequential(*body, nn.Hardswish(), gate, _conv(wide, filters, 1))
        return whole if stride > 1 else _Steps(lambda x, whole: x + whole(x), whole)

    stack = _conv(3, 16, 3, 2), nn.Hardswish(), block(16, 32, 16, 1), block(16, 48, 24, 2)
    head = _conv(24, 48, 1), nn.Hardswish(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Dropout(0.1)
    return nn.Sequential(*stack, *head, nn.Linear(48, 8))


def _signal_in_pytorch() -> nn.Module:
    first = nn.Conv1d(3, 16, 5, padding=2), nn.BatchNorm1d(16), nn.ReLU(), nn.MaxPool1d(2)
    second = nn.Conv1d(16, 32, 3, dilation=2), nn.ReLU(), nn.AvgPool1d(2)
    flatten = _Steps(lambda x: x.view(x.size(0), -1))
    return nn.Sequential(*first, *second, flatten, nn.Linear(256, 32), nn.ReLU(), nn.Linear(32, 5))


def _gru_in_pytorch() -> nn.Module:
    parts = nn.GRU(3, 32, batch_first=True), nn.Linear(32, 5)
    return _Steps(lambda x, gru, dense: dense(gru(x)[0][:, -1]), *parts)


class InKeras:
    """Writes a network with the weights of the PyTorch one, which it takes layer by layer."""

    def __init__(self, trained: nn.Module, pads_as_keras: bool = False) -> None:
        """With `pads_as_keras`, a stride of 2 has `same` padding, and so gives other answers."""
        states = (dict(each.named_parameters(recurse=False)) and each for each in trained.modules())
        self._states = iter([each.state_dict() for each in states if each])
        self._pads_as_keras = pads_as_keras

    def _held(self, layer: Any, x: Any, order: Callable[..., Any]) -> Any:
        y = layer(x)
        layer.set_weights(order(*(each.numpy() for each in next(self._states).values())))
        return y

    def _norm(self, x: Any) -> Any:
        return self._held(layers.BatchNormalization(epsilon=_EPSILON), x, lambda *given: given[:4])

    def _plain(self, layer: Any, x: Any) -> Any:
        return self._held(
            layer, x, lambda kernel, *bias: [np.moveaxis(kernel, (0, 1), (-1, -2)), *bias]
        )

    def _conv(self, x: Any, filters: int | None, size: int, stride: int = 1) -> Any:
        """With no `filters` it is depthwise."""
        is_same = stride == 1 or size == 1 or self._pads_as_keras
        x = x if is_same else layers.ZeroPadding2D(size // 2)(x)
        options = {"strides": stride, "padding": "same" if is_same else "valid", "use_bias": False}
        if filters:
            return self._norm(self._plain(layers.Conv2D(filters, size, **options), x))
        layer = layers.DepthwiseConv2D(size, **options)
        return self._norm(self._held(layer, x, lambda kernel: [kernel.transpose(2, 3, 0, 1)]))

    def residual(self, x: Any) -> Any:
        x = layers.MaxPooling2D()(layers.ReLU()(self._conv(x, 16, 3)))
        for filters, stride in ((16, 1), (32, 2)):
            y = self._conv(layers.ReLU()(self._conv(x, filters, 3, stride)), filters, 3)
            x = layers.ReLU()(y + (self._conv(x, filters, 1, stride) if stride > 1 else x))
        return self._plain(layers.Dense(8), layers.GlobalAveragePooling2D()(x))

    def mobile(self, x: Any) -> Any:
        def swish(x: Any) -> Any:
            return layers.Activation("hard_silu")(x)

        x = swish(self._conv(x, 16, 3, 2))
        for wide, filters, stride in ((32, 16, 1), (48, 24, 2)):
            y = swish(self._conv(swish(self._conv(x, wide, 1)), None, 3, stride))
            gate = layers.GlobalAveragePooling2D(keepdims=True)(y)
            gate = self._plain(layers.Conv2D(8, 1, activation="relu"), gate)
            gate = self._plain(layers.Conv2D(wide, 1, activation="hard_sigmoid"), gate)
            y = self._conv(y * gate, filters, 1)
            x = y if stride > 1 else x + y
        x = layers.GlobalAveragePooling2D()(swish(self._conv(x, 48, 1)))
        return self._plain(layers.Dense(8), x)

    def signal(self, x: Any) -> Any:
        x = layers.ReLU()(self._norm(self._plain(layers.Conv1D(16, 5, padding="same"), x)))
        x = layers.MaxPooling1D()(x)
        x = self._plain(layers.Conv1D(32, 3, dilation_rate=2, activation="relu"), x)
        x = self._held(
            layers.Dense(32, "relu"),
            layers.Flatten()(layers.AveragePooling1D(2)(x)),
            lambda kernel, bias: [kernel.reshape(32, 32, 8).T.reshape(256, 32), bias],
        )
        return self._plain(layers.Dense(5), x)

    def gru(self, x: Any) -> Any:
        def order(*weights: np.ndarray) -> list[np.ndarray]:
            """PyTorch has the reset gate first, and Keras the update gate."""
            given = [w.reshape(3, 32, -1)[[1, 0, 2]].reshape(w.shape).T for w in weights]
            return [*given[:2], np.stack(given[2:])]

        return self._plain(layers.Dense(5), self._held(layers.GRU(32), x, order))


class Pair(NamedTuple):
    samples: Callable[[int, int], Labelled]  # with channels last
    in_pytorch: Callable[[], nn.Module]
    in_keras: Callable[[InKeras, Any], Any]
    is_channels_first: bool = True

    def trained(self, x: np.ndarray, y: np.ndarray, epochs: int = 4) -> nn.Module:
        torch.manual_seed(0)
        model, inputs, labels = self.in_pytorch(), torch.tensor(x), torch.tensor(y)
        optimizer, steps = torch.optim.Adam(model.parameters()), epochs * -(-len(x) // 32)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, steps)
        for _ in range(epochs):
            for rows in torch.randperm(len(x)).split(32):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
                optimizer.step()
                schedule.step()
        return model.eval()

    def rewritten(self, trained: nn.Module, pads_as_keras: bool = False) -> keras.Model:
        x = keras.Input(self.samples(0, 1)[0].shape[1:])
        return keras.Model(x, self.in_keras(InKeras(trained, pads_as_keras), x))


PAIRS = {
    "residual": Pair(_signs, _residual_in_pytorch, InKeras.residual),
    "mobile": Pair(_signs, _mobile_in_pytorch, InKeras.mobile),
    "signal": Pair(_strokes, _signal_in_pytorch, InKeras.signal),
    "gru": Pair(_strokes, _gru_in_pytorch, InKeras.gru, is_channels_first=False),
}
