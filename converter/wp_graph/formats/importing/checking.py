"""Holds each op's translation against what the format's own runtime computes on the file itself.

Each op starts from that runtime's inputs. So rounding does not build up, and the op at fault is
known.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wp_common.layouts import with_channels_last
from wp_graph.executor import Arrays, fed, run_operator, walk
from wp_graph.formats.importing.foreign import ForeignModel
from wp_graph.formats.importing.importer import Importer, op_refusal
from wp_graph.formats.importing.transposes import LazyTranspose, Value
from wp_graph.graph import Graph, Operator, Shape, Tensor
from wp_graph.meanings import task_of

_FLOAT_SHARE = 1e-3  # of the largest value
_STEPS = 3.0  # of a quantized tensor; LiteRT's own kernels differ by one or two
_APPROXIMATE_SHARE = 0.1  # of the root mean square


class Translated(NamedTuple):
    place: str  # of the op, as an error names it
    tensor: Tensor
    value: Value
    is_approximate: bool  # the file rounds on the way, where the translation does not


def probes(original: ForeignModel, shapes: Sequence[Shape]) -> Arrays:
    """Two samples: a faint one, and one that spans the input's range where the file gives that."""
    rng, limits, found = np.random.default_rng(0), Importer(), []
    for tensor, shape in zip(original.inputs, shapes, strict=True):
        limits.place = f"Input {tensor.name[:120]!r}"
        limits.require_size(shape)
        limits.spend("values", math.prod(shape))
        low, high = original.range_of_input(tensor)
        if not np.isfinite(high - low):
            low, high = -8.0, 8.0
        x = np.stack([share * rng.uniform(low, high, shape) for share in (0.25, 1)])
        found.append(tensor.real(tensor.codes(x.astype(np.float32))))
    return found


def require_like_original(
    graph: Graph,
    runtime: str,
    results: Sequence[Translated],
    x: Arrays,
    theirs: Mapping[Tensor, np.ndarray],
) -> None:
    """`theirs` are the file's tensors for the inputs `x`."""
    wanted = defaultdict[Tensor, list[Translated]](list)
    for result in results:
        if (shape := theirs[result.tensor].shape[1:]) != (value := result.value).shape:
            raise _differs(result, f"it gives {value.shape}, and {runtime} gives {shape}")
        wanted[(value.stored if isinstance(value, LazyTranspose) else value).tensor].append(result)

    def checked(tensor: Tensor, ours: np.ndarray) -> np.ndarray:
        """Several ops share a tensor if they only read it in other ways."""
        for number, result in enumerate(wanted[tensor]):
            real = result.tensor.real(theirs[result.tensor])
            if isinstance(result.value, LazyTranspose):
                real = np.stack([*map(result.value.as_stored, real)])
            real = real.reshape(ours.shape)
            _compare(result, runtime, real, np.clip(ours, *result.tensor.limits))
            ours = ours if number else real
        return ours

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        return checked(op.output, run_operator(op, operands))

    given = fed(graph, with_channels_last(x, task_of(graph).channels_first.inputs))
    walk(graph, {tensor: checked(tensor, each) for tensor, each in given.items()}, step)


def _compare(result: Translated, runtime: str, theirs: np.ndarray, ours: np.ndarray) -> None:
    if not np.isfinite(theirs).all():
        cause = f"it gives NaN or infinity in {runtime}"
        raise op_refusal(result.place, cause, "get the file again")
    errors, sizes = np.abs(theirs.astype(float) - ours), np.abs(theirs.astype(float))
    step = result.tensor.scale if result.tensor.is_quantized else 0.0
    if result.is_approximate:
        error, size = (np.sqrt(np.mean(np.square(each))) for each in (errors, sizes))
        allowed = _APPROXIMATE_SHARE * size
    else:
        error, size = errors.max(), sizes.max()
        allowed = _FLOAT_SHARE * size
    if not error <= allowed + _STEPS * step + 1e-5:
        raise _differs(result, f"its outputs differ from {runtime}'s by {error:.3g}, of {size:.3g}")


def _differs(result: Translated, how: str) -> Exception:
    remedy = "use another layer there, from docs/reference/supported.md"
    return op_refusal(result.place, f"once imported {how}", remedy)
