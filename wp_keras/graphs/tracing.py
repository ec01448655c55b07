"""Turns any Keras model, however nested, into one flat list of layer calls."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import keras

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_graph.graph import RAW_TYPES, refusal
from wp_graph.refusals import Refusals
from wp_keras.attention import as_projections_and_attention
from wp_keras.graphs.distributing import spelled_out
from wp_keras.graphs.exporting import one_or_all
from wp_keras.graphs.operations import as_layers, as_one_layer, is_compound
from wp_keras.graphs.recurrent import as_projection_and_recurrence, is_recurrent
from wp_keras.precision import in_float32
from wp_keras.ranges import RangeKeeper


@dataclass(eq=False)
class Value:
    """A tensor between layers. Its shape leaves out the batch."""

    name: str
    shape: tuple[int, ...]


@dataclass
class LayerCall:
    layer: keras.layers.Layer
    name: str  # unique among layers, and the same for all calls of one layer
    inputs: list[Value]
    output: Value
    frozen_statistics: bool = False  # called with training=False, as in transfer learning
    told_to_train: bool = False  # called with training=True, as in Monte Carlo dropout

    def apply(self, layer: keras.layers.Layer, x: Any) -> Any:
        """Call `layer`, which stands for this call's own, as the model did."""
        frozen = self.frozen_statistics and isinstance(layer, keras.layers.BatchNormalization)
        return layer(x, training=False) if frozen else layer(x)

    def infer(self, x: Any) -> Any:
        return self.layer(x, training=False)  # random layers would take None for training


@dataclass
class Part:
    """A nested model, a custom layer or an operator, and the calls that stand for it."""

    name: str
    node: Any
    inputs: list[Value]
    calls: list[LayerCall]
    outputs: list[Value]


@dataclass
class Trace:
    inputs: list[Value] = field(default_factory=list)
    calls: list[LayerCall] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    output_names: list[str] = field(default_factory=list)
    input_structure: Any = None
    output_structure: Any = None
    parts: list[Part] = field(default_factory=list)
    whole_pixels: bool = False  # an input is of integers
    refusals: Refusals = field(default_factory=Refusals)  # of what has no call; the importer adds

    def run(self, inputs: list[Any], apply: Callable[[LayerCall, Any], Any]) -> list[Any]:
        """Push `inputs` through `apply(call, argument)`, dropping tensors after their last use."""
        self.refusals.require_none()
        tensors = dict(zip(self.inputs, inputs, strict=True))
        last_use = {value: call for call in self.calls for value in call.inputs}
        for call in self.calls:
            given = [tensors[value] for value in call.inputs]
            tensors[call.output] = apply(call, one_or_all(given))
            for value in set(call.inputs) - set(self.outputs):
                if last_use[value] is call:
                    del tensors[value]
        return [tensors[value] for value in self.outputs]


@in_float32()
def trace(model: keras.Model, shapes: Sequence[tuple[int, ...]] | None = None) -> Trace:
    """`shapes` are those of a sample of each input, for a model that leaves sizes free."""
    inputs, outputs = _graph_of(model, None)
    tracer = _Tracer()
    result = tracer.result
    result.input_structure, result.output_structure = inputs, outputs
    for number, tensor in enumerate(keras.tree.flatten(inputs)):
        name = tensor._keras_history.operation.name
        shape = tuple(shapes[number] if shapes else tensor.shape[1:])
        if None in shape:
            raise WeightPoolError(
                f"Input '{name}' has the shape {tensor.shape}, but a microcontroller needs fixed "
                "sizes; take them from data with wp.with_sizes_from(model, data), as wp-convert "
                "--data does."
            )
        if "float" not in tensor.dtype and tensor.dtype not in RAW_TYPES:
            raise WeightPoolError(f"Input '{name}' is {tensor.dtype}; make it float32.")
        result.inputs.append(Value(name, shape))
        result.whole_pixels |= tensor.dtype in RAW_TYPES
        tracer.taken.add(name)
    result.outputs = tracer.walk(inputs, outputs, result.inputs, frozen=False)
    if isinstance(outputs, dict):
        result.output_names = sorted(outputs)
    else:
        result.output_names = [_output_name(tensor) for tensor in keras.tree.flatten(outputs)]
    return result


def _output_name(tensor: Any) -> str:
    """An input that is passed on needs a second name."""
    maker = tensor._keras_history.operation
    return f"{maker.name}_out" if isinstance(maker, keras.layers.InputLayer) else maker.name


@in_float32()
def symbolic_inputs(model: keras.Model) -> Any:
    return _graph_of(model, None)[0]


def outputs_of(model: keras.Model, x: Sequence[Any]) -> list[Any]:
    """Both are flat lists, whatever the structure of the model's inputs and outputs."""
    packed = keras.tree.pack_sequence_as(symbolic_inputs(model), list(x))
    return keras.tree.flatten(model(packed, training=False))


def layers_of(model: keras.Model) -> dict[str, keras.layers.Layer]:
    """By the names that their ops have in the graph."""
    return {call.name: call.layer for call in trace(model).calls}


def input_shapes(model: keras.Model) -> dict[str, tuple[int | None, ...]]:
    inputs = keras.tree.flatten(symbolic_inputs(model))
    return {x._keras_history.operation.name: tuple(x.shape[1:]) for x in inputs}


def _graph_of(layer: keras.layers.Layer, arguments: Any) -> tuple[Any, Any]:
    """The symbolic inputs and outputs of a model, or of a layer made of other layers.

    The latter is called on a batch of one, so that what it works out from shapes is constant.
    """
    graph = layer._functional if isinstance(layer, keras.Sequential) else layer
    if hasattr(graph, "_outputs_struct"):
        return graph._inputs_struct, graph._outputs_struct
    if arguments is None:
        shapes = list((layer._build_shapes_dict or {}).values())
        if not shapes:
            raise WeightPoolError(
                f"Model '{layer.name}' has no input shape yet; start it with keras.Input, or call "
                "it on a batch first."
            )
        names = (f"input_{number}" for number in range(1, 100))
        inputs = keras.tree.map_shape_structure(
            lambda shape: keras.Input(shape[1:], 1, name=next(names)), shapes[0]
        )
    else:
        inputs = keras.tree.map_structure(lambda x: keras.Input(x.shape[1:], 1), arguments)
    try:
        return inputs, layer.call(inputs)
    except Exception as error:  # the user's own code, which may raise anything
        raise refusal(
            layer.name,
            f"its call() is not made of Keras layers alone ({first_line(error)}); rewrite it with "
            "built-in layers",
        ) from error


class _Tracer:
    def __init__(self) -> None:
        self.result = Trace()
        self.taken: set[str] = set()
        self.names: dict[keras.layers.Layer, str] = {}
        self.uses: Counter[str] = Counter()
        self.custom: list[str] = []  # the custom layers whose insides are being walked

    def walk(self, inputs: Any, outputs: Any, given: list[Value], frozen: bool) -> list[Value]:
        values = {id(t): value for t, value in zip(keras.tree.flatten(inputs), given, strict=True)}
        pending = keras.tree.flatten(outputs)[::-1]
        while pending:  # depth first, without recursion: networks are deeper than Python's stack
            if id(pending[-1]) in values:
                pending.pop()
                continue
            operation, number, _ = pending[-1]._keras_history
            node = operation._inbound_nodes[number]
            if missing := [t for t in node.input_tensors if id(t) not in values]:
                pending.extend(missing[::-1])
                continue
            read, first = [values[id(t)] for t in node.input_tensors], len(self.result.calls)
            made = [Value(operation.name, tuple(y.shape[1:])) for y in node.outputs]
            with self.result.refusals.of(type(operation).__name__):
                made = self._visit(node, read, frozen)
            calls = self.result.calls[first:]
            if [call.layer for call in calls] != [operation] or _has_options(node):
                self.result.parts.append(Part(operation.name, node, read, calls, made))
            values.update(zip(map(id, node.outputs), made, strict=True))
        return [values[id(tensor)] for tensor in keras.tree.flatten(outputs)]

    def _visit(self, node: Any, inputs: list[Value], frozen: bool) -> list[Value]:
        layer, arguments = node.operation, node.arguments.args
        frozen = frozen or node.arguments.kwargs.get("training") is False
        if not isinstance(layer, keras.layers.Layer):
            is_owned = self.custom and type(layer).__name__ == "Einsum"  # as by an EinsumDense
            name = self.custom[-1] if is_owned else f"op_{len(self.result.calls)}"
            if not (layer := as_one_layer(node, name)):
                return self._spelled_out(node, inputs, name)
        elif isinstance(layer, keras.Model):
            return self.walk(*_graph_of(layer, arguments[0]), inputs, frozen)
        elif type(layer) is keras.layers.TimeDistributed and len(inputs) == 1:
            x = keras.Input(inputs[0].shape)
            return self.walk(x, spelled_out(layer.layer, x, layer.name), inputs, frozen)
        elif is_recurrent(layer):
            given = [keras.Input(value.shape) for value in inputs]
            made = as_projection_and_recurrence(layer, given, layer.name)
            return self.walk(given, made, inputs, frozen)
        elif type(layer) is keras.layers.MultiHeadAttention:
            given = [keras.Input(value.shape) for value in inputs]
            return self.walk(given, as_projections_and_attention(node, given), inputs, frozen)
        elif not _is_builtin(layer):
            inside = _graph_of(layer, arguments[0])
            self.custom.append(layer.name)
            outputs = self.walk(*inside, inputs, frozen)
            self.custom.pop()
            return outputs
        elif is_compound(node):
            return self._spelled_out(node, inputs, layer.name)
        elif len(keras.tree.flatten(arguments[:1])) not in (0, len(inputs)):
            raise refusal(layer.name, "it takes a mask or a second argument; leave that out")
        if len(node.outputs) != 1:
            raise refusal(layer.name, "it has several outputs; use layers that have one")
        if layer not in self.names:
            name = layer.name
            while name in self.taken:
                name += "_"
            self.names[layer] = name
            self.taken.add(name)
        name = self.names[layer]
        self.uses[name] += 1
        suffix = f"#{self.uses[name]}" if self.uses[name] > 1 else ""
        output = Value(name + suffix, _output_shape(node, layer, inputs))
        trains = node.arguments.kwargs.get("training") is True
        self.result.calls.append(LayerCall(layer, name, inputs, output, frozen, trains))
        return [output]

    def _spelled_out(self, node: Any, inputs: list[Value], name: str) -> list[Value]:
        owner = self.custom[-1] if self.custom else node.operation.name
        shapes = [value.shape for value in inputs]
        return self.walk(*as_layers(node, shapes, name, owner), inputs, frozen=False)


def _output_shape(node: Any, layer: keras.layers.Layer, inputs: list[Value]) -> tuple[int, ...]:
    if all(None not in tensor.shape[1:] for tensor in node.input_tensors):
        return tuple(node.outputs[0].shape[1:])
    given = [keras.KerasTensor((None, *value.shape)) for value in inputs]
    try:
        return tuple(layer.compute_output_spec(one_or_all(given)).shape[1:])
    except ValueError as error:
        cause = f"it cannot take {[value.shape for value in inputs]} ({first_line(error)})"
        raise refusal(layer.name, f"{cause}; give data of another size") from error


def _has_options(node: Any) -> bool:
    given = node.arguments.kwargs.items()
    return len(node.arguments.args) > 1 or any(
        each is not None
        for name, value in given
        if name != "training"
        for each in keras.tree.flatten(value)
    )


def _is_builtin(layer: keras.layers.Layer) -> bool:
    if isinstance(layer, keras.layers.EinsumDense):  # which is walked like a custom layer
        return False
    module = type(layer).__module__
    return isinstance(layer, RangeKeeper) or module.startswith(("keras.", "wp_keras."))
