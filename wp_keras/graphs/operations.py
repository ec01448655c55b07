"""Spells out `keras.ops` calls, and layers that are no single op, in layers that are.

They go through the importer of files, so all formats take the same things, in the same way.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from wp_common.errors import as_unhandled
from wp_graph.builder import float_tensor
from wp_graph.formats.importing import arithmetic, filters, moves, named, products, transposes
from wp_graph.formats.importing.importer import SEE_DOCS, Importer, View, around
from wp_graph.formats.importing.scores import warn_of_scores
from wp_graph.formats.importing.transposes import Value
from wp_graph.graph import Graph, Shape, image_shape
from wp_keras.graphs.activations import ACTIVATIONS
from wp_keras.graphs.exporting import called, one_or_all

SCALING_LAYERS = (layers.BatchNormalization, layers.Normalization, layers.Rescaling)
_COMPOUND_LAYERS = ("RepeatVector", "Maximum", "Minimum", "CenterCrop", "Resizing")
_MERGES = {"Add": "ADD", "Subtract": "SUB", "Multiply": "MUL", "Divide": "DIV"}
_MERGES |= {"TrueDivide": "DIV", "Maximum": "MAXIMUM", "Minimum": "MINIMUM"}
_REDUCING = ("Mean", "Sum", "Max", "Amax", "Min", "Amin", "Var", "Std")
_IN_SOME_FORMS = (
    *(*_REDUCING, "Softmax", "LogSoftmax", "UnitNormalization", "Normalize", "Norm"),
    *("Repeat", "DepthToSpace", "SpaceToDepth", "CenterCrop", "Resize", "Resizing"),
)
_USUAL = {"alpha": 1, "negative_slope": 0.2, "axis": -1, "max_value": None, "threshold": 0}


def as_one_layer(node: Any, name: str) -> keras.layers.Layer | None:
    """For the commonest operators. Saved models know their tensors by these layers."""
    operation, arguments = node.operation, node.arguments.args
    kind = type(operation).__name__
    constants = [a for a in keras.tree.flatten(arguments) if not isinstance(a, keras.KerasTensor)]
    if any(len(tensor.shape) not in (2, 3, 4) for tensor in node.input_tensors):
        return None
    if not constants:
        if kind in ("Add", "Subtract", "Multiply"):
            return getattr(layers, kind)(name=name)
        if kind == "Concatenate":
            return layers.Concatenate(operation.axis, name=name)
        if kind == "Cast" and "float" in keras.backend.standardize_dtype(operation.dtype):
            return layers.Identity(name=name)
        is_usual = all(getattr(operation, key, usual) == usual for key, usual in _USUAL.items())
        for activation in (*ACTIVATIONS, "relu", "relu6", "silu", "hard_sigmoid"):
            if is_usual and activation.replace("_", "") == kind.lower():
                return layers.Activation(activation, name=name)
    elif kind in _MERGES and len(node.input_tensors) == 1:
        first = not isinstance(arguments[0], keras.KerasTensor)
        constant = np.asarray(arguments[0 if first else 1], np.float64)
        if constant.shape not in ((), (1,), node.input_tensors[0].shape[-1:]):
            return None
        if kind == "Add":
            return layers.Rescaling(1.0, constant.tolist(), name=name)
        if kind == "Subtract":
            sign = -1.0 if first else 1.0
            return layers.Rescaling(sign, (-sign * constant).tolist(), name=name)
        if kind == "Multiply":
            return layers.Rescaling(constant.tolist(), name=name)
        if kind in ("Divide", "TrueDivide") and not first:
            return layers.Rescaling((1 / constant).tolist(), name=name)
    return None


def is_compound(node: Any) -> bool:
    """Whether this call of a built-in layer takes several ops."""
    layer, rank = node.operation, len(node.input_tensors[0].shape)
    if isinstance(layer, SCALING_LAYERS):
        return any(term.ndim and term.size != term.shape[-1] for term in affine_terms(layer, rank))
    if isinstance(layer, layers.Softmax | layers.UnitNormalization):
        return np.ravel(layer.axis).tolist() not in ([-1], [rank - 1])
    has_constants = len(keras.tree.flatten(node.arguments.args[:1])) > len(node.input_tensors)
    return has_constants or type(layer).__name__ in _COMPOUND_LAYERS


def affine_terms(layer: Any, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the offset of one of the `SCALING_LAYERS`, which broadcast over its input."""
    if isinstance(layer, layers.Rescaling):
        return np.asarray(layer.scale, float), np.asarray(layer.offset, float)
    if isinstance(layer, layers.Normalization):
        deviation = np.maximum(np.sqrt(np.asarray(layer.variance, float)), 1e-7)
        mean = np.asarray(layer.mean, float)
        return (deviation, mean) if layer.invert else (1 / deviation, -mean / deviation)
    scale = 1 / np.sqrt(layer.moving_variance.numpy().astype(float) + layer.epsilon)
    scale *= layer.gamma.numpy() if layer.scale else 1
    offset = (layer.beta.numpy() if layer.center else 0) - layer.moving_mean.numpy() * scale
    shape = (-1, *[1] * (rank - 1 - layer.axis % rank))
    return scale.reshape(shape), offset.reshape(shape)


def as_layers(node: Any, shapes: Sequence[Shape], name: str, owner: str) -> tuple[Any, Any]:
    """Symbolic inputs of those shapes, and what the node makes of them.

    The last of the new layers is called `name`, and an error names the layer `owner`.
    """
    b = Importer()
    b.place = f"Layer '{owner}'"
    inputs = [float_tensor("", shape) for shape in shapes]
    views = {}
    for given, x in zip(node.input_tensors, inputs, strict=True):
        held = b.tensor(View(x, x.shape), image_shape(x.shape)) if len(x.shape) > 4 else x
        views[id(given)] = View(held, x.shape[: len(given.shape)])
    arguments, options = node.arguments.fill_in(views)
    with as_unhandled(b.place, SEE_DOCS), np.errstate(all="ignore"):
        made = _translated(b, node, *arguments, fill=options.get("constant_values"))
    outputs = []
    for y in made if isinstance(made, list) else [made]:
        if y.shape[:1] != (1,):
            raise b.refuse("it takes the batch off the first axis")
        outputs.append(b.tensor(transposes.plain(b, y), y.shape[1:] or (1,)))
    operators = Graph(inputs, b.operators, outputs).used_operators()
    for number, op in enumerate(operators[::-1]):
        op.layer = f"{name}_{number}" if number else name
    symbols = {x: keras.Input(x.shape[1:]) for x in inputs}
    return [*symbols.values()], called(operators, symbols, outputs)


def _operands(*given: Any) -> list[Any]:
    """A merging layer takes a list, and an operator several arguments."""
    listed = given[0] if len(given) == 1 and isinstance(given[0], list | tuple) else given
    return [x if isinstance(x, View) else np.asarray(x, np.float32) for x in listed]


def _translated(b: Importer, node: Any, x: Any, *more: Any, fill: Any) -> Any:
    op, kind = node.operation, type(node.operation).__name__
    if kind == "ReLU":
        if op.threshold or (op.negative_slope and op.max_value is not None):
            raise b.refuse("a ReLU may have a ceiling or a slope, but not both, and no threshold")
        if op.negative_slope:
            return arithmetic.leaky_relu(b, x, op.negative_slope)
        return arithmetic.clamped(b, x, 0, np.inf if op.max_value is None else op.max_value)
    if kind != "GetItem" and (y := named.by_name(b, kind, vars(op), *_operands(x, *more))):
        return y
    if kind in _MERGES:
        return arithmetic.combined(b, _MERGES[kind], *_operands(x, *more))
    if kind in _REDUCING and getattr(op, "initial", None) is None:
        return filters.reduction(b, x, kind, _axes(op.axis, x), op.keepdims)
    if isinstance(op, SCALING_LAYERS):
        return arithmetic.affine(b, x, *affine_terms(op, len(x.shape)))
    match kind:
        case "Norm" if op.ord in (None, 1, 2) and np.size(op.axis) == 1:
            return filters.reduction(b, x, f"L{op.ord or 2}", _axes(op.axis, x), op.keepdims)
        case "Clip":
            above = arithmetic.combined(b, "MAXIMUM", *_operands(x, op.x_min))
            return arithmetic.combined(b, "MINIMUM", above, *_operands(op.x_max))
        case "Softmax" | "LogSoftmax" if np.size(op.axis) == 1:
            name = "SOFTMAX" if kind == "Softmax" else "LOG_SOFTMAX"
            return arithmetic.normalized(b, x, name, axis=np.ravel(op.axis).item())
        case "UnitNormalization" | "Normalize" if np.size(op.axis) == 1:
            if getattr(op, "order", 2) != 2:
                raise b.refuse("its norm is not the Euclidean one")
            return arithmetic.normalized(b, x, "L2_NORMALIZATION", axis=np.ravel(op.axis).item())
        case "Matmul" | "Dot" if len(more) == 1:
            return products.product(b, *_operands(x, *more))
        case "Einsum":
            return products.einsum(b, op.subscripts, *_operands(x, *more))
        case "Concatenate":
            return arithmetic.concatenated(b, _operands(x), op.axis)
        case "Stack":
            return arithmetic.stacked(b, _operands(x), op.axis)
        case "Pad" if op.mode == "constant":
            return arithmetic.filled(b, x, _amounts(op, x), float(fill or 0))
        case "StopGradient" | "Copy" | "ConvertToTensor":
            return x
    return _moved(b, node, x, *more)


def _moved(b: Importer, node: Any, x: Any, *more: Any) -> Value | list[Value]:
    op, kind = node.operation, type(node.operation).__name__
    match kind:
        case "Reshape":
            return x.reshaped(_like(x).reshape(_of_one_sample(node, op.newshape)).shape)
        case "ExpandDims":
            return x.reshaped(np.expand_dims(_like(x), op.axis).shape)
        case "Squeeze":
            return x.reshaped((1, *_like(x).squeeze(op.axis).shape[op.axis is not None :]))
        case "Transpose":
            return transposes.transposed(b, x, [b.axis(a, len(x.shape)) for a in op.axes])
        case "Swapaxes" | "Moveaxis":
            marked = np.empty(range(len(x.shape)))  # each axis is as long as its number
            axes = (op.axis1, op.axis2) if kind == "Swapaxes" else (op.source, op.destination)
            return transposes.transposed(b, x, getattr(np, kind.lower())(marked, *axes).shape)
        case "GetItem":
            [key] = more  # a saved model holds a tuple as a list
            return moves.part_of(b, x, key if isinstance(key, list | tuple) else [key])
        case "Take":
            return moves.gathered(b, x, np.asarray(more[0]), op.axis)
        case "Split":
            axis, cuts = b.axis(op.axis, len(x.shape)), op.indices_or_sections
            return moves.split(b, x, axis, [*map(len, np.split(np.arange(x.shape[axis]), cuts))])
        case "Unstack":
            return moves.unstacked(b, x, op.axis)
        case "Flip":
            return moves.flipped(b, x, _axes(op.axis, x))
        case "Pad":
            return moves.continued(b, x, _amounts(op, x), op.mode)
        case "Tile":
            return moves.broadcast(b, x, np.tile(_like(x), op.repeats).shape)
        case "BroadcastTo":
            return moves.broadcast(b, x, _of_one_sample(node, op.shape))
        case "RepeatVector":
            return moves.broadcast(b, x, (1, op.n, x.shape[1]))
        case "Repeat" if np.size(op.repeats) == 1:
            outer, _, inner = around(x.shape, *[b.axis(op.axis, len(x.shape)) + 1] * 2)
            copies = (outer, np.ravel(op.repeats).item(), inner)
            y = moves.broadcast(b, x.reshaped((outer, 1, inner)), copies)
            return transposes.reshaped(y, _like(x).repeat(op.repeats, op.axis).shape)
        case "DepthToSpace" | "SpaceToDepth" if op.data_format == "channels_last":
            return moves.shuffled_pixels(b, x, op.block_size, kind == "DepthToSpace")
        case "CenterCrop" if op.height <= x.shape[1] and op.width <= x.shape[2]:
            spare = x.shape[1] - op.height, x.shape[2] - op.width
            return moves.cropped(b, x, [(0, 0), *((n // 2, n - n // 2) for n in spare), (0, 0)])
        case "Resize" | "Resizing" if op.interpolation in ("nearest", "bilinear"):
            name = "RESIZE_BILINEAR" if op.interpolation == "bilinear" else moves.NEAREST
            return moves.resized(b, x, name, op.size if kind == "Resize" else (op.height, op.width))
        case "Argmax":
            raise b.refuse("an argmax is supported only as the last op of a functional model")
    what = f"this {kind}" if isinstance(op, layers.Layer) else f"keras.ops' {kind}"
    settings = " with these settings" if kind in _IN_SOME_FORMS else ""
    raise b.refuse(f"{what} is not supported{settings}")


def with_scores_for_classes(model: Any) -> Any:
    """As `wp_graph.formats.importing.scores` does for a file."""

    def scores_behind(y: Any) -> Any:
        operation, number, _ = y._keras_history
        kind, node = type(operation).__name__, operation._inbound_nodes[number]
        if kind in ("Cast", "Reshape", "Squeeze", "ExpandDims", "Identity"):
            return scores_behind(node.input_tensors[0])
        return node.input_tensors[0] if kind == "Argmax" else None

    outputs = keras.tree.flatten(getattr(model, "_outputs_struct", ()))
    if not (found := {id(y): x for y in outputs if (x := scores_behind(y)) is not None}):
        return model
    for y in (y for y in outputs if id(y) in found):
        warn_of_scores(y._keras_history.operation.name)
    kept = {id(x): x for x in (found.get(id(y), y) for y in outputs)}
    return keras.Model(model._inputs_struct, one_or_all([*kept.values()]), name=model.name)


def _like(x: View) -> np.ndarray:
    return np.broadcast_to(False, x.shape)


def _axes(given: Any, x: View) -> list[int]:
    return [*range(len(x.shape))] if given is None else np.ravel(given).tolist()


def _amounts(pad: Any, x: View) -> moves.Amounts:
    return np.broadcast_to(pad.pad_width, (len(x.shape), 2)).tolist()


def _of_one_sample(node: Any, shape: Sequence[Any]) -> Shape:
    """The model may have been built for a batch of fixed size."""
    return (1, *shape[1:]) if shape[0] == node.input_tensors[0].shape[0] else tuple(shape)
