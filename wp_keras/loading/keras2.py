"""Rebuilds a Keras 2 (`tf_keras`) model in Keras 3, one call of a layer at a time."""

from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_graph.graph import refusal
from wp_graph.refusals import SEE_DOCS, Refusals
from wp_keras.graphs.equivalence import probes, require_same, tolerance_of
from wp_keras.graphs.operations import with_scores_for_classes
from wp_keras.graphs.recurrent import (
    as_one_recording,
    as_projection_and_recurrence,
    is_recurrent,
)
from wp_keras.graphs.tracing import one_or_all
from wp_keras.loading.keras2_layers import Replacement, is_keras2, plain_name, steps_for
from wp_keras.loading.keras2_operators import IGNORED_OPTIONS, OPERATORS
from wp_keras.loading.tfmot import TFMOT_LAYERS, is_untrained, quantizers_of, unwrapped
from wp_keras.precision import in_float32

Copies = dict[int, list[Replacement]]  # by the id of the layer that they stand for


@in_float32()
def to_keras3(model: Any) -> keras.Model:
    """A last argmax is taken off. Otherwise all that is not of Keras 2 is returned as it is."""
    return with_scores_for_classes(_rebuilt(model) if is_keras2(model) else model)


def _rebuilt(model: Any) -> keras.Model:
    if not getattr(model, "inputs", None):
        model = _as_functional(model, _input_specs(model))
    names = zip(model.inputs, model.input_names, strict=True)
    inputs = [keras.Input(tuple(x.shape[1:]), name=plain_name(name)) for x, name in names]
    tensors = dict(zip(map(id, model.inputs), inputs, strict=True))
    copies: Copies = {}
    refusals = Refusals()
    for depth in sorted(model._nodes_by_depth, reverse=True):
        for node in model._nodes_by_depth[depth]:
            if node.is_input:
                continue
            made = [
                keras.KerasTensor(tuple(y.shape or ())) for y in keras.tree.flatten(node.outputs)
            ]
            with refusals.of(type(node.layer).__name__):
                made = _checked_copy(node, tensors, copies)
            theirs = map(id, keras.tree.flatten(node.outputs))
            tensors.update(zip(theirs, keras.tree.flatten(made), strict=True))
    refusals.require_none()
    outputs = [tensors[id(tensor)] for tensor in model.outputs]
    return keras.Model(one_or_all(inputs), one_or_all(outputs), name=plain_name(model.name))


def _checked_copy(node: Any, tensors: dict[int, Any], copies: Copies) -> Any:
    try:
        made = _call_copy(node, tensors, copies)
        _require_same_node(node, copies)
    except WeightPoolError:
        raise
    except Exception as error:  # either Keras, which raise all kinds
        cause = f"it has no equal in Keras 3 ({first_line(error)})"
        raise refusal(node.layer.name, f"{cause}; {SEE_DOCS}") from error
    return made


def _input_specs(model: Any) -> Any:
    """Of a subclassed model."""
    if (saved := model.save_spec()) is not None:
        return saved[0][0]
    if not isinstance(shape := model._build_input_shape, tuple | tf.TensorShape):
        raise refusal(model.name, "it has no input shape yet; call it on a batch first")
    return tf.TensorSpec(shape)


def _as_functional(layer: Any, given: Any) -> Any:
    """A model of the layers that its `call` combines, for inputs like those `given`."""
    import tf_keras

    inputs = tf.nest.map_structure(lambda each: tf_keras.Input(each.shape[1:]), given)
    try:
        return tf_keras.Model(inputs, layer.call(inputs), name=layer.name)
    except Exception as error:  # the user's own code, which may raise anything
        cause = f"its call() is not made of Keras layers alone ({first_line(error)})"
        raise refusal(layer.name, f"{cause}; rewrite it with built-in layers") from error


def _arguments(node: Any, tensors: dict[int, Any]) -> tuple[list[Any], dict[str, Any]]:
    given = list(node.call_args), dict(node.call_kwargs)
    return keras.tree.map_structure(lambda each: tensors.get(id(each), each), given)


def _require_same_node(node: Any, copies: Copies) -> None:
    source = node.layer
    # A nested model has been checked layer by layer, and ranges that are not learnt are dropped.
    if hasattr(source, "_nodes_by_depth") or is_untrained(source):
        return
    shapes = [tuple(size or 32 for size in x.shape[1:]) for x in node.keras_inputs]
    tensors = dict(zip(map(id, node.keras_inputs), probes(shapes), strict=True))
    arguments, options = _arguments(node, tensors)
    if "BatchNorm" not in type(source).__name__ and not hasattr(source, "symbol"):
        options["training"] = False  # dropout and noise are dropped on purpose
    ours = _call_copy(node, tensors, copies)
    kept = source.get_weights() if options.get("training") else None
    if is_recurrent(source):
        call = partial(source, training=False)  # its second argument is any state
        theirs = as_one_recording(
            source, lambda x: call(x[0], x[1:]) if x[1:] else call(x[0]), [*tensors.values()]
        )
    else:
        theirs = source(*arguments, **options)
    if kept:
        source.set_weights(kept)
    tolerance = tolerance_of(source)
    if rounding := sum(each.step for side in quantizers_of(source) for each in side):
        tolerance += rounding / (1 + np.abs(theirs).max())  # which is dropped on purpose too
    require_same(source.name, "rebuilt in Keras 3", theirs, ours, tolerance)


def _call_copy(node: Any, tensors: dict[int, Any], copies: Copies) -> Any:
    source = node.layer
    arguments, options = _arguments(node, tensors)
    if symbol := getattr(source, "symbol", ""):
        if symbol not in OPERATORS:
            raise refusal(source.name, f"tf.{symbol} is not supported; {SEE_DOCS}")
        options = {key: value for key, value in options.items() if key not in IGNORED_OPTIONS}
        result = OPERATORS[symbol](*arguments, **options)
        for y in keras.tree.flatten(result):
            if isinstance(y, keras.KerasTensor):  # Keras 3's own name for it may be a layer's
                y._keras_history.operation.name = plain_name(source.name)
        return result
    named: dict[str, Any] = {}
    if type(source).__name__ == "MultiHeadAttention":
        named = dict(zip(("query", "value", "key"), arguments, strict=False)) | options
        arguments = [named.pop("query")]
    x = arguments[0] if arguments else options["inputs"]
    if is_recurrent(source):
        x = one_or_all([tensors[id(each)] for each in node.keras_inputs])
    if is_new := id(source) not in copies:
        copies[id(source)] = _steps(source, x)
    is_probe = isinstance(keras.tree.flatten(x)[0], tf.Tensor)
    frozen = {"training": False} if is_probe or options.get("training") is False else {}
    for step in copies[id(source)]:
        x = step.layer(keras.tree.flatten(x) if isinstance(x, dict) else x, **named | frozen)
        if is_new:
            _set_weights(step)
    return x


def _set_weights(step: Replacement) -> None:
    if step.weights:
        step.layer.set_weights(step.weights)
        if isinstance(step.layer, keras.layers.Normalization):
            step.layer.finalize_state()


def _steps(source: Any, x: Any) -> list[Replacement]:
    """`x` is what it is called on, in Keras 3."""
    kind, layer = type(source), unwrapped(source)[0]
    if hasattr(source, "_nodes_by_depth") and source.inputs:
        return [Replacement(_rebuilt(source))]
    is_known = kind.__module__.startswith("tf_keras.") or kind.__name__.startswith(TFMOT_LAYERS)
    if not is_known or hasattr(source, "layers"):
        return [Replacement(_rebuilt(_as_functional(source, x)))]
    if is_recurrent(layer):
        given = [keras.Input(each.shape[1:]) for each in keras.tree.flatten(x)]
        made = as_projection_and_recurrence(layer, given, name := plain_name(source.name))
        return [Replacement(keras.Model(one_or_all(given), one_or_all(made), name=name))]
    if type(layer).__name__ != "TimeDistributed":
        return steps_for(source)
    row = keras.Input(x.shape[2:])
    inner = _steps(layer.layer, row)
    for step in inner:
        row = step.layer(row)
        _set_weights(step)
    whole = keras.Sequential([step.layer for step in inner]) if inner[1:] else inner[0].layer
    return [Replacement(keras.layers.TimeDistributed(whole, name=plain_name(layer.name)))]
