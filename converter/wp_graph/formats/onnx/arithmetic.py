"""Nodes that work value by value, or along one axis."""

import math
from functools import partial, reduce
from typing import Any

import numpy as np

from wp_graph.formats.importing import arithmetic, turns
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.turns import Value
from wp_graph.formats.onnx.node import Node, translates
from wp_graph.graph import Operator, Range, Tensor
from wp_graph.operators import KINDS

_CURVES = {"Relu": "RELU", "Sigmoid": "LOGISTIC", "Tanh": "TANH", "HardSwish": "HARD_SWISH"}
_CURVES |= {"Gelu": "GELU", "Neg": "NEG"}
_MERGES = {"Add": "ADD", "Sum": "ADD", "Mean": "ADD", "Sub": "SUB", "Mul": "MUL", "Div": "DIV"}
_MERGES |= {"Max": "MAXIMUM", "Min": "MINIMUM"}
_NORMALIZING = {"Softmax": "SOFTMAX", "LogSoftmax": "LOG_SOFTMAX"}
_REDUCING = {"ReduceMean": "MEAN", "ReduceSum": "SUM", "ReduceMax": "REDUCE_MAX"}
_NO_END = 1e38  # older opsets say so with the largest float


@translates(*_CURVES)
def curve(n: Node, x: Value) -> Value:
    return n.builtin(_CURVES[n.kind], x)


@translates("Abs")
def absolute(n: Node, x: Value) -> Value:
    return n.builtin("LEAKY_RELU", x, Alpha=-1.0)


@translates("LeakyRelu")
def leaky_relu(n: Node, x: Value) -> Value:
    return n.builtin("LEAKY_RELU", x, Alpha=n.option("alpha", 0.01))


@translates("PRelu")
def prelu(n: Node, x: Value, slopes: np.ndarray) -> Value:
    return n.builtin("PRELU", x, slopes)


@translates("Elu")
def elu(n: Node, x: Value) -> Value:
    if n.option("alpha", 1.0) != 1:
        raise n.refuse("its alpha is not 1")
    return n.builtin("ELU", x)


@translates("Swish")
def swish(n: Node, x: Value) -> Value:
    return n.builtin("MUL", x, n.builtin("LOGISTIC", n.affine(x, n.option("alpha", 1.0), 0)))


@translates("HardSigmoid")
def hard_sigmoid(n: Node, x: Value) -> Value:
    """As a ReLU6, which can be fused."""
    scale, offset = 6 * np.array([n.option("alpha", 0.2), n.option("beta", 0.5)], np.float32)
    return n.affine(n.builtin("RELU6", n.affine(x, scale, offset)), 1 / 6, 0)


@translates("Clip")
def clip(n: Node, x: Value, low: Any = None, high: Any = None) -> Value:
    ends = np.ravel(n.setting("min", low, -np.inf))[0], np.ravel(n.setting("max", high, np.inf))[0]
    low, high = (float(end) if abs(end) < _NO_END else math.copysign(np.inf, end) for end in ends)
    if not low < high:
        raise n.refuse("it leaves just one value")
    if (codes := n.op.output).is_quantized:  # as PyTorch writes a range of 7 bits
        low, high = np.clip(codes.real(np.array([low, high])), *codes.limits).tolist()
        if low <= 0 <= high:
            return turns.value_by_value(n.b, partial(_saturated, ends=(low, high)), x)
    return turns.value_by_value(n.b, partial(arithmetic.clamped, low=low, high=high), x)


def _saturated(b: Importer, x: View, ends: Range) -> View:
    return View(b.clip(x.tensor, ends), x.shape)


@translates(*_MERGES, any_inputs=True)
def merge(n: Node, *inputs: Any) -> Value:
    if len(inputs) > 2:  # each pair needs a computed one
        inputs = tuple(sorted(inputs, key=lambda x: isinstance(x, np.ndarray)))
    y = reduce(partial(n.builtin, _MERGES[n.kind]), inputs)
    return n.affine(y, 1 / len(inputs), 0) if n.kind == "Mean" else y


@translates("Pow")
def power(n: Node, x: Value, exponent: np.ndarray) -> Value:
    if not (exponent == 2).all():
        raise n.refuse("its exponent is not 2")
    return turns.reshaped(n.builtin("SQUARE", x), n.shape)


@translates("BatchNormalization")
def batch_norm(n: Node, x: Value, *weights: np.ndarray) -> Value:
    if n.option("training_mode") or any(tensor.name for tensor in n.op.more_outputs):
        raise n.refuse("it is in training mode", "call model.eval() before exporting")
    after = (1,) * (len(x.shape) - 1 - weights[0].ndim)
    gain, bias, mean, variance = (w.astype(float).reshape(w.shape + after) for w in weights)
    scale = gain / np.sqrt(variance + n.option("epsilon", 1e-5))
    return n.affine(x, scale, bias - mean * scale)


@translates("Dropout")
def dropout(n: Node, x: Value, ratio: Any = None, is_training: Any = None) -> Value:
    if is_training and n.setting("ratio", ratio, 0.5):
        raise n.refuse("it is in training mode", "call model.eval() before exporting")
    return x


@translates(*_NORMALIZING)
def softmax(n: Node, x: Value) -> Value:
    step = partial(n.builtin, _NORMALIZING[n.kind], **{"Beta": 1.0} if n.kind == "Softmax" else {})
    if n.opset >= 13:
        return n.along(n.option("axis", -1), x, step)
    axis = n.b.axis(n.option("axis", 1), len(x.shape))  # and all after it, as one
    rows = turns.reshaped(x, (*x.shape[:axis], math.prod(x.shape[axis:])))
    return turns.reshaped(step(rows), x.shape)


@translates("LpNormalization")
def unit_length(n: Node, x: Value) -> Value:
    if n.option("p", 2) != 2:
        raise n.refuse("its norm is not the Euclidean one")
    return n.along(n.option("axis", -1), x, partial(n.builtin, "L2_NORMALIZATION"))


@translates(*_REDUCING)
def reduction(n: Node, x: Value, axes: Any = None) -> Value:
    if not (axes := n.setting("axes", axes)) and n.option("noop_with_empty_axes"):
        return x
    axes = axes or list(range(len(x.shape)))
    return n.builtin(_REDUCING[n.kind], x, axes, KeepDims=n.option("keepdims", 1))


@translates("GlobalAveragePool", "GlobalMaxPool")
def global_pooling(n: Node, x: Value) -> Value:
    kind = "REDUCE_MAX" if n.kind == "GlobalMaxPool" else "MEAN"
    return n.builtin(kind, x, range(2, len(x.shape)), KeepDims=True)


@translates("Cast", "CastLike")
def cast(n: Node, x: Value) -> Value:
    given, made = n.op.inputs[0], n.op.output
    if made.dtype != given.dtype and (made.dtype != "float32" or given.is_quantized):
        raise n.refuse("it does more than turn whole numbers into floats of 32 bits")
    return x


@translates("QuantizeLinear")
def quantize(n: Node, x: Value, *_: Any) -> Value:
    if not n.op.output.is_quantized:
        raise n.refuse("it has no single, constant scale, or gives other than 8 or 16 bits")
    return turns.value_by_value(n.b, partial(_rounded, tensor=n.op.output), x)


def _rounded(b: Importer, x: View, tensor: Tensor) -> View:
    """A quantizer drops a ReLU where the range starts at zero, so that is put back."""
    low, high = tensor.limits
    least, most = limits_of(b, x.tensor)
    maker = _maker(b, x.tensor)
    if low == 0 > least and maker and KINDS[maker.kind].takes_relu:
        x = arithmetic.clamped(b, x, 0, 6 if math.isclose(high, 6, rel_tol=1e-3) else np.inf)
    if not low - tensor.scale <= least <= most <= high + tensor.scale:
        x = arithmetic.saturated(b, tensor, x)
    return arithmetic.requantize(b, x)


def limits_of(b: Importer, x: Tensor) -> Range:
    """As far as the ops that made it prove them."""
    if not (op := _maker(b, x)):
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
    op = _maker(b, x)
    return (op and (op.output_limits or KINDS[op.kind].fixed_range)) or (-np.inf, np.inf)


def _maker(b: Importer, x: Tensor) -> Operator | None:
    return next((op for op in reversed(b.operators) if op.output is x), None)


@translates("DequantizeLinear")
def dequantize(n: Node, x: Value, scale: np.ndarray, zero: Any = None) -> Value:
    if scale.size != 1:
        raise n.refuse("it has several scales for a tensor that is computed")
    codes, zero = n.op.inputs[0], 0 if zero is None else zero.item()
    held_scale, held_zero = (codes.scale, codes.zero_point) if codes.is_quantized else (1, 0)
    return n.affine(x, scale.item() / held_scale, (held_zero - zero) * scale.item())
