"""The layers of Keras 3 that do what one layer of Keras 2 does."""

import inspect
from typing import Any, NamedTuple

import keras
import numpy as np

from wp_graph.graph import refusal
from wp_graph.refusals import SEE_DOCS
from wp_keras.clipping import Clip
from wp_keras.graphs.recurrent import HARD_SIGMOID_FACTOR
from wp_keras.loading.tfmot import Saturation, quantizers_of, unwrapped

_RENAMED = {"LeakyReLU": {"alpha": "negative_slope"}}
RENAMED_CLASSES = {
    "RandomHeight": "Identity",  # Keras 3 has neither, and they only work in training
    "RandomWidth": "Identity",
    "SyncBatchNormalization": "BatchNormalization",
}


class Replacement(NamedTuple):
    layer: keras.layers.Layer
    weights: list[np.ndarray] | None = None  # to be set once it is built


def is_keras2(model: object) -> bool:
    return any(kind.__module__.startswith("tf_keras.") for kind in type(model).__mro__)


def plain_name(name: str) -> str:
    """Keras 3 allows no slash."""
    return name.replace("/", ".")


def steps_for(source: Any) -> list[Replacement]:
    """To be called one after another. tfmot's wrappers come off, and their clipping stays."""
    layer, weights = unwrapped(source)
    quantizers = quantizers_of(source)
    name, kind = plain_name(layer.name), type(layer).__name__
    if kind == "QuantizeLayer":
        return _clips(quantizers.after, name)
    config, before, after = _config(layer), [], []
    if "activation" in config:
        activation = _activation(layer)
        after = _clips(quantizers.before, f"{name}.first")
        if is_keras2(activation) and activation.weights:
            after += steps_for(activation)
        elif is_keras2(activation):
            activation = steps_for(activation)[0].layer
        elif activation == "hard_sigmoid":
            slope = keras.layers.Rescaling(HARD_SIGMOID_FACTOR, name=f"{name}.slope")
            after.append(Replacement(slope))
        if after and not is_keras2(activation):
            function = keras.layers.Activation(activation, name=f"{name}.activation")
            after.append(Replacement(function))
        config["activation"] = "linear" if after else activation
    if kind == "SeparableConv1D" and layer.padding == "causal":  # which Keras 3's lacks
        reach = (layer.kernel_size[0] - 1) * layer.dilation_rate[0]
        before = [Replacement(keras.layers.ZeroPadding1D((reach, 0), name=f"{name}.padding"))]
        config["padding"] = "valid"
    own = Replacement(_class_for(layer).from_config(config), weights or _weights(layer))
    after += _clips(quantizers.after, name)
    if after and source.name != layer.name:  # an output goes by the name of its last layer
        after[-1].layer.name = plain_name(source.name)
    return [*before, own, *after]


def _clips(quantizers: list[Saturation], name: str) -> list[Replacement]:
    if not quantizers:
        return []
    low, high = max(each.low for each in quantizers), min(each.high for each in quantizers)
    return [Replacement(Clip(low, high, name=f"{name}.clip"))]


def _class_for(layer: Any) -> Any:
    name = type(layer).__name__
    kind = getattr(keras.layers, RENAMED_CLASSES.get(name, name), None)
    if kind is None or name == "Lambda" or not type(layer).__module__.startswith("tf_keras."):
        raise refusal(layer.name, f"this {name} is not supported; {SEE_DOCS}")
    return kind


def _config(layer: Any) -> dict[str, Any]:
    kind = _class_for(layer)
    renamed = _RENAMED.get(kind.__name__, {})
    parameters = inspect.signature(kind.__init__).parameters
    accepted = {*parameters, "name", *(["trainable"] if layer.weights else [])} - {"dtype"}
    config = {renamed.get(k, k): v for k, v in layer.get_config().items()}
    # Initializers are spent by now, and their Keras 2 names may not load.
    config = {k: v for k, v in config.items() if k in accepted and "initializer" not in k}
    if kind is keras.layers.BatchNormalization:
        config = {k: v for k, v in config.items() if not k.startswith("renorm")}
        config["axis"] = int(np.ravel(config["axis"])[0])
    if kind is keras.layers.ReLU:  # whose numbers are arrays
        config |= {k: float(v) for k, v in config.items() if isinstance(v, np.ndarray)}
    for key, value in config.items():
        if value and key.endswith(("regularizer", "constraint")):
            config[key] = _penalty(value)
    return config | {"name": plain_name(layer.name)}


def _penalty(stored: dict[str, Any]) -> Any:
    """A regularizer or a constraint. It only steers training, so it may go if Keras 3 lacks it."""
    for module in (keras.regularizers, keras.constraints):
        if isinstance(stored, dict) and (kind := getattr(module, stored["class_name"], None)):
            return kind(**stored["config"])
    return None


def _weights(layer: Any) -> list[np.ndarray]:
    if "BatchNormalization" in type(layer).__name__:  # with renorm it has more, for training
        held = layer.gamma, layer.beta, layer.moving_mean, layer.moving_variance
        return [np.array(weight) for weight in held if weight is not None]
    others = {id(each) for each in getattr(getattr(layer, "activation", None), "weights", ())}
    return [each.numpy() for each in layer.weights if id(each) not in others]


def _activation(layer: Any) -> Any:
    """A name, or a layer of Keras 2. Either may be under tfmot's wrapper or an Activation layer."""
    function = layer.activation
    while hasattr(function, "activation") and not hasattr(function, "kernel"):
        function = function.activation
    if type(function).__name__ == "NoOpActivation":
        return "linear"
    if is_keras2(function):
        return function
    name = getattr(function, "__name__", "").removesuffix("_v2")  # as tf.nn.softmax is called
    if not hasattr(keras.activations, name):
        raise refusal(
            layer.name, "Keras 3 lacks its activation; use one of docs/reference/supported.md"
        )
    return name
