"""Goes through the ops in order, and hands each to its translation."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.data import sizes_in
from wp_common.errors import as_damage
from wp_graph.builder import float_tensor
from wp_graph.graph import RAW_TYPES, Graph, Operator, Shape, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation
from wp_graph.operators.filters import Filters
from wp_graph.operators.normalizing import Normalizing
from wp_graph.passes.clipping import with_free_clips, with_needed_clips
from wp_graph.passes.folding import fold
from wp_tflite.importing import arithmetic, constants, filters, moves
from wp_tflite.importing.checking import Translated, require_like_litert
from wp_tflite.importing.importer import Importer, View, op_refusal
from wp_tflite.litert import unless_litert_runs
from wp_tflite.original import Original, batch_of_one

_RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
_PICKING = ("MAX_POOL_2D", "AVERAGE_POOL_2D", "REDUCE_MAX", "QUANTIZE")  # within the input's range
# These look at their operands themselves. For all others the first must be a plain tensor.
_ANY_OPERANDS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("ADD", "ADD_N", "SUB", "MUL", "DIV"): arithmetic.binary,
    ("MAXIMUM", "MINIMUM"): arithmetic.bound,
    ("CONCATENATION", "PACK"): moves.concatenate,
    ("SPLIT", "SPLIT_V", "UNPACK"): moves.split,
    ("TRANSPOSE_CONV",): filters.transposed_convolution,
    ("BATCH_TO_SPACE_ND",): filters.batch_to_space,
}
# Of two entries for one op, the later counts.
_FAMILIES: dict[tuple[str, ...], Callable[..., Any]] = {
    tuple(name for name in KINDS if isinstance(KINDS[name], Activation)): arithmetic.curve,
    tuple(name for name in KINDS if isinstance(KINDS[name], Normalizing)): arithmetic.normalized,
    **_ANY_OPERANDS,
    _CONVOLUTIONS: filters.convolution,
    ("FULLY_CONNECTED", "BATCH_MATMUL"): filters.dense,
    ("MAX_POOL_2D", "AVERAGE_POOL_2D"): filters.pooling,
    ("MEAN", "SUM", "REDUCE_MAX"): filters.reduction,
    ("SPACE_TO_BATCH_ND",): filters.space_to_batch,
    tuple(arithmetic.CLAMPS): arithmetic.clamp,
    ("LEAKY_RELU",): arithmetic.leaky_relu,
    ("PRELU",): arithmetic.prelu,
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


def import_original(original: Original, data: Any = None) -> Graph:
    """Sizes that the file's inputs leave free are taken from `data`."""
    return folded(translated(original, data))


def folded(graph: Graph, x: Sequence[np.ndarray] | None = None) -> Graph:
    """It clips where that matters to the samples `x`, or without them where that is free."""
    graph = fold(with_free_clips(graph) if x is None else with_needed_clips(graph, x))
    return dataclasses.replace(graph, operators=[*map(_as_one_layer, graph.operators)])


def translated(original: Original, data: Any = None) -> Graph:
    """With nothing folded yet, and a CLIP wherever the file may saturate."""
    free = original.input_shapes()
    if data is None and (unsized := [name for name in free if None in free[name]]):
        raise WeightPoolError(
            f"Input {unsized[0]!r} has the shape {free[unsized[0]]}, but a microcontroller needs "
            "fixed sizes; give data to take them from."
        )
    shapes, known = list(sizes_in(data, free).values()), {*TRANSLATIONS, *constants.FOLDED}
    if unknown := [op for op in original.operators if op.kind not in known]:
        others = sorted({op.kind for op in unknown} - {unknown[0].kind})[:8]
        also = f", and neither {'are' if others[1:] else 'is'} {', '.join(others)}" * bool(others)
        number = original.operators.index(unknown[0])
        raise op_refusal(unknown[0], number, f"it is not supported{also}", "see docs/supported.md")
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        unless_litert_runs(original.content, "give the model that it was made from"),
    ):
        translation = _Translation(original, shapes)
        with as_damage(remedy="get it again"):
            return translation.finish()


class _Translation:
    def __init__(self, original: Original, shapes: Sequence[Shape]) -> None:
        self._original, self._importer = original, Importer()
        self._values: dict[Tensor, Any] = {}
        self._inputs, self._results, b = list[Tensor](), list[Translated](), self._importer
        for tensor, shape in zip(original.inputs, shapes, strict=True):
            b.op = Operator("input", [], tensor)
            b.require_size(shape)
            b.spend("values", int(np.prod(shape)))
            if tensor.dtype not in ("float32", *RAW_TYPES) and not tensor.is_quantized:
                raise WeightPoolError(
                    f"Input {tensor.name!r} is {tensor.dtype}; give a model that takes floats, "
                    "quantized numbers, or integers of 8 or 16 bits."
                )
            self._inputs.append(float_tensor(b.unique(tensor.name or "input"), shape))
            given = View(self._inputs[-1], batch_of_one(tensor, shape))
            self._values[tensor] = arithmetic.saturated(b, tensor, given)
        for b.number, b.op in enumerate(original.operators):
            with as_damage(f"op {b.number}, {b.op.kind}: ", "get it again"):
                self._visit(b.op)

    def finish(self) -> Graph:
        b, outputs = self._importer, []
        for tensor in self._original.outputs:
            x = b.computed(self._value(tensor))
            shape = x.shape[1:] if len(x.shape) > 1 and x.shape[0] == 1 else x.shape or (1,)
            outputs.append(b.tensor(x, shape))
        require_like_litert(
            Graph(self._inputs, b.operators, outputs), self._original, self._results
        )
        same: dict[Tensor, Tensor] = {}  # the marks of rounding have done their work
        for op in b.operators:
            op.inputs = [same.get(x, x) for x in op.inputs]
            if op.kind == "QUANTIZE":
                same[op.output] = op.source
        names = [b.unique(tensor.name or "output") for tensor in self._original.outputs]
        outputs = [same.get(y, y) for y in outputs]
        return Graph(self._inputs, b.operators, outputs, output_names=tuple(names))

    def _value(self, tensor: Tensor) -> Any:
        if tensor not in self._values:
            if tensor.data is None and (not tensor.shape or all(tensor.shape)):
                raise ValueError(f"nothing writes tensor {tensor.name!r}")
            data = np.zeros(0, tensor.dtype) if tensor.data is None else tensor.data
            self._importer.spend("weights", data.size)
            is_whole = tensor.dtype.startswith("int") and not tensor.is_quantized
            self._values[tensor] = np.asarray(data if is_whole else tensor.real(data))
            if not np.isfinite(self._values[tensor]).all():
                raise self._importer.refuse("its weights hold NaN or infinity", "get it again")
        return self._values[tensor]

    def _visit(self, op: Operator) -> None:
        b = self._importer
        b.is_approximate = False
        inputs = list(map(self._value, op.inputs))
        made: list[View | np.ndarray]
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
                b.computed(inputs[0])
            result = TRANSLATIONS[op.kind](b, *inputs)
            made = result if isinstance(result, list) else [result]
        for tensor, value in zip(op.outputs, made, strict=True):
            if tensor in self._values or tensor.data is not None or len(tensor.scales) > 1:
                raise ValueError(f"tensor {tensor.name!r} cannot be written")
            if isinstance(value, View) and _may_saturate(op, tensor):
                value = arithmetic.saturated(b, tensor, value)
            self._values[tensor] = value
            if isinstance(value, View):
                b.require_size(value.shape)
                b.spend("values", value.size)  # LiteRT keeps each, even where we make no op
                self._results.append(Translated(op, b.number, tensor, value, b.is_approximate))


def _may_saturate(op: Operator, output: Tensor) -> bool:
    if op.kind in KINDS and KINDS[op.kind].fixed_range:
        return False
    only_picks = TRANSLATIONS[op.kind].__module__ == moves.__name__ or op.kind in _PICKING
    real = (x for x in op.inputs if x.is_quantized or x.is_float)
    return not only_picks or any(x.is_float or x.limits != output.limits for x in real)


def _as_one_layer(op: Operator) -> Operator:
    """With what was folded into it taken into its weights, as a Keras layer will hold them."""
    if op.kind == "AFFINE" or not isinstance(KINDS[op.kind], Filters):
        return op
    weights, scales = op.inputs[1], op.filter_scales()
    shape = [-1 if axis == weights.channel_axis else 1 for axis in range(len(weights.shape))]
    real = (weights.values * scales.reshape(shape)).astype(np.float32).astype(float)
    return op.with_filters(np.ones_like(scales), op.bias().astype(np.float32), real)
