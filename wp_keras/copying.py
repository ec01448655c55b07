"""Flat copies of a model: in float32, with fixed sizes, or with some layers wrapped."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.data.loading import sizes_in
from wp_graph.channels import Channels
from wp_graph.executor import Arrays
from wp_graph.formats.loading import as_one_layer
from wp_graph.graph import MAX_WEIGHTS, Graph
from wp_graph.operators.features import require_features_first
from wp_graph.pooling.settings import PoolSettings
from wp_graph.recurrence.closing import with_state_kept
from wp_graph.recurrence.pairs import StateNames, state_pairs
from wp_keras.graphs.equivalence import (
    probes,
    require_flattened,
    require_lowered,
    require_same,
    tolerance_of,
)
from wp_keras.graphs.exporting import to_keras
from wp_keras.graphs.importing import KerasImporter, graph_of
from wp_keras.graphs.tracing import LayerCall, input_shapes, one_or_all, trace
from wp_keras.loading.keras2 import to_keras3
from wp_keras.narrowing import DEPTHWISE, Narrowing
from wp_keras.precision import in_float32
from wp_keras.ranges import RangeKeeper
from wp_keras.wrapper import WeightPool, can_wrap

_SEPARABLE = (keras.layers.SeparableConv1D, keras.layers.SeparableConv2D)


def float_model_and_graph(
    model: Any, named: StateNames = None, samples: Callable[[Graph], Arrays] | None = None
) -> tuple[keras.Model, Graph]:
    """`model` in Keras 3 and float32, keeping any state itself, and its wrapped copies' graph."""
    model, graph = _in_float32(model)
    closed = with_state_kept(graph, state_pairs(graph, named, samples))
    if closed is graph:
        return model, graph
    require_features_first(closed)
    closed = dataclasses.replace(closed, operators=[*map(as_one_layer, closed.operators)])
    return _in_float32(to_keras(closed))


def _in_float32(model: Any) -> tuple[keras.Model, Graph]:
    model = to_keras3(model)
    if not isinstance(model, keras.Model):
        raise WeightPoolError(
            f"pool_model was given a {type(model).__name__}; give it a Keras model, such as the "
            "one that wp.load_model(path) returns."
        )
    traced = trace(model)
    if (count := model.count_params()) > MAX_WEIGHTS:
        raise WeightPoolError(
            f"The model has {count:,} weights, past the limit of {MAX_WEIGHTS:,}; use a smaller "
            "one."
        )
    importer = KerasImporter(traced)
    for call in traced.calls:
        if isinstance(call.layer, WeightPool):
            raise WeightPoolError(
                f"Layer '{call.name}' is pooled already; fit this model as it is, or give "
                "pool_model the float one."
            )
    require_flattened(model, traced)
    changes = (call.told_to_train or isinstance(call.layer, _SEPARABLE) for call in traced.calls)
    is_float32 = all(layer.compute_dtype == "float32" for layer in model._flatten_layers())
    has_batch = keras.tree.flatten(traced.input_structure)[0].shape[0] and traced.parts
    lacks_axis = any(y.ndim == 1 for y in keras.tree.flatten(traced.output_structure))
    if not is_float32 or any(changes) or has_batch or lacks_axis:
        model = _flat_copy(model)
        importer = KerasImporter(traced := trace(model))
    require_lowered(traced, importer)
    return model, importer.graph


def with_sizes_from(model: keras.Model, data: Any) -> keras.Model:
    """`model`, or if it leaves sizes of its inputs free, a copy that has those of `data`.

    `data` is a path, or whatever else `wp_compress.compress` takes.
    """
    model = to_keras3(model)
    free = input_shapes(model) if isinstance(model, keras.Model) else {}
    if all(None not in shape for shape in free.values()):
        return model
    shapes = list(sizes_in(data, free).values())
    KerasImporter(traced := trace(model, shapes))
    require_flattened(model, traced)
    return _flat_copy(model, shapes=shapes)


def unfreeze(model: keras.Model) -> None:
    """Layer by layer, as Keras does not always hand a model's setting down."""
    for layer in model._flatten_layers():
        layer.trainable = True


def wrapped_copy(
    model: keras.Model,
    settings: PoolSettings,
    terms: Mapping[str, int],
    bits: Mapping[str, int],
    add_biases: bool = False,
    channels: Channels | None = None,
) -> keras.Model:
    """A flat copy in which the layers of `terms` are wrapped. `bits` has each one's width."""

    def wrapped(layer: keras.layers.Layer) -> keras.layers.Layer:
        name, options = layer.name, dataclasses.asdict(settings)
        if name not in terms:
            return layer
        return WeightPool(
            layer, activation_bits=bits[name], terms=terms[name], name=name, **options
        )

    pooled = _flat_copy(model, wrapped, add_biases, add_keeper=not terms, channels=channels)
    graph_of(pooled)  # pooled layers have limits of their own
    return pooled


@in_float32()
def _flat_copy(
    model: keras.Model,
    wrapped: Callable[[keras.layers.Layer], keras.layers.Layer] = lambda layer: layer,
    add_biases: bool = False,
    add_keeper: bool = False,
    shapes: Sequence[tuple[int, ...]] | None = None,
    channels: Channels | None = None,
) -> keras.Model:
    traced = trace(model, shapes)
    narrowing = Narrowing(traced, channels or {})
    copies: dict[str, list[keras.layers.Layer]] = {}

    def apply(call: LayerCall, x: Any) -> Any:
        parts = [] if call.name in copies else _parts(call, add_biases, narrowing)
        for layer in copies.setdefault(call.name, [wrapped(part) for part, _ in parts]):
            x = call.apply(layer, x)
        for part, weights in parts:
            part.set_weights(weights)
        if parts and not narrowing.changes(call):
            _require_same_call(call, copies[call.name])
        return x

    inputs = [keras.Input(value.shape, name=value.name) for value in traced.inputs]
    kept = [RangeKeeper(name="wp_ranges")(inputs[0]), *inputs[1:]] if add_keeper else inputs
    outputs = traced.run(kept, apply)
    if len(outputs) > 1 and not isinstance(traced.output_structure, dict):
        # Losses go by output name, which a nested model loses when it is flattened.
        for number, name in enumerate(traced.output_names):
            if name not in copies and traced.output_names.count(name) == 1:
                outputs[number] = keras.layers.Identity(name=name)(outputs[number])
    return keras.Model(
        _packed(traced.input_structure, inputs),
        _packed(traced.output_structure, outputs),
        name=model.name,
    )


def _require_same_call(call: LayerCall, copies: list[keras.layers.Layer]) -> None:
    given = probes([value.shape for value in call.inputs])
    ours = x = one_or_all(given)
    for layer in copies:
        ours = layer(ours, training=False)
    require_same(call.name, "copied", call.infer(x), ours, tolerance_of(call.layer))


def _packed(structure: Any, tensors: list[Any]) -> Any:
    if len(tensors) == 1 and not isinstance(structure, dict):
        return tensors[0]
    return keras.tree.pack_sequence_as(structure, tensors)


def _parts(
    call: LayerCall, add_biases: bool, narrowing: Narrowing
) -> list[tuple[keras.layers.Layer, list[np.ndarray]]]:
    """Fresh layers that do what the called one does, each with the weights it should get."""
    layer, layers = call.layer, keras.layers
    config = {**layer.get_config(), "name": call.name, "dtype": "float32"}
    if isinstance(config.get("activation"), dict):  # a layer, with a precision of its own
        config["activation"]["config"]["dtype"] = "float32"
    weights = layer.get_weights()
    is_refitted = can_wrap(layer) or isinstance(layer, _SEPARABLE + DEPTHWISE)
    if add_biases and is_refitted and not layer.use_bias:
        config["use_bias"] = True
        weights.append(np.zeros(call.output.shape[-1], np.float32))
    if not isinstance(layer, _SEPARABLE):
        if isinstance(layer, layers.Normalization):  # adapt() leaves its result outside the config
            mean, variance = (np.ravel(term).tolist() for term in (layer.mean, layer.variance))
            config.update(mean=mean, variance=variance, axis=-1)
            if len(mean) == 1:
                config.update(mean=mean[0], variance=variance[0], axis=None)
            weights = []
        narrowing.cut(call, config, weights)
        return [(type(layer).from_config(config), weights)]
    depthwise = getattr(layers, f"DepthwiseConv{layer.rank}D")(
        layer.kernel_size,
        layer.strides,
        layer.padding,
        layer.depth_multiplier,
        dilation_rate=layer.dilation_rate,
        use_bias=False,
        depthwise_regularizer=layer.depthwise_regularizer,
        trainable=layer.trainable,
        name=f"{call.name}_depthwise",
    )
    pointwise = getattr(layers, f"Conv{layer.rank}D")(
        layer.filters,
        1,
        activation=config["activation"],
        use_bias=config["use_bias"],
        kernel_regularizer=layer.pointwise_regularizer,
        trainable=layer.trainable,
        name=call.name,
    )
    return [(depthwise, weights[:1]), (pointwise, weights[1:])]
