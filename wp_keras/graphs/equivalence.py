"""Runs each flattened, rebuilt or lowered part of a model against the part that it stands for.

Each part gets random inputs of its own. So rounding does not build up, a saturated layer hides
nothing before it, and the part that differs is known by name.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_graph.executor import run_operator
from wp_graph.graph import Graph, Tensor, refusal
from wp_graph.operators import KINDS
from wp_graph.pooling.layers import can_pool
from wp_keras.graphs.importing import KerasImporter
from wp_keras.graphs.recurrent import as_one_recording
from wp_keras.graphs.tracing import LayerCall, Part, Trace, outputs_of, trace
from wp_keras.ranges import keepers_of
from wp_keras.wrapper import WeightPool, wrappers_of

_TOLERANCES = {"float16": 4e-3, "bfloat16": 3e-2}  # of the largest value
_FLOAT32_TOLERANCE = 1e-4
_REMEDY = "replace it with plain layers from docs/reference/supported.md"


def probes(shapes: Sequence[Sequence[int]], seed: int = 0) -> list[tf.Tensor]:
    """Two samples each: one for where activations bend, and one for where they level off."""
    rng = np.random.default_rng(seed)
    return [
        tf.constant(np.stack([size * rng.standard_normal(shape, np.float32) for size in (1, 8)]))
        for shape in shapes
    ]


def tolerance_of(*owners: Any) -> float:
    """For the precision of the layers that computed."""
    kinds = {layer.compute_dtype for owner in owners for layer in owner._flatten_layers()}
    return max((_TOLERANCES.get(kind, 0) for kind in kinds), default=0) or _FLOAT32_TOLERANCE


def require_same(name: str, step: str, theirs: Any, ours: Any, tolerance: float) -> None:
    for pair in zip(keras.tree.flatten(theirs), keras.tree.flatten(ours), strict=True):
        wanted, got = (np.asarray(tf.cast(each, tf.float32)) for each in pair)
        wanted = wanted[:, None] if wanted.ndim == 1 else wanted  # the graph gives it an axis
        if wanted.shape != got.shape:
            raise refusal(name, f"once {step} it gives {got.shape}, not {wanted.shape}; {_REMEDY}")
        known = np.isfinite(wanted)  # half precision may overflow
        error = np.abs(wanted - got)[known].max(initial=0)
        size = np.abs(wanted)[known].max(initial=0)
        if not error <= tolerance * (size + 1):
            raise refusal(
                name, f"once {step} its outputs differ by {error:.3g}, of {size:.3g}; {_REMEDY}"
            )


def require_flattened(model: keras.Model, traced: Trace) -> None:
    """Nested models, custom layers and operators against their calls, the innermost first."""
    tolerance = tolerance_of(model)

    def compare(name: str, calls: list[LayerCall], theirs: Any, ours: Any) -> None:
        try:
            require_same(name, "flattened", theirs, ours, tolerance)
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
        for tensor, value in zip(part.node.input_tensors, part.inputs, strict=True):
            if tensor.dtype == "bool":  # which the graph holds as 0 or 1
                x[inputs.index(value)] = tf.cast(x[inputs.index(value)] > 0, tf.float32)
        given = [x[inputs.index(value)] for value in part.inputs]
        theirs = _by_itself(part, given)
        ours = Trace(inputs, part.calls, part.outputs).run(x, LayerCall.infer)
        compare(part.name, part.calls, theirs, ours)
    x = probes([value.shape for value in traced.inputs])
    if traced.whole_pixels:
        x = [tf.round(tf.abs(each)) for each in x]
    symbol = keras.tree.flatten(traced.input_structure)[0]
    theirs = _in_own_batches(model, symbol, partial(outputs_of, model), x)
    compare(model.name, traced.calls, theirs, traced.run(x, LayerCall.infer))


def require_lowered(traced: Trace, importer: KerasImporter) -> None:
    """Each op, with all that was folded into it, against the layers that it stands for."""
    graph, given = importer.graph, probes([value.shape for value in traced.inputs])
    tensors, made = dict(zip(graph.inputs, given, strict=True)), set(graph.activations())
    wanted: dict[Tensor, tuple[LayerCall, tf.Tensor]] = {}

    def apply(call: LayerCall, x: Any) -> tf.Tensor:
        result, end = call.infer(x), importer.tensors[call.output]
        if end in made and end not in tensors:
            wanted[end] = call, result
            [tensors[end]] = [result] = probes([end.sample_shape], seed=len(tensors))
        return result

    outputs = traced.run(given, apply)
    layers = {call.name: call.layer for call in traced.calls}
    tolerance = tolerance_of(*layers.values())
    for op in graph.operators:
        wrapper, operands = layers.get(op.layer), []
        for x in KINDS[op.kind].operands(op):
            values = tensors[x] if x.data is None else np.stack([x.data] * 2)
            # Keras rounds the input, as a tie that went the other way would look like a fault.
            if isinstance(wrapper, WeightPool) and can_pool(op) and wrapper.input_scale > 0:
                values = wrapper.quantize(values)
            operands.append(np.reshape(values, (-1, *x.shape)))
        ours = run_operator(op, operands)[:, 0]
        if op.output in wanted:
            call, theirs = wanted.pop(op.output)
            step = "lowered" if call.name == op.layer else f"lowered, with '{call.name}' folded in,"
            require_same(op.layer, step, theirs, ours, tolerance)
        else:
            tensors[op.output] = ours
    for name, tensor, theirs in zip(graph.output_names, graph.outputs, outputs, strict=True):
        require_same(name, "lowered", theirs, tensors[tensor], tolerance)


def require_faithful(model: keras.Model) -> Graph:
    """The model's graph, once it is known to compute what `model` does."""
    importer = KerasImporter(traced := trace(model))
    require_flattened(model, traced)
    require_lowered(traced, importer)
    return importer.graph


def trained_graph(model: Any) -> Graph:
    """The same, for a model that is ready to convert."""
    if not keepers_of(model):
        raise WeightPoolError(
            "The model is not pooled, and pooling needs data; fit "
            "wp.pool_model(model) with WeightPoolCallback, or use wp-convert MODEL --data DATA."
        )
    graph, wrappers = require_faithful(model), wrappers_of(model)
    for wrapper in wrappers:
        if not wrapper.clustered:
            raise WeightPoolError(
                f"Layer '{wrapper.name}' was never clustered; fit the model with "
                "callbacks=[wp.WeightPoolCallback()] before saving it."
            )
        if not np.array_equal(wrapper.pool.numpy(), wrappers[0].pool.numpy()):
            raise refusal(wrapper.name, "it has a pool of its own; pool the whole model in one go")
    return graph


def _as_given(symbol: Any, x: tf.Tensor) -> tf.Tensor:
    """The graph has no booleans, and no sample without an axis."""
    x = x[:, 0] if symbol.ndim == 1 else x
    return x > 0 if symbol.dtype == "bool" else x


def _by_itself(part: Part, x: list[tf.Tensor]) -> Any:
    node, is_layer = part.node, isinstance(part.node.operation, keras.layers.Layer)

    def call(given: list[tf.Tensor]) -> Any:
        pairs = zip(node.input_tensors, given, strict=True)
        tensors = {id(t): _as_given(t, x) for t, x in pairs}
        arguments, options = node.arguments.fill_in(tensors)
        return node.operation(
            *arguments, **(options | {"training": False} if is_layer else options)
        )

    return _in_own_batches(node.operation, node.input_tensors[0], call, x)


def _in_own_batches(owner: Any, symbol: Any, call: Callable[[Any], Any], x: list[tf.Tensor]) -> Any:
    """call(x). If `owner` was built for a batch of fixed size, its constants may suit no other."""
    is_stateful = any(
        getattr(e, "stateful", False) for e in getattr(owner, "_flatten_layers", list)()
    )
    if is_stateful or not (batch := symbol.shape[0]):
        return as_one_recording(owner, call, x)
    rows = [call([tf.repeat(each[n : n + 1], batch, 0) for each in x]) for n in range(len(x[0]))]
    return keras.tree.map_structure(lambda *column: tf.stack([y[0] for y in column]), *rows)
