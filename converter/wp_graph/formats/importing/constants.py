"""Ops on constants alone, as in the chains that work out a shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wp_graph.formats.importing.importer import Importer
from wp_graph.formats.importing.moves import new_shape, slices

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
    "FLOOR_DIV": np.floor_divide,
    "FLOOR_MOD": np.mod,
    "MAXIMUM": np.maximum,
    "MINIMUM": np.minimum,
    "NEG": np.negative,
    "SQRT": np.sqrt,
    "RSQRT": lambda x: 1 / np.sqrt(x),
}
FOLDED = (
    *_ELEMENTWISE,
    *("SHAPE", "GATHER", "REDUCE_PROD", "FILL", "BROADCAST_ARGS", "UNPACK"),
)


def fold(b: Importer, *inputs: np.ndarray) -> list[np.ndarray]:
    kind, options, x = b.op.kind, b.op.options, inputs[0]
    if kind == "UNPACK":
        return list(np.moveaxis(x, options["Axis"], 0)[: len(b.op.outputs)])
    result = np.asarray(_folded(b, kind, options, *inputs))
    b.spend("weights", result.size)
    output = b.op.output
    return [result.astype(np.float32 if output.is_quantized else output.dtype)]


def _folded(b: Importer, kind: str, options: dict[str, Any], *inputs: np.ndarray) -> Any:
    x = inputs[0]
    if kind in _ELEMENTWISE and not options.get("FusedActivationFunction"):
        b.require_size(np.broadcast_shapes(*(each.shape for each in inputs)))
        return _ELEMENTWISE[kind](*inputs[:2][: 1 if kind in ("NEG", "SQRT", "RSQRT") else 2])
    match kind:
        case "CAST" | "DEQUANTIZE" | "QUANTIZE":
            return x
        case "RESHAPE" | "EXPAND_DIMS" | "SQUEEZE":
            return x.reshape(new_shape(b, x.shape, *inputs[1:]))
        case "SLICE" | "STRIDED_SLICE":
            return x[slices(b, x.shape, *inputs[1:])]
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
