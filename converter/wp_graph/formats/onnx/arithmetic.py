"""Nodes that work value by value, or along one axis."""

import math
from typing import Any

import numpy as np

from wp_graph.formats.importing import arithmetic, filters, transposes
from wp_graph.formats.importing.arithmetic import activation, affine, combined
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.transposes import Value, elementwise
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.onnx.moves import NODES
from wp_graph.formats.onnx.reading import OPSET
from wp_graph.graph import Range, Tensor
from wp_graph.operators import KINDS

_MERGES = {"Add": "ADD", "Sum": "ADD", "Mean": "ADD", "Sub": "SUB", "Mul": "MUL", "Div": "DIV"}
_MERGES |= {"Max": "MAXIMUM", "Min": "MINIMUM"}
_NORMALIZING = {"Softmax": "SOFTMAX", "LogSoftmax": "LOG_SOFTMAX"}
_NO_END = 1e38  # older opsets say so with the largest float


NODES.by_name("Relu", "LeakyRelu", "PRelu", "Elu", "Celu", "Selu", "Gelu", "Sigmoid", "Tanh")
NODES.by_name("Swish", "HardSwish", "Mish", "Softplus", "Softsign")
NODES.by_name("Neg", "Abs", "Sign", "Sqrt", "Reciprocal", "Pow", "Exp", "Log", "Erf")
NODES.by_name("Sin", "Cos", "Tan", "Atan", "Sinh", "Cosh", "Asinh")
NODES.by_name("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Where")


@NODES.of("HardSigmoid")
def hard_sigmoid(n: Node, x: Value) -> Value:
    """As a ReLU6, which can be fused."""
    scale, offset = 6 * np.array([n.option("alpha", 0.2), n.option("beta", 0.5)], np.float32)
    return affine(n.b, activation(n.b, affine(n.b, x, scale, offset), "RELU6"), 1 / 6, 0)


@NODES.of("Clip")
def clip(n: Node, x: Value, low: Any = None, high: Any = None) -> Value:
    ends = np.ravel(n.setting("min", low, -np.inf))[0], np.ravel(n.setting("max", high, np.inf))[0]
    low, high = (float(end) if abs(end) < _NO_END else math.copysign(np.inf, end) for end in ends)
    if not low < high:
        raise n.refuse("it leaves just one value")
    if (codes := n.op.output).is_quantized:  # as PyTorch writes a range of 7 bits
        low, high = np.clip(codes.real(np.array([low, high])), *codes.limits).tolist()
        if low <= 0 <= high:
            return _saturated(n.b, x, (low, high))
    return arithmetic.clamped(n.b, x, low, high)


@elementwise
def _saturated(b: Importer, x: View, ends: Range) -> View:
    return View(b.clip(x.tensor, ends), x.shape)


@NODES.of(*_MERGES, any_inputs=True)
def merge(n: Node, *inputs: Any) -> Value:
    y = combined(n.b, _MERGES[n.kind], *inputs)
    return affine(n.b, y, 1 / len(inputs), 0) if n.kind == "Mean" else y


@NODES.of("BatchNormalization")
def batch_norm(n: Node, x: Value, *weights: np.ndarray) -> Value:
    if n.option("training_mode") or any(tensor.name for tensor in n.op.more_outputs):
        raise n.refuse("it is in training mode", "call model.eval() before exporting")
    after = (1,) * (len(x.shape) - 1 - weights[0].ndim)
    gain, bias, mean, variance = (w.astype(float).reshape(w.shape + after) for w in weights)
    scale = gain / np.sqrt(variance + n.option("epsilon", 1e-5))
    return affine(n.b, x, scale, bias - mean * scale)


@NODES.of("Dropout")
def dropout(n: Node, x: Value, ratio: Any = None, is_training: Any = None) -> Value:
    if is_training and n.setting("ratio", ratio, 0.5):
        raise n.refuse("it is in training mode", "call model.eval() before exporting")
    return x


@NODES.of(*_NORMALIZING)
def softmax(n: Node, x: Value) -> Value:
    if n.op.options[OPSET] >= 13:
        return arithmetic.normalized(n.b, x, _NORMALIZING[n.kind], axis=n.option("axis", -1))
    axis = n.b.axis(n.option("axis", 1), len(x.shape))  # and all after it, as one
    rows = transposes.reshaped(x, (*x.shape[:axis], math.prod(x.shape[axis:])))
    return transposes.reshaped(arithmetic.normalized(n.b, rows, _NORMALIZING[n.kind]), x.shape)


@NODES.of("LpNormalization")
def unit_length(n: Node, x: Value) -> Value:
    if n.option("p", 2) != 2:
        raise n.refuse("its norm is not the Euclidean one")
    return arithmetic.normalized(n.b, x, "L2_NORMALIZATION", axis=n.option("axis", -1))


@NODES.of(*(f"Reduce{each}" for each in ("Mean", "Sum", "Max", "Min", "L1", "L2", "SumSquare")))
def reduction(n: Node, x: Value, axes: Any = None) -> Value:
    if not (axes := n.setting("axes", axes)) and n.option("noop_with_empty_axes"):
        return x
    axes = axes or list(range(len(x.shape)))
    return filters.reduction(n.b, x, n.kind, axes, n.option("keepdims", 1))


@NODES.of("GlobalAveragePool", "GlobalMaxPool")
def global_pooling(n: Node, x: Value) -> Value:
    kind = "REDUCE_MAX" if n.kind == "GlobalMaxPool" else "MEAN"
    return filters.reduction(n.b, x, kind, range(2, len(x.shape)), keeps_axes=True)


@NODES.of("Cast", "CastLike")
def cast(n: Node, x: Value) -> Value:
    given, made = n.op.inputs[0], n.op.output
    if made.dtype != given.dtype and (made.dtype != "float32" or given.is_quantized):
        raise n.refuse("it does more than turn whole numbers into floats of 32 bits")
    return x


@NODES.of("QuantizeLinear")
def quantize(n: Node, x: Value, *_: Any) -> Value:
    if not n.op.output.is_quantized:
        raise n.refuse("it has no single, constant scale, or gives other than 8 or 16 bits")
    return _rounded(n.b, x, n.op.output)


@elementwise
def _rounded(b: Importer, x: View, tensor: Tensor) -> View:
    """A quantizer drops a ReLU where the range starts at zero, so that is put back."""
    low, high = tensor.limits
    least, most = limits_of(b, x.tensor)
    maker = b.maker(x.tensor)
    if low == 0 > least and maker and KINDS[maker.kind].takes_relu:
        x = arithmetic.clamped(b, x, 0, 6 if math.isclose(high, 6, rel_tol=1e-3) else np.inf)
    if not low - tensor.scale <= least <= most <= high + tensor.scale:
        x = arithmetic.saturated(b, x, tensor)
    return activation(b, x, "QUANTIZE")


def limits_of(b: Importer, x: Tensor) -> Range:
    """As far as the ops that made it prove them."""
    if not (op := b.maker(x)):
        return -np.inf, np.inf
    kind = KINDS[op.kind]
    if op.kind == "CONCATENATION":
        return (0.0 if all(_own_limits(b, each)[0] >= 0 for each in op.inputs) else -np.inf), np.inf
    if kind.keeps_grid or op.kind in ("QUANTIZE", "CLIP", "MEAN"):
        least, most = limits_of(b, op.source)
        low, high = op.clip or (-np.inf, np.inf)
        return max(min(least, 0), low), min(max(most, 0), high)  # padding adds zeros
    return _own_limits(b, x)


def _own_limits(b: Importer, x: Tensor) -> Range:
    op = b.maker(x)
    return (op and (op.output_limits or KINDS[op.kind].fixed_range)) or (-np.inf, np.inf)


@NODES.of("DequantizeLinear")
def dequantize(n: Node, x: Value, scale: np.ndarray, zero: Any = None) -> Value:
    if scale.size != 1:
        raise n.refuse("it has several scales for a tensor that is computed")
    codes, zero = n.op.inputs[0], 0 if zero is None else zero.item()
    held_scale, held_zero = (codes.scale, codes.zero_point) if codes.is_quantized else (1, 0)
    return affine(n.b, x, scale.item() / held_scale, (held_zero - zero) * scale.item())
