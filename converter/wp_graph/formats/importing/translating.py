"""Goes through the ops in order, and hands each to its translation."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.data.loading import sizes_in
from wp_common.errors import as_corrupt_file
from wp_common.layouts import shape_with_channels_first, shape_with_channels_last
from wp_graph.executor import Arrays
from wp_graph.formats.importing import arithmetic, constants, filters, moves, recurrent, turns
from wp_graph.formats.importing.checking import probes, require_like_original
from wp_graph.formats.importing.importer import Importer
from wp_graph.formats.importing.walking import (
    Walk,
    require_known,
    with_fewest_transposes,
    without_marks,
)
from wp_graph.formats.tflite.interpreting import run_tensors
from wp_graph.formats.tflite.litert import unless_litert_runs
from wp_graph.formats.tflite.original import ForeignModel
from wp_graph.graph import RAW_TYPES, Graph, Operator, Shape, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation
from wp_graph.operators.filters import Filters
from wp_graph.operators.normalizing import Normalizing
from wp_graph.passes.clipping import with_free_clips, with_needed_clips
from wp_graph.passes.folding import fold
from wp_graph.passes.last_step import with_last_steps_only

_RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
_PICKING = (
    "MAX_POOL_2D",
    "AVERAGE_POOL_2D",
    "REDUCE_MAX",
    "QUANTIZE",
    "REVERSE_V2",
)  # within the input's range
# These look at their operands themselves. For all others the first must be a plain tensor.
_ANY_OPERANDS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("ADD", "ADD_N", "SUB", "MUL", "DIV"): arithmetic.binary,
    ("MAXIMUM", "MINIMUM"): arithmetic.bound,
    ("CONCATENATION", "PACK"): moves.concatenate,
    ("SPLIT", "SPLIT_V", "UNPACK"): moves.split,
    ("TRANSPOSE_CONV",): filters.transposed_convolution,
    ("BATCH_TO_SPACE_ND",): filters.batch_to_space,
    ("WHILE",): recurrent.loop,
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
    (recurrent.FUSED_LSTM,): recurrent.fused_lstm,
    ("REVERSE_V2",): recurrent.reverse,
}
TRANSLATIONS = {kind: function for kinds, function in _FAMILIES.items() for kind in kinds}
# A transpose can wait until after these. All others get their operands in the file's order.
_VALUE_BY_VALUE = (
    *(arithmetic.binary, arithmetic.bound, arithmetic.curve, arithmetic.clamp, arithmetic.prelu),
    *(arithmetic.leaky_relu, arithmetic.negate, arithmetic.square, arithmetic.requantize),
    arithmetic.cast,
)
_IN_ANY_ORDER = (
    *(moves.concatenate, moves.split, moves.reshape, moves.pad, moves.slice_, moves.transpose),
    *(filters.dense, filters.reduction, arithmetic.normalized),
)


def import_foreign(original: ForeignModel, data: Any = None) -> Graph:
    """Sizes that the file's inputs leave free are taken from `data`."""
    return folded(translated(original, data))


def folded(graph: Graph, x: Sequence[np.ndarray] | None = None) -> Graph:
    """It clips where that matters to the samples `x`, or without them where that is free."""
    graph = fold(with_free_clips(graph) if x is None else with_needed_clips(graph, x))
    graph = with_last_steps_only(graph)
    return dataclasses.replace(graph, operators=[*map(_as_one_layer, graph.operators)])


@singledispatch
def translated(original: ForeignModel, data: Any = None, channels_last: bool = False) -> Graph:
    """With nothing folded yet, and a CLIP wherever the file may saturate.

    With `channels_last`, inputs and outputs get that order too, and the graph's task says which.
    """
    shapes = fixed_shapes(original, data)
    require_known(original, lambda op: op.kind in TRANSLATIONS or op.kind in constants.FOLDED)

    def walked(turned: Collection[int], turns_outputs: bool = False) -> tuple[Walk, Graph]:
        with as_corrupt_file(remedy="get it again"):
            return (walk := _TfliteWalk(original, shapes, set(turned))), walk.graph(turns_outputs)

    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        unless_litert_runs(original.content, "give the model that it was made from"),
        as_corrupt_file(remedy="get it again"),
    ):
        may_turn = channels_last and original.may_be_channels_first
        walk, graph = with_fewest_transposes(shapes, walked) if may_turn else walked(set())
        if walk.turned:  # only now, or a last transpose would pass for a channels-first input
            walk, graph = walked(walk.turned, turns_outputs=True)
        x, wanted = probes(original, shapes), [result.tensor for result in walk.results]
        theirs: Arrays = run_tensors(original, x, wanted or None)
        tensors = dict(zip(wanted, theirs, strict=False))
        require_like_original(graph, original.runtime, walk.results, x, tensors)
    return without_marks(graph)


def fixed_shapes(original: ForeignModel, data: Any) -> list[Shape]:
    for tensor in original.inputs:
        if tensor.dtype not in ("float32", *RAW_TYPES) and not tensor.is_quantized:
            raise WeightPoolError(
                f"Input {tensor.name!r} is {tensor.dtype}; give a model that takes floats of 32 "
                "bits, quantized numbers, or integers of 8 or 16 bits."
            )
    free = original.input_shapes()
    if data is None and (unsized := [name for name in free if None in free[name]]):
        raise WeightPoolError(
            f"Input {unsized[0]!r} has the shape {free[unsized[0]]}, but a microcontroller needs "
            "fixed sizes; give data to take them from."
        )
    return sizes_given(original, data)


def sizes_given(original: ForeignModel, data: Any) -> list[Shape]:
    """Of a sample of each input. The data settles those that the file leaves free."""
    free = original.input_shapes()
    is_folder = isinstance(data, str | os.PathLike) and os.path.isdir(data)
    if is_folder and all(shape[0] and shape[-1] is None for shape in free.values()):
        last = {name: shape_with_channels_last(shape) for name, shape in free.items()}
        return [*map(shape_with_channels_first, sizes_in(data, last).values())]
    return list(sizes_in(data, free).values())


def translate(b: Importer, *inputs: Any) -> Any:
    """The value of the builtin op in hand, or a list of values. Not all `inputs` are constant."""
    kind = b.op.kind
    if kind not in TRANSLATIONS:
        raise b.refuse("it is supported only on shapes and other constants")
    function = TRANSLATIONS[kind]
    is_batch = kind in (*_RESHAPES, *_CONVOLUTIONS) and isinstance(inputs[0], filters.Batched)
    if not is_batch and not any(kind in kinds for kinds in _ANY_OPERANDS):
        turns.computed(b, inputs[0])
    if function in _IN_ANY_ORDER or not any(isinstance(x, turns.LazyTranspose) for x in inputs):
        return function(b, *inputs)
    if function in _VALUE_BY_VALUE:
        return turns.value_by_value(b, function, *inputs)
    return function(b, *(turns.plain(b, x) for x in inputs))


class _TfliteWalk(Walk):
    def value(self, tensor: Tensor) -> Any:
        if tensor not in self.values:
            if tensor.data is None and (not tensor.shape or all(tensor.shape)):
                raise ValueError(f"nothing writes tensor {tensor.name!r}")
            data = np.zeros(0, tensor.dtype) if tensor.data is None else tensor.data
            self.importer.spend("weights", data.size)
            is_whole = tensor.dtype.startswith("int") and not tensor.is_quantized
            self.values[tensor] = np.asarray(data if is_whole else tensor.real(data))
            if not np.isfinite(self.values[tensor]).all():
                raise self.importer.refuse("its weights hold NaN or infinity", "get it again")
        return self.values[tensor]

    def visit(self, op: Operator) -> None:
        with as_corrupt_file(f"op {self.importer.number}, {op.kind}: ", "get it again"):
            for tensor, value in zip(op.outputs, self._made(op), strict=True):
                if tensor in self.values or tensor.data is not None or len(tensor.scales) > 1:
                    raise ValueError(f"tensor {tensor.name!r} cannot be written")
                if isinstance(value, turns.Value) and _may_saturate(op, tensor):
                    value = saturated(self.importer, tensor, value)
                if tensor.index < 0:  # it stands for a delay line, and LiteRT does not know it
                    self.values[tensor] = value
                else:
                    self.keep(tensor, value)

    def _made(self, op: Operator) -> list[Any]:
        count = recurrent.LSTM_OPERANDS if op.kind == recurrent.FUSED_LSTM else None
        inputs = list(map(self.value, op.inputs[:count]))
        if op.kind == "SHAPE":
            return [np.array(_shape_of(self.importer, inputs[0]), np.int32)]
        if all(isinstance(x, np.ndarray) for x in inputs):
            return list(map(np.asarray, constants.fold(self.importer, *inputs)))
        result = translate(self.importer, *inputs)
        return result if isinstance(result, list) else [result]


def _shape_of(b: Importer, x: Any) -> Shape:
    return x.shape if hasattr(x, "shape") else b.computed(x).shape


def saturated(b: Importer, tensor: Tensor, x: turns.Value) -> turns.Value:
    return turns.value_by_value(b, lambda _, view: arithmetic.saturated(b, tensor, view), x)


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
