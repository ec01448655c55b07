"""Rebuilds a Keras 2 (`tf_keras`) model in Keras 3, with tfmot's wrappers taken off."""

import inspect
from typing import Any

import keras
import numpy as np

from wp_keras.tracing import refusal

_TFMOT_WRAPPERS = ("PruneLowMagnitude", "ClusterWeights", "QuantizeWrapper", "QuantizeAnnotate")
TFMOT_LAYERS = (*_TFMOT_WRAPPERS, "QuantizeLayer")
_RENAMED = {"LeakyReLU": {"alpha": "negative_slope"}}
_OPERATORS = {
    "__operators__.add": keras.ops.add,
    "math.add": keras.ops.add,
    "math.subtract": keras.ops.subtract,
    "math.multiply": keras.ops.multiply,
    "math.truediv": keras.ops.true_divide,
    "nn.relu": keras.ops.relu,
    "nn.relu6": keras.ops.relu6,
}


def is_keras2(model: object) -> bool:
    return any(kind.__module__.startswith("tf_keras.") for kind in type(model).__mro__)


def to_keras3(model: Any) -> keras.Model:
    if not getattr(model, "inputs", None):
        raise refusal(model.name, "it is subclassed or unbuilt; build it with the functional API")
    names = zip(model.inputs, model.input_names, strict=True)
    inputs = [keras.Input(tuple(tensor.shape[1:]), name=name) for tensor, name in names]
    tensors = dict(zip(map(id, model.inputs), inputs, strict=True))
    copies: dict[int, Any] = {}
    for depth in sorted(model._nodes_by_depth, reverse=True):
        for node in model._nodes_by_depth[depth]:
            if node.is_input:
                continue
            arguments = keras.tree.map_structure(
                lambda argument: tensors.get(id(argument), argument), list(node.call_args)
            )
            made = _call_copy(node, arguments, copies)
            tensors.update(
                zip(
                    map(id, keras.tree.flatten(node.outputs)), keras.tree.flatten(made), strict=True
                )
            )
    outputs = [tensors[id(tensor)] for tensor in model.outputs]
    return keras.Model(
        inputs if len(inputs) > 1 else inputs[0],
        outputs if len(outputs) > 1 else outputs[0],
        name=model.name,
    )


def _call_copy(node: Any, arguments: list[Any], copies: dict[int, Any]) -> Any:
    source = node.layer
    if operator := _OPERATORS.get(getattr(source, "symbol", "")):
        return operator(*arguments, *(v for k, v in node.call_kwargs.items() if k == "y"))
    if type(source).__name__ == "QuantizeLayer":
        return arguments[0]
    weights = None
    if id(source) not in copies:
        if hasattr(source, "_nodes_by_depth"):
            copies[id(source)] = to_keras3(source)
        else:
            layer, weights = _unwrapped(source)
            copies[id(source)] = _copy(layer)
    frozen = {"training": False} if node.call_kwargs.get("training") is False else {}
    copy = copies[id(source)]
    result = copy(arguments[0], **frozen)
    if weights:
        copy.set_weights(weights)
        if isinstance(copy, keras.layers.Normalization):
            copy.finalize_state()
    return result


def _unwrapped(layer: Any) -> tuple[Any, list[np.ndarray]]:
    """The layer inside tfmot's wrapper, if there is one, and the weights that it computes with."""
    if not type(layer).__name__.startswith(_TFMOT_WRAPPERS):
        return layer, layer.get_weights()
    inner = layer.layer
    if hasattr(layer, "update_clustered_weights_associations"):
        layer.update_clustered_weights_associations()
    # Wrappers replace these attributes with tensors, and keep the variables for themselves.
    variables = {
        name: variable
        for variable, _, _ in getattr(layer, "_weight_vars", ())
        for name in [variable.name.split("/")[-1].split(":")[0]]
    }
    names = ("kernel", "depthwise_kernel", "pointwise_kernel", "bias")
    held = [variables.get(name, getattr(inner, name, None)) for name in names]
    weights = [np.array(weight) for weight in held if weight is not None]
    return inner, weights or inner.get_weights()


def _copy(layer: Any) -> keras.layers.Layer:
    name = type(layer).__name__
    kind = getattr(keras.layers, name, None)
    if kind is None or name == "Lambda" or not type(layer).__module__.startswith("tf_keras."):
        raise refusal(
            layer.name,
            f"{name} has no int8 op on the device; see docs/supported.md for those that do",
        )
    config = {_RENAMED.get(name, {}).get(k, k): v for k, v in layer.get_config().items()}
    accepted = {*inspect.signature(kind.__init__).parameters, "name", "trainable"} - {"dtype"}
    # Initializers are spent by now, and their Keras 2 names may not load.
    config = {k: v for k, v in config.items() if k in accepted and "initializer" not in k}
    if name == "BatchNormalization":
        config["axis"] = int(np.ravel(config["axis"])[0])
    if "activation" in config:
        activation = getattr(layer.activation, "activation", layer.activation)  # under tfmot's
        config["activation"] = getattr(activation, "__name__", "linear")
        if config["activation"] == "hard_sigmoid" or not hasattr(
            keras.activations, config["activation"]
        ):
            raise refusal(layer.name, "Keras 3 lacks its activation; use one of docs/supported.md")
    for key, value in config.items():
        if "regularizer" in key and value:
            config[key] = keras.regularizers.L1L2(**value["config"])
    return kind.from_config(config)
