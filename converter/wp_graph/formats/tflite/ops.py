"""The builtin ops of another converter's file. Each reads its options, and calls the importer."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wp_graph.fixed_point import FUSED_RANGES, NO_ACTIVATION
from wp_graph.formats.importing import arithmetic, filters, moves, products, transposes
from wp_graph.formats.importing.importer import View
from wp_graph.formats.importing.transposes import Value, computed, plain
from wp_graph.formats.importing.walking import Node, Translations
from wp_graph.formats.tflite.constants import RESHAPES, new_shape, slices
from wp_graph.graph import Shape
from wp_graph.operators import KINDS
from wp_graph.operators.normalizing import Normalizing
from wp_graph.window import SAME

OPS = Translations()
FUSED_TANH = 4
_KEEP_SIGNS = ("ADD", "MUL", "MAX_POOL_2D", "AVERAGE_POOL_2D")


def _activated(n: Node, x: Value) -> Value:
    """After the op's fused activation, and the ReLU that its output's range may stand for."""
    fused = n.option("FusedActivationFunction", NO_ACTIVATION)
    if fused == FUSED_TANH:
        return arithmetic.activation(n.b, x, "TANH")
    low, high = FUSED_RANGES[fused]
    least, most = n.op.output.limits
    stays_positive = n.kind in _KEEP_SIGNS and all(t.limits[0] == 0 for t in n.op.inputs)
    if n.op.output.is_quantized and least == 0 and not stays_positive:
        low = 0
    if low == 0 and math.isclose(most, 6, rel_tol=1e-3):
        high = 6
    return arithmetic.clamped(n.b, x, low, high)


OPS.by_name(*arithmetic.CLAMPS, "LEAKY_RELU", "PRELU", "ELU", "GELU", "HARD_SWISH", "LOGISTIC")
OPS.by_name("TANH", "NEG", "ABS", "SIGN", "SQUARE", "SQRT", "RSQRT", "POW", "EXP", "LOG")
OPS.by_name("SIN", "COS", "SQUARED_DIFFERENCE", "QUANTIZE")
OPS.by_name("GREATER", "GREATER_EQUAL", "LESS", "LESS_EQUAL", "SELECT", "SELECT_V2")


@OPS.of(*(kind for kind in KINDS if isinstance(KINDS[kind], Normalizing)))
def normalized(n: Node, x: Value) -> Value:
    y = arithmetic.normalized(n.b, x, n.kind, n.option("Beta", 1.0))
    return _activated(n, y) if n.option("FusedActivationFunction") else y


@OPS.of("DEQUANTIZE", "CAST")
def cast(n: Node, x: Value) -> Value:
    if not n.op.output.is_float or (n.kind == "CAST" and n.op.inputs[0].is_quantized):
        raise n.refuse("it does more than turn numbers into floats")
    return x


@OPS.of("ADD", "ADD_N", "SUB", "MUL", "DIV", "MAXIMUM", "MINIMUM", any_inputs=True)
def combined(n: Node, *inputs: Any) -> Value:
    if n.kind in ("MAXIMUM", "MINIMUM"):
        return arithmetic.combined(n.b, n.kind, *inputs)
    if not n.op.output.is_float and not n.op.output.is_quantized:
        raise n.refuse("it computes in whole numbers")
    return _activated(n, arithmetic.combined(n.b, n.kind.removesuffix("_N"), *inputs))


@dataclass(frozen=True)
class Batched:
    """After a SPACE_TO_BATCH_ND, with which the converter writes a dilated convolution."""

    shape: Shape
    source: View  # as [1, height, width, channels]
    block: Shape
    padding: np.ndarray
    conv: tuple[Node, np.ndarray, Any] | None = None  # with its weights and its bias

    def reshaped(self, shape: Shape) -> "Batched":
        if [n for n in shape if n > 1] != [n for n in self.shape if n > 1]:
            raise ValueError("a batch of blocks is reshaped")
        return replace(self, shape=tuple(shape))


def _window(n: Node) -> dict[str, Any]:
    strides = n.option("StrideH"), n.option("StrideW")
    return {"same": n.op.options["Padding"] == SAME, "strides": strides}


def _after_weights(n: Node, y: Value) -> Value:
    # With int8 weights and a float input, LiteRT rounds that input as it goes.
    x = n.op.inputs[2 if n.kind == "TRANSPOSE_CONV" else 0]
    n.b.is_approximate |= n.op.inputs[1].is_quantized and not x.is_quantized
    return _activated(n, y)


@OPS.of("CONV_2D", "DEPTHWISE_CONV_2D", any_inputs=True)
def convolution(n: Node, x: Any, kernel: Any, bias: Any = None, block: Shape = ()) -> Any:
    dilations = block or (n.option("DilationHFactor"), n.option("DilationWFactor"))
    _, height, width, _ = n.b.constant(kernel).shape
    if not isinstance(x, Batched):
        given = computed(n.b, x), n.kind, kernel, bias
        y = filters.convolution(n.b, *given, dilations=dilations, **_window(n))
        return _after_weights(n, y)
    if x.conv or dilations != (1, 1) or _window(n) != {"same": False, "strides": (1, 1)}:
        raise n.refuse("it reads a SPACE_TO_BATCH_ND, and is no dilated convolution")
    channels = kernel.shape[0 if n.kind == "CONV_2D" else 3]
    shape = (x.shape[0], x.shape[1] - height + 1, x.shape[2] - width + 1, channels)
    return replace(x, shape=shape, conv=(n, kernel, bias))


@OPS.of("SPACE_TO_BATCH_ND")
def space_to_batch(n: Node, x: Value, block: Any, padding: Any) -> Batched:
    sizes, amounts = n.b.whole_numbers(block), np.array(n.b.whole_numbers(padding))
    if x.shape[0] != 1 or len(x.shape) != len(sizes) + 2 or len(sizes) > 2 or min(sizes) < 1:
        raise n.refuse("it is not the start of a dilated convolution")
    sides = (np.array(x.shape[1:-1]) + amounts.sum(axis=1)) // sizes
    n.b.require_size(shape := (math.prod(sizes), *sides.tolist(), x.shape[-1]))
    lead = 2 - len(sizes)
    source = plain(n.b, x).reshaped((1,) * lead + x.shape)
    return Batched(shape, source, (1,) * lead + (*sizes,), np.pad(amounts, ((lead, 0), (0, 0))))


@OPS.of("BATCH_TO_SPACE_ND", any_inputs=True)
def batch_to_space(n: Node, x: Any, block: Any, crops: Any) -> View:
    lead = 2 - len(n.b.whole_numbers(block))
    if not isinstance(x, Batched) or not x.conv or (1,) * lead + (*block.tolist(),) != x.block:
        raise n.refuse("it is not the end of a dilated convolution")
    cuts = np.pad(n.b.whole_numbers(crops), ((lead, 0), (0, 0)))
    amounts = np.pad(x.padding - cuts, ((1, 1), (0, 0)))
    image = moves.cropped(n.b, x.source, np.maximum(-amounts, 0).tolist())
    image = moves.padded(n.b, image, np.maximum(amounts, 0).tolist())
    y = convolution(x.conv[0], image, *x.conv[1:], x.block)
    return y.reshaped(y.shape[lead:])


@OPS.of("TRANSPOSE_CONV", any_inputs=True)
def transposed_convolution(n: Node, shape: Any, kernel: Any, x: Any, bias: Any = None) -> Value:
    x, kernel = computed(n.b, x), n.b.constant(kernel)
    y = filters.transposed_convolution(n.b, x, kernel, bias, **_window(n))
    if n.b.whole_numbers(shape)[1:] != list(y.shape[1:]):
        raise n.refuse("it has output padding")
    return _after_weights(n, y)


@OPS.of("FULLY_CONNECTED", any_inputs=True)
def dense(n: Node, x: Any, kernel: Any, bias: Any = None) -> Value:
    if n.option("WeightsFormat"):
        raise n.refuse("its weights are shuffled")
    if not n.option("KeepNumDims"):
        rows = np.broadcast_to(0, x.shape).reshape(-1, kernel.shape[-1]).shape
        x = x.reshape(rows) if isinstance(x, np.ndarray) else transposes.reshaped(x, rows)
    if isinstance(kernel, np.ndarray):
        return _after_weights(n, filters.dense(n.b, x, kernel, bias))
    y = products.product(n.b, x, products.swapped(n.b, kernel))
    return _activated(n, y if bias is None else arithmetic.combined(n.b, "ADD", y, bias))


@OPS.of("BATCH_MATMUL", any_inputs=True)
def product(n: Node, x: Any, y: Any) -> Value:
    x = products.swapped(n.b, x) if n.option("AdjX") else x
    y = products.swapped(n.b, y) if n.option("AdjY") else y
    return _after_weights(n, products.product(n.b, x, y))


@OPS.of("MAX_POOL_2D", "AVERAGE_POOL_2D")
def pooling(n: Node, x: Value) -> Value:
    size = n.op.options["FilterHeight"], n.op.options["FilterWidth"]
    return _activated(n, filters.pooling(n.b, x, n.kind, size, **_window(n)))


@OPS.of("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN")
def reduction(n: Node, x: Value, axes: np.ndarray) -> Value:
    named = n.b.whole_numbers(axes.ravel())
    return filters.reduction(n.b, x, n.kind, named, n.op.options["KeepDims"])


@OPS.of(*RESHAPES, any_inputs=True)
def reshape(n: Node, x: Any, argument: Any = None) -> Value:
    x = x if isinstance(x, Batched) else computed(n.b, x)
    return transposes.reshaped(x, new_shape(n, x.shape, argument))


@OPS.of("PAD", "PADV2")
def pad(n: Node, x: Value, amounts: np.ndarray, value: Any = None) -> Value:
    return arithmetic.filled(
        n.b, x, n.b.whole_numbers(amounts), 0 if value is None else value.item()
    )


@OPS.of("MIRROR_PAD")
def mirror(n: Node, x: Value, amounts: np.ndarray) -> Value:
    mode = "symmetric" if n.option("Mode") else "reflect"
    return moves.continued(n.b, x, n.b.whole_numbers(amounts), mode)


@OPS.of("GATHER")
def gather(n: Node, x: Value, places: np.ndarray) -> Value:
    if n.option("BatchDims"):
        raise n.refuse("it picks other places for each row")
    return moves.gathered(n.b, x, places, n.option("Axis"))


@OPS.of("DEPTH_TO_SPACE", "SPACE_TO_DEPTH")
def pixel_shuffle(n: Node, x: Value) -> Value:
    return moves.shuffled_pixels(n.b, x, n.option("BlockSize"), n.kind == "DEPTH_TO_SPACE")


@OPS.of("SLICE", "STRIDED_SLICE")
def slice_(n: Node, x: Value, *arguments: np.ndarray) -> Value:
    return moves.part_of(n.b, x, slices(n, x.shape, *arguments))


@OPS.of("SPLIT", "SPLIT_V", any_inputs=True)
def split(n: Node, *inputs: Any) -> list[Value]:
    x, *given, named = inputs[::-1] if n.kind == "SPLIT" else inputs
    axis = n.b.axis(np.ravel(n.b.whole_numbers(named))[0], len(computed(n.b, x).shape))
    length, count = x.shape[axis], len(n.op.outputs)
    sizes = n.b.whole_numbers(*given) if given else [length // count] * count
    return moves.split(n.b, x, axis, [length - sum(sizes) - 1 if s < 0 else s for s in sizes])


@OPS.of("UNPACK")
def unpack(n: Node, x: Value) -> list[Value]:
    return moves.unstacked(n.b, x, n.op.options["Axis"])


@OPS.of("CONCATENATION", "PACK", any_inputs=True)
def concatenate(n: Node, *inputs: Any) -> Value:
    join = arithmetic.stacked if n.kind == "PACK" else arithmetic.concatenated
    return join(n.b, inputs, n.op.options["Axis"])


@OPS.of("TRANSPOSE")
def transpose(n: Node, x: Value, order: np.ndarray) -> Value:
    axes = [n.b.axis(axis, len(x.shape)) for axis in n.b.whole_numbers(order)]
    return transposes.transposed(n.b, x, axes)


@OPS.of("REVERSE_V2")
def reverse(n: Node, x: Value, axes: np.ndarray) -> Value:
    return moves.flipped(n.b, x, n.b.whole_numbers(axes.ravel()))


@OPS.of("TILE", "BROADCAST_TO")
def tile(n: Node, x: Value, argument: np.ndarray) -> Value:
    sizes = n.b.whole_numbers(argument)
    return moves.broadcast(n.b, x, (argument * x.shape).tolist() if n.kind == "TILE" else sizes)


@OPS.of("RESIZE_NEAREST_NEIGHBOR", "RESIZE_BILINEAR")
def resize(n: Node, x: Value, size: np.ndarray) -> View:
    y = moves.resized(n.b, plain(n.b, x), n.kind, n.b.whole_numbers(size))
    is_centred = n.kind != "RESIZE_BILINEAR" or n.option("HalfPixelCenters")
    if y.shape != x.shape and (n.option("AlignCorners") or not is_centred):
        raise n.refuse("it does not place its pixels as Keras's UpSampling2D does")
    return y
