"""`pool_model`: a flat copy of a model, with the layers that suit wrapped in `WeightPool`."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_keras.keras2 import is_keras2, to_keras3
from wp_keras.lowering import lower
from wp_keras.settings import PoolSettings, require_whole
from wp_keras.tracing import Call, trace
from wp_keras.wrapper import WeightPool, can_wrap

MAX_WEIGHTS = 100_000_000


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
        distance: "euclidean", or the paper's "cosine".
    """
    settings = PoolSettings(pool_size, group_size, lut_bits, sum_limit, mirrored, distance)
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
    lower(traced)
    keep_int8 = [keep_int8] if isinstance(keep_int8, str) else keep_int8
    by_name = activation_bits if isinstance(activation_bits, Mapping) else {}
    default_bits = 8 if isinstance(activation_bits, Mapping) else activation_bits
    require_whole("activation_bits", default_bits, 1, 8)
    if unknown := sorted({*keep_int8, *by_name} - {call.name for call in traced.calls}):
        raise WeightPoolError(f"The model has no layer '{unknown[0]}'; see model.summary().")

    def suits(layer: keras.layers.Layer, channels: int) -> bool:
        return (
            can_wrap(layer)
            and layer.name not in keep_int8
            and (pool_dense or not isinstance(layer, keras.layers.Dense))
            and (pool_first or channels >= group_size)
        )

    copies: dict[str, list[keras.layers.Layer]] = {}

    def apply(call: Call, x: Any) -> Any:
        if isinstance(call.layer, WeightPool):
            raise WeightPoolError(
                f"Layer '{call.name}' is pooled already; fit this model as it is, or give "
                "pool_model the float one."
            )
        first_call = call.name not in copies
        parts = _parts(call) if first_call else []
        for number in range(len(parts) or len(copies[call.name])):
            if first_call:
                layer = parts[number][0]
                if suits(layer, x.shape[-1] if can_wrap(layer) else 0):
                    bits = by_name.get(call.name, default_bits)
                    options = dataclasses.asdict(settings)
                    layer = WeightPool(layer, activation_bits=bits, name=layer.name, **options)
                copies.setdefault(call.name, []).append(layer)
            x = call.apply(copies[call.name][number], x)
        for part, weights in parts:
            part.set_weights(weights)
        return x

    inputs = [keras.Input(value.shape, name=value.name) for value in traced.inputs]
    outputs = traced.run(inputs, apply)
    if not any(isinstance(layer, WeightPool) for parts in copies.values() for layer in parts):
        raise WeightPoolError(
            f"Nothing to pool: no convolution has {group_size} or more input channels; pool dense "
            "layers (pool_dense) or narrow ones (pool_first)."
        )
    if len(outputs) > 1 and not isinstance(traced.output_structure, dict):
        # Losses go by output name, which a nested model loses when it is flattened.
        for number, name in enumerate(traced.output_names):
            if name not in copies and traced.output_names.count(name) == 1:
                outputs[number] = keras.layers.Identity(name=name)(outputs[number])
    pooled = keras.Model(
        _packed(traced.input_structure, inputs),
        _packed(traced.output_structure, outputs),
        name=model.name,
    )
    lower(trace(pooled))  # pooled layers have limits of their own
    return pooled


def _packed(structure: Any, tensors: list[Any]) -> Any:
    if len(tensors) == 1 and not isinstance(structure, dict):
        return tensors[0]
    return keras.tree.pack_sequence_as(structure, tensors)


def _parts(call: Call) -> list[tuple[keras.layers.Layer, list[np.ndarray]]]:
    """Fresh layers that do what the called one does, each with the weights it should get."""
    layer, layers = call.layer, keras.layers
    config = {**layer.get_config(), "name": call.name, "dtype": "float32"}
    weights = layer.get_weights()
    if not isinstance(layer, layers.SeparableConv1D | layers.SeparableConv2D):
        if isinstance(layer, layers.Normalization):  # adapt() leaves its result outside the config
            mean, variance = (np.ravel(term).tolist() for term in (layer.mean, layer.variance))
            config.update(mean=mean, variance=variance, axis=-1 if len(mean) > 1 else None)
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
        activation=layer.activation,
        use_bias=layer.use_bias,
        kernel_regularizer=layer.pointwise_regularizer,
        trainable=layer.trainable,
        name=call.name,
    )
    return [(depthwise, weights[:1]), (pointwise, weights[1:])]
