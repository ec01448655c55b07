"""Goes through the ops in order, and hands each to its translation."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_keras.from_tflite import arithmetic, constants, filters, moves
from wp_keras.from_tflite.builder import Builder, Live
from wp_keras.from_tflite.checking import Result, require_like_litert
from wp_keras.precision import in_float32
from wp_tflite import Op, Original, Tensor
from wp_tflite.original import Shape
from wp_tflite.reading import as_damage

_RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
# These look at their operands themselves. For all others the first must be a plain tensor.
_ANY_OPERANDS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("ADD", "ADD_N", "SUB", "MUL", "DIV"): arithmetic.binary,
    ("MAXIMUM", "MINIMUM"): arithmetic.bound,
    ("CONCATENATION", "PACK"): moves.concatenate,
    ("SPLIT", "SPLIT_V", "UNPACK"): moves.split,
    ("TRANSPOSE_CONV",): filters.transposed_convolution,
    ("BATCH_TO_SPACE_ND",): filters.batch_to_space,
}
_FAMILIES: dict[tuple[str, ...], Callable[..., Any]] = {
    **_ANY_OPERANDS,
    _CONVOLUTIONS: filters.convolution,
    ("FULLY_CONNECTED", "BATCH_MATMUL"): filters.dense,
    ("MAX_POOL_2D", "AVERAGE_POOL_2D"): filters.pooling,
    ("MEAN", "SUM", "REDUCE_MAX"): filters.reduction,
    ("SPACE_TO_BATCH_ND",): filters.space_to_batch,
    tuple(arithmetic.CLAMPS): arithmetic.clamp,
    tuple(arithmetic.CURVES): arithmetic.curve,
    ("LEAKY_RELU",): arithmetic.leaky_relu,
    ("PRELU",): arithmetic.prelu,
    ("SOFTMAX",): arithmetic.softmax,
    ("L2_NORMALIZATION",): arithmetic.unit_length,
    ("NEG",): arithmetic.negate,
    ("SQUARE",): arithmetic.square,
    ("QUANTIZE",): arithmetic.requantize,
    ("DEQUANTIZE", "CAST"): arithmetic.cast,
    _RESHAPES: moves.reshape,
    ("PAD", "PADV2"): moves.pad,
    ("SLICE", "STRIDED_SLICE"): moves.slice_,
    ("TRANSPOSE",): moves.transpose,
    ("TILE", "BROADCAST_TO"): moves.tile,
    ("RESIZE_NEAREST_NEIGHBOR", "RESIZE_BILINEAR"): moves.resize,
}
TRANSLATIONS = {kind: function for kinds, function in _FAMILIES.items() for kind in kinds}


@in_float32()
def to_keras(original: Original, shapes: Sequence[Shape]) -> keras.Model:
    """`shapes` are those of a sample of each input."""
    unknown = [op for op in original.ops if op.kind not in {*TRANSLATIONS, *constants.FOLDED}]
    if unknown:
        others = sorted({op.kind for op in unknown} - {unknown[0].kind})[:8]
        also = f", and neither {'are' if others[1:] else 'is'} {', '.join(others)}" * bool(others)
        raise unknown[0].refusal(f"it is not supported{also}")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            graph = _Graph(original, shapes)
            with as_damage(remedy="get it again"):
                model = graph.finish()
                require_like_litert(model, original, graph.results)
    except tf.errors.OpError as error:
        raise WeightPoolError(
            f"Keras cannot run the rebuilt .tflite ({first_line(error)}); give the model that it "
            "was made from."
        ) from error
    return model


class _Graph:
    def __init__(self, original: Original, shapes: Sequence[Shape]) -> None:
        self._original, self._builder = original, Builder()
        self._values: dict[Tensor, Any] = {}
        self._inputs, self.results = [], list[Result]()
        for tensor, shape in zip(original.inputs, shapes, strict=True):
            self._builder.op = Op(0, "input", [], [tensor], {})
            self._builder.require_size(shape)
            self._builder.spend("values", int(np.prod(shape)))
            if tensor.dtype not in (np.float32, np.uint8) and not tensor.is_quantized:
                raise WeightPoolError(
                    f"Input {tensor.name!r} is {tensor.dtype}; give a model that takes floats, "
                    "quantized numbers or pixels."
                )
            self._inputs.append(keras.Input(shape, name=self._builder.name(tensor.name or "input")))
            self._values[tensor] = Live(self._inputs[-1], tensor.batch_of_one(shape))
        for op in original.ops:
            with as_damage(f"op {op.number}, {op.kind}: ", "get it again"):
                self._visit(op)

    def finish(self) -> keras.Model:
        b, outputs = self._builder, []
        for tensor in self._original.outputs:
            x = b.live(self._value(tensor))
            shape = x.shape[1:] if len(x.shape) > 1 and x.shape[0] == 1 else x.shape or (1,)
            outputs.append(b.call("Identity", b.view(x, shape), name=tensor.name or "output"))
        ends = [each if len(each) > 1 else each[0] for each in (self._inputs, outputs)]
        return keras.Model(*ends, name="from_tflite")

    def _value(self, tensor: Tensor | None) -> Any:
        if tensor and tensor not in self._values:
            if tensor.data is None and (not tensor.shape or all(tensor.shape)):
                raise ValueError(f"nothing writes tensor {tensor.name!r}")
            data = np.zeros(0, tensor.dtype) if tensor.data is None else tensor.data
            self._builder.spend("weights", data.size)
            is_whole = tensor.dtype.kind == "i" and not tensor.is_quantized
            self._values[tensor] = np.asarray(data if is_whole else tensor.real(data))
            if not np.isfinite(self._values[tensor]).all():
                raise self._builder.op.refusal("its weights hold NaN or infinity", "get it again")
        return tensor and self._values[tensor]

    def _visit(self, op: Op) -> None:
        b = self._builder
        b.op, b.is_approximate = op, False
        inputs = list(map(self._value, op.inputs))
        if op.kind == "SHAPE":
            made = [np.array(inputs[0].shape, np.int32)]
        elif all(isinstance(x, np.ndarray) for x in inputs):
            made = list(map(np.asarray, constants.fold(b, *inputs)))
        elif op.kind not in TRANSLATIONS:
            raise b.refuse("it is supported only on shapes and other constants")
        else:
            takes_batch = op.kind in (*_RESHAPES, *_CONVOLUTIONS)
            is_batch = takes_batch and isinstance(inputs[0], filters.Batched)
            if not is_batch and not any(op.kind in kinds for kinds in _ANY_OPERANDS):
                b.live(inputs[0])
            result = TRANSLATIONS[op.kind](b, *inputs)
            made = result if isinstance(result, list) else [result]
        for tensor, value in zip(op.outputs, made, strict=True):
            if tensor in self._values or tensor.data is not None or len(tensor.scales) > 1:
                raise ValueError(f"tensor {tensor.name!r} cannot be written")
            self._values[tensor] = value
            if isinstance(value, Live):
                b.require_size(value.shape)
                b.spend("values", value.size)  # LiteRT keeps each, even where we make no layer
                self.results.append(Result(op, tensor, value, b.is_approximate))
