"""`pool_model`: a flat copy of a model, with the layers that suit wrapped in `WeightPool`."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.data import sizes_in
from wp_keras.equivalence import probes, require_flattened, require_lowered, require_same
from wp_keras.keras2 import is_keras2, plain_name, to_keras3
from wp_keras.lowering import lower
from wp_keras.precision import in_float32, is_float32
from wp_keras.ranges import RangeKeeper
from wp_keras.settings import PoolSettings, require_whole
from wp_keras.terms import MAX_TERMS
from wp_keras.tracing import Call, input_shapes, trace
from wp_keras.wrapper import WeightPool, can_wrap

MAX_WEIGHTS = 100_000_000
_SEPARABLE = (keras.layers.SeparableConv1D, keras.layers.SeparableConv2D)


def pool_model(
    model: keras.Model,
    pool_size: int = 64,
    group_size: int = 8,
    activation_bits: int | Mapping[str, int] = 8,
    lut_bits: int = 8,
    *,
    pool_dense: bool = False,
    pool_first: bool = False,
    keep_int8: Collection[str] = (),
    sum_limit: int | None = None,
    mirrored: bool = True,
    distance: str = "euclidean",
    sparse: bool | None = None,
    terms: int | Mapping[str, int] = 1,
) -> keras.Model:
    """Return a copy of `model` to fine-tune with `WeightPoolCallback`; `model` stays as it is.

        pooled = wp.pool_model(model)
        pooled.compile(optimizer="adam", loss="sparse_categorical_crossentropy")
        pooled.fit(x, y, epochs=10, callbacks=[wp.WeightPoolCallback()])

    A layer that could not be converted is refused here, by name.

    Args:
        pool_size: Vectors in the pool, 16 to 256.
        group_size: Weights in a vector: 4, 8 or 16.
        activation_bits: 1 to 8, for all pooled layers or by layer name (8 for the rest).
        lut_bits: Bits of a LUT entry: 4, 8 or 16. The pool is chosen so that the LUT is exact.
        pool_dense: Pool Dense layers too.
        pool_first: Pool layers with fewer channels than `group_size` too, padded with zeros.
        keep_int8: Names of layers to leave unpooled.
        sum_limit: The bound on a pool vector's subset sums. A small one is faster.
        mirrored: Make the pool's second half the negative of its first, which halves the work
            of building tables.
        distance: "euclidean", or the paper's "cosine", which applies to layers of one term.
        sparse: Make each pool vector three ±1s, whose tables are the fastest to build. It is the
            default, unless `lut_bits`, `sum_limit`, `mirrored`, `distance` or groups of 4 ask
            for a dense pool.
        terms: How many pool vectors, 1 to 5, add up to a weight vector: for all pooled layers, or
            by layer name (1 for the rest). Each term takes time and flash, and more than halves
            the error. A layer that is named is pooled, even a dense or a narrow one.
    """
    settings = PoolSettings(pool_size, group_size, lut_bits, sum_limit, mirrored, distance, sparse)
    model = checked_float_model(model)
    keep_int8 = layer_names(keep_int8)
    bits = _by_layer("activation_bits", activation_bits, 8, 8)
    counts = _by_layer("terms", terms, 1, MAX_TERMS)
    require_layers(model, [*keep_int8, *bits, *counts])
    candidates = poolable_layers(model)
    named = set(counts)
    if refused := sorted(named - {each.name for each in candidates} | named & {*keep_int8}):
        raise WeightPoolError(
            f"Layer '{refused[0]}' stays int8, so it has no terms; leave it out of terms."
        )
    chosen = {
        each.name: counts[each.name]
        for each in candidates
        if each.name in named
        or (each.name not in keep_int8 and each.suits(group_size, pool_dense, pool_first))
    }
    if not chosen:
        raise WeightPoolError(
            f"Nothing to pool: no convolution has {group_size} or more input channels; pool dense "
            "layers (pool_dense) or narrow ones (pool_first)."
        )
    return wrapped_copy(model, settings, chosen, bits)


class Poolable(NamedTuple):
    name: str
    is_dense: bool
    channels: int
    weights: int
    filters: int

    def suits(self, group_size: int, pool_dense: bool, pool_first: bool) -> bool:
        return (pool_dense or not self.is_dense) and (pool_first or self.channels >= group_size)


def poolable_layers(model: keras.Model) -> list[Poolable]:
    found = {}
    for call in trace(model).calls:
        separable = isinstance(call.layer, _SEPARABLE)
        if separable or can_wrap(call.layer):
            shape = (call.layer.pointwise_kernel if separable else call.layer.kernel).shape
            is_dense = isinstance(call.layer, keras.layers.Dense)
            found[call.name] = Poolable(call.name, is_dense, shape[-2], math.prod(shape), shape[-1])
    return list(found.values())


def checked_float_model(model: Any) -> keras.Model:
    """`model` in Keras 3 and float32, if it can be converted."""
    if is_keras2(model):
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
    network = lower(traced)
    for call in traced.calls:
        if isinstance(call.layer, WeightPool):
            raise WeightPoolError(
                f"Layer '{call.name}' is pooled already; fit this model as it is, or give "
                "pool_model the float one."
            )
    require_flattened(model, traced)
    if not is_float32(model) or any(call.told_to_train for call in traced.calls):
        model = _flat_copy(model, lambda layer: layer)
        network = lower(traced := trace(model))
    require_lowered(traced, network)
    return model


def with_sizes_from(model: keras.Model, data: Any) -> keras.Model:
    """`model`, or if it leaves sizes of its inputs free, a copy that has those of `data`.

    `data` is a path, or whatever else `wp_compress.compress` takes.
    """
    model = to_keras3(model) if is_keras2(model) else model
    free = input_shapes(model) if isinstance(model, keras.Model) else {}
    if all(None not in shape for shape in free.values()):
        return model
    shapes = list(sizes_in(data, free).values())
    lower(traced := trace(model, shapes))
    require_flattened(model, traced)
    return _flat_copy(model, lambda layer: layer, shapes=shapes)


def unfreeze(model: keras.Model) -> None:
    """Layer by layer, as Keras does not always hand a model's setting down."""
    for layer in model._flatten_layers():
        layer.trainable = True


def layer_names(names: Collection[str]) -> list[str]:
    return [plain_name(name) for name in ([names] if isinstance(names, str) else names)]


def require_layers(model: keras.Model, names: Collection[str]) -> None:
    if unknown := sorted({*names} - {call.name for call in trace(model).calls}):
        raise WeightPoolError(f"The model has no layer '{unknown[0]}'; see model.summary().")


def wrapped_copy(
    model: keras.Model,
    settings: PoolSettings,
    terms: Mapping[str, int],
    bits: Mapping[str, int],
    add_biases: bool = False,
) -> keras.Model:
    """A flat copy in which the layers of `terms` are wrapped. `bits` has each one's width."""

    def wrapped(layer: keras.layers.Layer) -> keras.layers.Layer:
        name, options = layer.name, dataclasses.asdict(settings)
        if name not in terms:
            return layer
        return WeightPool(
            layer, activation_bits=bits[name], terms=terms[name], name=name, **options
        )

    pooled = _flat_copy(model, wrapped, add_biases, add_keeper=not terms)
    lower(trace(pooled))  # pooled layers have limits of their own
    return pooled


@in_float32()
def _flat_copy(
    model: keras.Model,
    wrapped: Callable[[keras.layers.Layer], keras.layers.Layer],
    add_biases: bool = False,
    add_keeper: bool = False,
    shapes: Sequence[tuple[int, ...]] | None = None,
) -> keras.Model:
    traced = trace(model, shapes)
    copies: dict[str, list[keras.layers.Layer]] = {}

    def apply(call: Call, x: Any) -> Any:
        parts = [] if call.name in copies else _parts(call, add_biases)
        for layer in copies.setdefault(call.name, [wrapped(part) for part, _ in parts]):
            x = call.apply(layer, x)
        for part, weights in parts:
            part.set_weights(weights)
        if parts:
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


def _require_same_call(call: Call, copies: list[keras.layers.Layer]) -> None:
    given = probes([value.shape for value in call.inputs])
    ours = x = given if len(given) > 1 else given[0]
    for layer in copies:
        ours = layer(ours, training=False)
    require_same(call.name, "copied", call.infer(x), ours, call.layer)


def _by_layer(
    name: str, given: int | Mapping[str, int], default: int, most: int
) -> defaultdict[str, int]:
    if isinstance(given, Mapping):
        return defaultdict(lambda: default, {plain_name(k): v for k, v in given.items()})
    value = require_whole(name, given, 1, most)
    return defaultdict(lambda: value)


def _packed(structure: Any, tensors: list[Any]) -> Any:
    if len(tensors) == 1 and not isinstance(structure, dict):
        return tensors[0]
    return keras.tree.pack_sequence_as(structure, tensors)


def _parts(call: Call, add_biases: bool) -> list[tuple[keras.layers.Layer, list[np.ndarray]]]:
    """Fresh layers that do what the called one does, each with the weights it should get."""
    layer, layers = call.layer, keras.layers
    config = {**layer.get_config(), "name": call.name, "dtype": "float32"}
    if isinstance(config.get("activation"), dict):  # a layer, with a precision of its own
        config["activation"]["config"]["dtype"] = "float32"
    weights = layer.get_weights()
    if add_biases and (can_wrap(layer) or isinstance(layer, _SEPARABLE)) and not layer.use_bias:
        config["use_bias"] = True
        weights.append(np.zeros(weights[-1].shape[-1], np.float32))
    if not isinstance(layer, _SEPARABLE):
        if isinstance(layer, layers.Normalization):  # adapt() leaves its result outside the config
            mean, variance = (np.ravel(term).tolist() for term in (layer.mean, layer.variance))
            config.update(mean=mean, variance=variance, axis=-1)
            if len(mean) == 1:
                config.update(mean=mean[0], variance=variance[0], axis=None)
            weights = []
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
