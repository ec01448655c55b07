"""Rebuilds a Keras 2 (`tf_keras`) model in Keras 3, with tfmot's wrappers taken off."""

import inspect
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_graph.graph import refusal
from wp_keras.graphs.equivalence import probes, require_same, tolerance_of
from wp_keras.precision import in_float32

_TFMOT_WRAPPERS = ("PruneLowMagnitude", "ClusterWeights", "QuantizeWrapper", "QuantizeAnnotate")
TFMOT_LAYERS = (*_TFMOT_WRAPPERS, "QuantizeLayer")
_RENAMED = {"LeakyReLU": {"alpha": "negative_slope"}}
OPERATORS = {
    "__operators__.add": keras.ops.add,
    "math.add": keras.ops.add,
    "math.subtract": keras.ops.subtract,
    "math.multiply": keras.ops.multiply,
    "math.truediv": keras.ops.true_divide,
    "math.divide": keras.ops.true_divide,
    "math.sigmoid": keras.ops.sigmoid,
    "math.tanh": keras.ops.tanh,
    "cast": keras.ops.cast,
    "concat": keras.ops.concatenate,
    "nn.silu": keras.ops.silu,
    "nn.relu": keras.ops.relu,
    "nn.relu6": keras.ops.relu6,
}


def is_keras2(model: object) -> bool:
    return any(kind.__module__.startswith("tf_keras.") for kind in type(model).__mro__)


def plain_name(name: str) -> str:
    """Keras 3 allows no slash."""
    return name.replace("/", ".")


@in_float32()
def to_keras3(model: Any) -> keras.Model:
    if not getattr(model, "inputs", None):
        raise refusal(model.name, "it is subclassed or unbuilt; build it with the functional API")
    names = zip(model.inputs, model.input_names, strict=True)
    inputs = [keras.Input(tuple(x.shape[1:]), name=plain_name(name)) for x, name in names]
    tensors = dict(zip(map(id, model.inputs), inputs, strict=True))
    copies: dict[int, Any] = {}
    for depth in sorted(model._nodes_by_depth, reverse=True):
        for node in model._nodes_by_depth[depth]:
            if node.is_input:
                continue
            try:
                made = _call_copy(node, tensors, copies)
                _require_same_node(node, copies)
            except WeightPoolError:
                raise
            except Exception as error:  # either Keras, which raise all kinds
                cause = f"it has no equal in Keras 3 ({first_line(error)})"
                raise refusal(node.layer.name, f"{cause}; see docs/supported.md") from error
            tensors.update(
                zip(
                    map(id, keras.tree.flatten(node.outputs)), keras.tree.flatten(made), strict=True
                )
            )
    outputs = [tensors[id(tensor)] for tensor in model.outputs]
    return keras.Model(
        inputs if len(inputs) > 1 else inputs[0],
        outputs if len(outputs) > 1 else outputs[0],
        name=plain_name(model.name),
    )


def _arguments(node: Any, tensors: dict[int, Any]) -> tuple[list[Any], dict[str, Any]]:
    given = list(node.call_args), dict(node.call_kwargs)
    return keras.tree.map_structure(lambda each: tensors.get(id(each), each), given)


def _require_same_node(node: Any, copies: dict[int, Any]) -> None:
    source = node.layer
    # A nested model has been checked layer by layer, and tfmot's rounding is dropped on purpose.
    if hasattr(source, "_nodes_by_depth") or type(source).__name__.startswith("Quantize"):
        return
    shapes = [tuple(size or 32 for size in x.shape[1:]) for x in node.keras_inputs]
    tensors = dict(zip(map(id, node.keras_inputs), probes(shapes), strict=True))
    arguments, options = _arguments(node, tensors)
    if "BatchNorm" not in type(source).__name__ and not hasattr(source, "symbol"):
        options["training"] = False  # dropout and noise are dropped on purpose too
    ours = _call_copy(node, tensors, copies)
    kept = source.get_weights() if options.get("training") else None
    theirs = source(*arguments, **options)
    if kept:
        source.set_weights(kept)
    require_same(source.name, "rebuilt in Keras 3", theirs, ours, tolerance_of(source))


def _call_copy(node: Any, tensors: dict[int, Any], copies: dict[int, Any]) -> Any:
    source, (arguments, options) = node.layer, _arguments(node, tensors)
    if symbol := getattr(source, "symbol", ""):
        if symbol not in OPERATORS:
            raise refusal(source.name, f"tf.{symbol} is not supported; use a built-in layer")
        rest = [options[name] for name in ("x", "values", "y", "axis", "dtype") if name in options]
        given = [each.name if isinstance(each, tf.DType) else each for each in arguments + rest]
        result = OPERATORS[symbol](*given)
        if isinstance(result, keras.KerasTensor):  # Keras 3's own name for it may be a layer's
            result._keras_history.operation.name = plain_name(source.name)
        return result
    if type(source).__name__ == "QuantizeLayer":
        return arguments[0]
    weights = None
    if id(source) not in copies:
        if hasattr(source, "_nodes_by_depth"):
            copies[id(source)] = to_keras3(source)
        else:
            layer, weights = _unwrapped(source)
            if hasattr(getattr(layer, "layer", None), "_nodes_by_depth"):  # it comes with its own
                weights = None
            copies[id(source)] = _copy(layer)
    frozen = {"training": False} if node.call_kwargs.get("training") is False else {}
    if isinstance(keras.tree.flatten(arguments)[0], tf.Tensor):  # a probe, and no symbol
        frozen = {"training": False}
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
    if name == "TimeDistributed":
        inner = (
            to_keras3(layer.layer)
            if hasattr(layer.layer, "_nodes_by_depth")
            else _copy(layer.layer)
        )
        return kind(inner, name=plain_name(layer.name))
    config = {_RENAMED.get(name, {}).get(k, k): v for k, v in layer.get_config().items()}
    accepted = {*inspect.signature(kind.__init__).parameters, "name", "trainable"} - {"dtype"}
    # Initializers are spent by now, and their Keras 2 names may not load.
    config = {k: v for k, v in config.items() if k in accepted and "initializer" not in k}
    if name == "BatchNormalization":
        config["axis"] = int(np.ravel(config["axis"])[0])
    if name == "ReLU":  # whose numbers are arrays
        config |= {k: float(v) for k, v in config.items() if isinstance(v, np.ndarray)}
    config["name"] = plain_name(layer.name)
    if "activation" in config:
        config["activation"] = _activation(layer.name, layer.activation)
    for key, value in config.items():
        if "regularizer" in key and value:
            config[key] = keras.regularizers.L1L2(**value["config"])
    return kind.from_config(config)


def _activation(owner: str, function: Any) -> Any:
    """A function, a layer, or either under tfmot's wrapper or an Activation layer."""
    while hasattr(function, "activation") and not hasattr(function, "kernel"):
        function = function.activation
    if type(function).__name__ == "NoOpActivation":
        return "linear"
    if is_keras2(function):
        return _copy(function)
    name = getattr(function, "__name__", "")
    if name == "hard_sigmoid" or not hasattr(keras.activations, name):
        raise refusal(owner, "Keras 3 lacks its activation; use one of docs/supported.md")
    return name
