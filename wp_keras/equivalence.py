"""Runs each flattened, rebuilt or lowered part of a model against the part that it stands for.

Each part gets random inputs of its own. So rounding does not build up, a saturated layer hides
nothing before it, and the part that differs is known by name.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_keras.inference import on_lists
from wp_keras.lowering import lower
from wp_keras.ops import Network, evaluate
from wp_keras.tracing import Call, Part, Trace, Value, refusal, trace

_TOLERANCES = {"float16": 4e-3, "bfloat16": 3e-2}  # of the largest value
_FLOAT32_TOLERANCE = 1e-4
_REMEDY = "replace it with plain layers from docs/supported.md"


def probes(shapes: Sequence[Sequence[int]], seed: int = 0) -> list[tf.Tensor]:
    """Two samples each: one for where activations bend, and one for where they level off."""
    rng = np.random.default_rng(seed)
    return [
        tf.constant(np.stack([size * rng.standard_normal(shape, np.float32) for size in (1, 8)]))
        for shape in shapes
    ]


def require_same(name: str, step: str, theirs: Any, ours: Any, *owners: Any) -> None:
    """`owners` are the layers that computed, whose precision sets the tolerance."""
    kinds = {layer.compute_dtype for owner in owners for layer in owner._flatten_layers()}
    tolerance = max((_TOLERANCES.get(kind, 0) for kind in kinds), default=0) or _FLOAT32_TOLERANCE
    for pair in zip(keras.tree.flatten(theirs), keras.tree.flatten(ours), strict=True):
        wanted, got = (np.asarray(tf.cast(each, tf.float32)) for each in pair)
        if wanted.shape != got.shape:
            raise refusal(name, f"once {step} it gives {got.shape}, not {wanted.shape}; {_REMEDY}")
        known = np.isfinite(wanted)  # half precision may overflow
        error, size = (
            np.abs(each).max(initial=0) for each in ((wanted - got)[known], wanted[known])
        )
        if not error <= tolerance * (size + 1):
            raise refusal(
                name, f"once {step} its outputs differ by {error:.3g}, of {size:.3g}; {_REMEDY}"
            )


def require_flattened(model: keras.Model, traced: Trace) -> None:
    """Nested models, custom layers and operators against their calls, the innermost first."""

    def by_calls(part: Trace, x: list[tf.Tensor]) -> list[tf.Tensor]:
        return part.run(x, Call.infer)

    def compare(name: str, calls: list[Call], theirs: Any, ours: Any) -> None:
        try:
            require_same(name, "flattened", theirs, ours, model)
        except WeightPoolError:
            training = [call for call in calls if call.told_to_train]
            for call in training:
                if isinstance(call.layer, keras.layers.BatchNormalization):
                    reason = "it is called with training=True, so it needs a batch; leave that out"
                    raise refusal(call.name, reason) from None
            if not training:  # or else it is noise, which is dropped on purpose
                raise

    for part in traced.parts:
        inputs = list(dict.fromkeys(part.inputs))
        x = probes([value.shape for value in inputs])
        theirs = _by_itself(part, [x[inputs.index(value)] for value in part.inputs])
        ours = by_calls(Trace(inputs, part.calls, part.outputs), x)
        compare(part.name, part.calls, theirs, ours)
    x = probes([value.shape for value in traced.inputs])
    if traced.whole_pixels:
        x = [tf.round(tf.abs(each)) for each in x]
    compare(model.name, traced.calls, on_lists(model)(x), by_calls(traced, x))


def require_lowered(traced: Trace, network: Network) -> None:
    """Each op, with all that was folded into it, against the layers that it stands for."""
    ends = {op.stands_for: op.output for op in network.ops if op.stands_for}
    given = probes([value.shape for value in traced.inputs])
    tensors = dict(zip(network.inputs, given, strict=True))
    wanted: dict[Value, tuple[Call, tf.Tensor]] = {}

    def apply(call: Call, x: Any) -> tf.Tensor:
        result = call.infer(x)
        if end := ends.get(call.output):
            wanted[end] = call, result
            [tensors[end]] = [result] = probes([end.shape], seed=len(tensors))
        return result

    outputs = traced.run(given, apply)
    layers = [call.layer for call in traced.calls]
    for op in network.ops:
        inputs = [tensors[value] for value in op.inputs]
        if op.filters and (wrapper := op.filters.wrapper) and wrapper.input_scale > 0:
            inputs = [wrapper.quantize(inputs[0])]
        ours = evaluate(op, inputs)
        if op.output in wanted:
            call, theirs = wanted.pop(op.output)
            step = "lowered" + f", with '{call.name}' folded in," * (call.name != op.layer)
            require_same(op.layer, step, theirs, ours, *layers)
        else:
            tensors[op.output] = ours
    for name, value, theirs in zip(network.output_names, network.outputs, outputs, strict=True):
        require_same(name, "lowered", theirs, tensors[value], *layers)


def require_faithful(model: keras.Model) -> Network:
    """The lowered network, once it is known to compute what `model` does."""
    network = lower(traced := trace(model))
    require_flattened(model, traced)
    require_lowered(traced, network)
    return network


def _by_itself(part: Part, x: list[tf.Tensor]) -> Any:
    tensors = dict(zip(map(id, part.node.input_tensors), x, strict=True))
    arguments, options = part.node.arguments.fill_in(tensors)
    if isinstance(part.node.operation, keras.layers.Layer):
        options = {**options, "training": False}
    return part.node.operation(*arguments, **options)
