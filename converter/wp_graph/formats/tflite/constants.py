"""Constants, shapes, and ops on those alone, as in the chains that work out a shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wp_graph.formats.importing.arithmetic import ON_CONSTANTS
from wp_graph.formats.importing.importer import Importer
from wp_graph.formats.importing.walking import Node
from wp_graph.graph import Shape, Tensor

RESHAPES = ("RESHAPE", "EXPAND_DIMS", "SQUEEZE")
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **ON_CONSTANTS,
    "FLOOR_DIV": np.floor_divide,
    "FLOOR_MOD": np.mod,
    "NEG": np.negative,
    "SQRT": np.sqrt,
    "RSQRT": lambda x: 1 / np.sqrt(x),
}
FOLDED = (
    *_ELEMENTWISE,
    *("SHAPE", "GATHER", "REDUCE_PROD", "FILL", "BROADCAST_ARGS", "UNPACK"),
)


def constant_of(b: Importer, tensor: Tensor) -> np.ndarray:
    """In real units, unless it holds whole numbers."""
    is_empty = tensor.data is None and not tensor.size
    data = np.zeros(0, tensor.dtype) if is_empty else tensor.values
    b.spend("weights", data.size)
    is_whole = tensor.dtype.startswith("int") and not tensor.is_quantized
    return np.asarray(data if is_whole else tensor.real(data))


def fold(n: Node, *inputs: np.ndarray) -> list[np.ndarray]:
    if n.kind == "UNPACK":
        parts = np.moveaxis(inputs[0], n.op.options["Axis"], 0)
        return [*map(np.asarray, parts[: len(n.op.outputs)])]
    result, output = np.asarray(_folded(n, *inputs)), n.op.output
    n.b.spend("weights", result.size)
    return [result.astype(np.float32 if output.is_quantized else output.dtype)]


def _folded(n: Node, x: np.ndarray, *others: np.ndarray) -> Any:
    b, kind, options = n.b, n.kind, n.op.options
    inputs = (x, *others)
    if kind in _ELEMENTWISE and not options.get("FusedActivationFunction"):
        b.require_size(np.broadcast_shapes(*(each.shape for each in inputs)))
        return _ELEMENTWISE[kind](*inputs[:2][: 1 if kind in ("NEG", "SQRT", "RSQRT") else 2])
    match kind:
        case "CAST" | "DEQUANTIZE" | "QUANTIZE":
            return x
        case "RESHAPE" | "EXPAND_DIMS" | "SQUEEZE":
            return x.reshape(new_shape(n, x.shape, *others))
        case "SLICE" | "STRIDED_SLICE":
            return x[slices(n, x.shape, *others)]
        case "TRANSPOSE":
            return x.transpose(b.whole_numbers(inputs[1]))
        case "PACK" | "CONCATENATION":
            b.require_size([max(sum(each.size for each in inputs), 1)])
            return (np.stack if kind == "PACK" else np.concatenate)(inputs, options["Axis"])
        case "GATHER" if not options["BatchDims"]:
            b.require_size([x.size * inputs[1].size])
            return np.take(x, b.whole_numbers(inputs[1]), options["Axis"])
        case "REDUCE_PROD":
            axes = tuple(np.ravel(b.whole_numbers(inputs[1])))
            return x.prod(axes, keepdims=options["KeepDims"])
        case "BROADCAST_ARGS":
            return np.broadcast_shapes(*map(b.whole_numbers, inputs))
        case "FILL" | "BROADCAST_TO":
            value, sizes = inputs[::-1] if kind == "FILL" else inputs
            b.require_size([math.prod(b.whole_numbers(sizes))])
            return np.broadcast_to(value, sizes.tolist())
    raise b.refuse("it is not supported on constants")


def new_shape(n: Node, shape: Shape, argument: Any = None) -> Shape:
    b, options = n.b, n.op.options
    if n.kind == "EXPAND_DIMS":
        axis = b.axis(np.ravel(b.whole_numbers(argument))[0], len(shape) + 1)
        return (*shape[:axis], 1, *shape[axis:])
    if n.kind == "SQUEEZE":
        axes = [b.axis(axis, len(shape)) for axis in options.get("SqueezeDims", ())]
        return tuple(size for i, size in enumerate(shape) if size > 1 or (axes and i not in axes))
    is_listed = argument is not None and b.constant(argument).ndim == 1
    sizes = b.whole_numbers(argument) if is_listed else options["NewShape"]
    return np.broadcast_to(0, shape).reshape(sizes).shape


def slices(n: Node, shape: Shape, *arguments: Any) -> tuple[Any, ...]:
    """What a SLICE or a STRIDED_SLICE takes of each axis."""
    lists, options = list(map(n.b.whole_numbers, arguments)), n.op.options
    if n.kind == "SLICE":
        return tuple(
            slice(at, None if size < 0 else at + size) for at, size in zip(*lists, strict=True)
        )
    if options["Offset"]:
        raise n.refuse("its ends are offsets")

    def taken(axis: int, begin: Any, end: Any, step: int) -> Any:
        if options["EllipsisMask"] >> axis & 1:
            return ...
        if options["NewAxisMask"] >> axis & 1:
            return None
        begin = None if options["BeginMask"] >> axis & 1 else begin
        if options["ShrinkAxisMask"] >> axis & 1:
            return begin or 0
        return slice(begin, None if options["EndMask"] >> axis & 1 else end, step)

    return tuple(taken(axis, *each) for axis, each in enumerate(zip(*lists, strict=True)))
