"""A float graph as a Keras model, so that one from another importer can be trained and saved.

Each op becomes a layer of its name, and importing the model gives the same graph again.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.window import SAME
from wp_keras.attention import DotProductAttention, MatrixProduct
from wp_keras.clipping import Clip
from wp_keras.functions import Curve, Slice
from wp_keras.graphs.activations import ACTIVATIONS
from wp_keras.precision import in_float32
from wp_keras.recurrence import Delay, Recurrence, Reversal

_MERGES = {"ADD": layers.Add, "SUB": layers.Subtract, "MUL": layers.Multiply}
_OF_IMAGES = ("PAD", "MEAN", "REDUCE_MAX", "RESIZE_NEAREST_NEIGHBOR")
_NAMES = {kind: name for name, (kind, _) in ACTIVATIONS.items()}


@in_float32()
def to_keras(graph: Graph) -> keras.Model:
    symbols = {x: keras.Input(x.sample_shape, name=x.name) for x in graph.inputs}
    inputs = list(symbols.values())
    pairs = zip(called(graph.operators, symbols, graph.outputs), graph.output_names, strict=True)
    outputs = [layers.Identity(name=name)(y) for y, name in pairs]
    return keras.Model(one_or_all(inputs), one_or_all(outputs), name="imported")


def one_or_all(tensors: list[Any]) -> Any:
    """Keras takes one tensor bare, and several in a list."""
    return tensors if len(tensors) > 1 else tensors[0]


def called(operators: Sequence[Operator], symbols: dict[Tensor, Any], outputs: list[Tensor]) -> Any:
    """Calls a new layer for each op, and gives the symbolic outputs. `symbols` has the inputs."""
    for op in operators:
        layer, weights = _layer_for(op)
        given = [symbols[x] for x in op.sources]
        if len(op.source.shape) == 3 and ("Padding" in op.options or op.kind in _OF_IMAGES):
            image = layers.Reshape((1, *op.source.sample_shape), name=f"{op.layer}.image")(*given)
            y = layers.Reshape(op.output.sample_shape, name=f"{op.layer}.rows")(layer(image))
        else:
            y = layer(one_or_all(given))
        if weights:
            layer.set_weights(weights)
        if op.relu is not None and op.kind != "RELU":
            y = _relu(op, f"{op.layer}.relu")(y)
        if op.clip and op.kind != "CLIP":
            y = Clip(*op.clip, name=f"{op.layer}.clip")(y)
        symbols[op.output] = y
    return [symbols[y] for y in outputs]


def _relu(op: Operator, name: str) -> keras.layers.Layer:
    return layers.ReLU(None if op.relu == np.inf else op.relu, name=name)


def _layer_for(op: Operator) -> tuple[keras.layers.Layer, list[np.ndarray]]:
    """And its weights, which must have no scales left to fold in."""
    options: dict[str, Any] = {"name": op.layer}
    if "Padding" in op.options:
        options["padding"] = "same" if op.options["Padding"] == SAME else "valid"
        options["strides"] = op.options["StrideH"], op.options["StrideW"]
    if "DilationHFactor" in op.options:
        options["dilation_rate"] = op.options["DilationHFactor"], op.options["DilationWFactor"]
    if op.kind == "RECURRENT":
        keys = "Cell", "Sequences", "Stateful", "ShowsCell"
        settings = (op.options.get(key, False) for key in keys)
        return Recurrence(*settings, **options), [op.inputs[1].values.T, op.inputs[2].values]
    if op.kind == "NORMALIZATION":
        terms, options["epsilon"] = [t.values for t in op.inputs[1:]], op.options["Epsilon"]
        if groups := op.options["Groups"]:
            return layers.GroupNormalization(groups, **options), terms
        if op.options["Centred"]:
            return layers.LayerNormalization(**options), terms
        return layers.RMSNormalization(**options), terms[:1]
    if op.kind == "PRELU":
        slopes = op.inputs[1].values
        shared = [axis + 1 for axis, size in enumerate(slopes.shape) if size == 1]
        return layers.PReLU(shared_axes=shared, **options), [slopes]
    if op.kind not in ("CONV_2D", "DEPTHWISE_CONV_2D", "TRANSPOSE_CONV", "FULLY_CONNECTED"):
        return _unweighted(op, options), []
    kernel, channels = op.filter_bank().transpose(1, 2, 3, 0), op.source.shape[-1]
    *size, depth, filters = kernel.shape
    if op.kind == "DEPTHWISE_CONV_2D":
        options |= {"depth_multiplier": filters // channels, "depthwise_initializer": "zeros"}
        kernel = kernel.reshape(*size, channels, -1)
        return layers.DepthwiseConv2D(size, **options), [kernel, op.bias()]
    options["kernel_initializer"] = "zeros"  # a random one would take time
    if op.kind == "FULLY_CONNECTED":
        return layers.Dense(filters, **options), [kernel[0, 0], op.bias()]
    if op.kind == "TRANSPOSE_CONV":
        return layers.Conv2DTranspose(filters, size, **options), [kernel.swapaxes(2, 3), op.bias()]
    return layers.Conv2D(filters, size, groups=channels // depth, **options), [kernel, op.bias()]


def _unweighted(op: Operator, options: dict[str, Any]) -> keras.layers.Layer:
    x = op.source
    match op.kind:
        case "RELU":
            return _relu(op, op.layer)
        case "CLIP" if op.clip:
            return Clip(*op.clip, **options)
        case "LEAKY_RELU":
            return layers.LeakyReLU(op.options["Alpha"], **options)
        case "AFFINE":
            return layers.Rescaling(op.filter_scales().tolist(), op.bias().tolist(), **options)
        case "RESCALE":
            return layers.Rescaling(op.options["Factor"], **options)
        case "ATTENTION":
            return DotProductAttention(op.options["Heads"], op.options["Scale"], **options)
        case "MATMUL":
            return MatrixProduct(**options)
        case "L2_NORMALIZATION":
            return layers.UnitNormalization(**options)
        case "ADD" | "SUB" | "MUL":
            return _MERGES[op.kind](**options)
        case "CONCATENATION":
            return layers.Concatenate(op.options["Axis"], **options)
        case "RESHAPE":
            return layers.Reshape(op.output.sample_shape, **options)
        case "DELAY":
            return Delay(op.output.sample_shape, **options)
        case "REVERSE":
            return Reversal(**options)
        case "TRANSPOSE":
            return layers.Permute(op.inputs[1].values.tolist()[1:], **options)
        case "PAD":
            return layers.ZeroPadding2D([[0, 0], *op.inputs[1].values.tolist()][-3:-1], **options)
        case "STRIDED_SLICE":
            return Slice(np.transpose([t.values[1:] for t in op.inputs[1:]]).tolist(), **options)
        case "CURVE":
            return Curve(op.options["Formula"], **options)
        case "MAX_POOL_2D" | "AVERAGE_POOL_2D":
            pooling = layers.MaxPooling2D if op.kind == "MAX_POOL_2D" else layers.AveragePooling2D
            return pooling((op.options["FilterHeight"], op.options["FilterWidth"]), **options)
        case "MEAN":
            return layers.GlobalAveragePooling2D(keepdims=op.options["KeepDims"], **options)
        case "REDUCE_MAX":
            return layers.GlobalMaxPooling2D(keepdims=op.options["KeepDims"], **options)
        case "RESIZE_NEAREST_NEIGHBOR" | "RESIZE_BILINEAR":
            method = "bilinear" if op.kind == "RESIZE_BILINEAR" else "nearest"
            factors = (op.inputs[1].values // x.shape[-3:-1]).tolist()
            return layers.UpSampling2D(factors, interpolation=method, **options)
    return layers.Activation(_NAMES[op.kind], **options)
