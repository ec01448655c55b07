"""What is inside tfmot's wrappers: a layer, the weights that it computes with, and its clipping."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

_WRAPPERS = ("PruneLowMagnitude", "ClusterWeights", "QuantizeWrapper", "QuantizeAnnotate")
TFMOT_LAYERS = (*_WRAPPERS, "QuantizeLayer")
_KERNELS_AND_BIAS = ("kernel", "depthwise_kernel", "pointwise_kernel", "bias")
_FAR = 1e30
_FIRST_RANGES = ((-6, 6), (0, 0))  # that quantizers have until they are trained


class Saturation(NamedTuple):
    low: float
    high: float
    step: float


class Saturations(NamedTuple):
    """Those of a layer's activations."""

    before: list[Saturation]  # its activation function
    after: list[Saturation]


def is_untrained(layer: Any) -> bool:
    """Whether it is a quantizing layer that has learnt no ranges. It then counts as a plain one."""
    if not _quantizes(layer):
        return False
    ends = [
        [np.unique(each).tolist() for each in layer.weights if each.name.endswith(suffix)]
        for suffix in ("_min:0", "_max:0")
    ]
    ranges = [(*low, *high) for low, high in zip(*ends, strict=False)]
    return bool(ranges) and all(each in _FIRST_RANGES for each in ranges)


def _quantizes(layer: Any) -> bool:
    return type(layer).__name__.startswith(("QuantizeWrapper", "QuantizeLayer"))


def is_quantization_aware(model: Any) -> bool:
    return any(quantizers_of(layer) != ([], []) for layer in model._flatten_layers())


def rounded_outputs(model: Any, x: list[np.ndarray]) -> list[np.ndarray]:
    """Of a quantization-aware model, which rounds as it computes."""
    return tf.nest.flatten(model.predict(x, batch_size=128, verbose=0))


def unwrapped(layer: Any) -> tuple[Any, list[np.ndarray] | None]:
    """The layer inside, if there is one, and its weights if the wrapper has changed them."""
    if not type(layer).__name__.startswith(_WRAPPERS):
        return layer, None
    if hasattr(layer, "update_clustered_weights_associations"):
        layer.update_clustered_weights_associations()
    # Wrappers replace these attributes with tensors, and keep the variables for themselves.
    rounded = {}
    for variable, quantizer, state in getattr(layer, "_weight_vars", ()):
        name = variable.name.split("/")[-1].split(":")[0]
        rounded[name] = variable if is_untrained(layer) else quantizer(variable, False, state)
    held = [rounded.get(name, getattr(layer.layer, name, None)) for name in _KERNELS_AND_BIAS]
    return layer.layer, [np.array(weight) for weight in held if weight is not None] or None


def quantizers_of(layer: Any) -> Saturations:
    if not _quantizes(layer) or is_untrained(layer):
        return Saturations([], [])
    before, after = [], []
    for each in getattr(layer, "_quantize_activations", ()):
        if each._should_pre_quantize():
            before += _measured(each.quantizer, each._pre_activation_vars)
        if each._should_post_quantize():
            after += _measured(each.quantizer, each._post_activation_vars)
    if getattr(layer, "_output_quantizers", None):
        after += _measured(layer._output_quantizers[0], layer._output_quantizer_vars)
    if type(layer).__name__ == "QuantizeLayer" and layer.quantizer:
        after += _measured(layer.quantizer, layer.quantizer_vars)
    return Saturations(before, after)


def _measured(quantizer: Any, state: Any) -> list[Saturation]:
    """By trying it, as each kind keeps its range another way, and moves it so that 0 is exact."""
    channels = np.size((state or {}).get("min_var", 0))
    ends = quantizer(tf.constant([[-_FAR] * channels, [_FAR] * channels]), False, weights=state)
    low, high = float(np.min(ends)), float(np.max(ends))
    step = (high - low) / max(2 ** getattr(quantizer, "num_bits", 8) - 2, 1)
    return [Saturation(low, high, step)] if high < _FAR / 2 else []
