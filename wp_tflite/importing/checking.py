"""Holds each op's translation against what LiteRT computes on the file itself.

Each op starts from LiteRT's inputs. So rounding does not build up, and the op at fault is known.
"""

from typing import Any, NamedTuple

import numpy as np

from wp_graph.executor import Arrays, fed, run_operator, walk
from wp_graph.graph import Graph, Operator, Tensor
from wp_tflite.importing.importer import View, op_refusal
from wp_tflite.litert import run_in_litert
from wp_tflite.original import Original

_FLOAT_SHARE = 1e-3  # of the largest value
_STEPS = 3.0  # of a quantized tensor; LiteRT's own kernels differ by one or two
_APPROXIMATE_SHARE = 0.1  # of the root mean square


class Translated(NamedTuple):
    op: Operator
    number: int
    tensor: Tensor
    value: View
    is_approximate: bool  # the file rounds on the way, where the translation does not


def require_like_litert(graph: Graph, original: Original, results: list[Translated]) -> None:
    rng = np.random.default_rng(0)
    x = [
        tensor.real(tensor.codes(_probes(rng, original, tensor, ours.sample_shape)))
        for tensor, ours in zip(original.inputs, graph.inputs, strict=True)
    ]
    theirs = run_in_litert(original, x, [result.tensor for result in results] or None)
    wanted: dict[Tensor, tuple[Translated, np.ndarray]] = {}
    for result, codes in zip(results, theirs, strict=False):
        if codes.shape[1:] != result.value.shape:
            raise _differs(result, f"it gives {result.value.shape}, not {codes.shape[1:]}")
        wanted.setdefault(result.value.tensor, (result, codes))

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        ours = run_operator(op, operands)
        if op.output not in wanted:
            return ours
        result, codes = wanted[op.output]
        real = result.tensor.real(codes).reshape(ours.shape)
        _compare(result, real, np.clip(ours, *result.tensor.limits))
        return real

    walk(graph, fed(graph, x), step)


def _probes(rng: np.random.Generator, original: Original, tensor: Tensor, shape: Any) -> np.ndarray:
    """Two samples: a faint one, and one that spans the input's range where the file gives that."""
    low, high = original.range_of_input(tensor)
    if not np.isfinite(high - low):
        low, high = -8.0, 8.0
    return np.stack([share * rng.uniform(low, high, shape) for share in (0.25, 1)]).astype("f4")


def _compare(result: Translated, theirs: np.ndarray, ours: np.ndarray) -> None:
    if not np.isfinite(theirs).all():
        raise op_refusal(*result[:2], "it gives NaN or infinity in LiteRT", "get the file again")
    errors, sizes = np.abs(theirs.astype(float) - ours), np.abs(theirs.astype(float))
    step = result.tensor.scale if result.tensor.is_quantized else 0.0
    if result.is_approximate:
        error, size = (np.sqrt(np.mean(np.square(each))) for each in (errors, sizes))
        allowed = _APPROXIMATE_SHARE * size
    else:
        error, size = errors.max(), sizes.max()
        allowed = _FLOAT_SHARE * size
    if not error <= allowed + _STEPS * step + 1e-5:
        raise _differs(result, f"its outputs differ by {error:.3g}, of {size:.3g}")


def _differs(result: Translated, how: str) -> Exception:
    remedy = "give the model that the file was made from"
    return op_refusal(result.op, result.number, f"once imported {how}", remedy)
