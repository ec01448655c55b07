"""Spells a TimeDistributed layer out in other layers."""

import math
from typing import Any

import keras
from keras import layers

# These treat each place along all axes but the last by itself, however many axes there are.
_BY_LAST_AXIS = (
    *("Dense", "Activation", "ReLU", "LeakyReLU", "ELU", "Dropout", "Identity", "Rescaling"),
    *("BatchNormalization", "Softmax", "UnitNormalization", "LayerNormalization"),
)
_BY_ROW = ("Conv1D", "MaxPooling1D", "AveragePooling1D")
_ROW_SETTINGS = ("kernel_size", "pool_size", "strides", "dilation_rate")


def spelled_out(layer: keras.layers.Layer, x: Any, name: str) -> Any:
    """What TimeDistributed(layer), called `name`, makes of the symbolic `x`."""
    if isinstance(layer, keras.Sequential):
        for number, inner in enumerate(layer.layers):
            x = spelled_out(inner, x, f"{name}_{number}")
        return x
    kind, steps = type(layer).__name__, x.shape[1]
    shape = layer.compute_output_spec(keras.KerasTensor((None, *x.shape[2:]))).shape[1:]
    if type(layer).__module__.startswith("keras.") and not isinstance(layer, keras.Model):
        config = layer.get_config()
        if kind in ("Flatten", "Reshape") and config.get("data_format") != "channels_first":
            return layers.Reshape((steps, *shape), name=f"{name}_reshape")(x)
        if kind in _BY_LAST_AXIS and config.get("axis", -1) in (-1, [-1]) and len(x.shape) <= 4:
            return _copied(layer, kind, config, x)
        is_plain = (
            config.get("padding") != "causal" and config.get("data_format") == "channels_last"
        )
        if kind in _BY_ROW and is_plain:
            config |= {key: (1, *config[key]) for key in _ROW_SETTINGS if key in config}
            return _copied(layer, kind.replace("1D", "2D"), config, x)
    return _step_by_step(layer, x, shape, name)


def _copied(layer: keras.layers.Layer, kind: str, config: dict[str, Any], x: Any) -> Any:
    copy = getattr(layers, kind).from_config(config)
    y = copy(x)
    pairs = zip(layer.get_weights(), copy.weights, strict=True)
    copy.set_weights([values.reshape(weight.shape) for values, weight in pairs])
    return y


def _step_by_step(layer: keras.layers.Layer, x: Any, shape: tuple[int, ...], name: str) -> Any:
    steps, sample = x.shape[1], x.shape[2:]
    rows = layers.Reshape((steps, math.prod(sample[:-1]), sample[-1]), name=f"{name}_rows")(x)
    results = []
    for step in range(steps):
        row = layers.Cropping2D(((step, steps - 1 - step), (0, 0)), name=f"{name}_step{step}")(rows)
        y = layer(layers.Reshape(sample, name=f"{name}_in{step}")(row))
        flat = (1, math.prod(shape[:-1]), shape[-1])
        results.append(layers.Reshape(flat, name=f"{name}_out{step}")(y))
    joined = layers.Concatenate(1, name=f"{name}_joined")(results) if steps > 1 else results[0]
    return layers.Reshape((steps, *shape), name=f"{name}_reshape")(joined)
