"""The tensors that an output is put together from, such as a detector's boxes and its scores."""

from typing import Any, NamedTuple

import numpy as np

from wp_common.losses import Parts
from wp_common.units import MAX_UNITS, unit_blocks
from wp_graph.graph import Graph, Operator, Range, Tensor
from wp_graph.operators import KINDS

SCALINGS = ("RESCALE", "AFFINE")
_MOVES = ("RESHAPE", "TRANSPOSE", "CONCATENATION")
_SPAN = 6.0  # standard deviations


class OutputPart(NamedTuple):
    """Value i of the tensor, times factors[i] plus shifts[i], is value places[i] of the output."""

    tensor: Tensor
    places: np.ndarray
    factors: np.ndarray
    shifts: np.ndarray
    path: tuple[Operator, ...]  # from the output back to it


def scaling_of(op: Operator) -> tuple[Any, Any]:
    """The factor and the offset of one of the `SCALINGS`."""
    return (op.filter_scales(), op.bias()) if op.kind == "AFFINE" else (op.options["Factor"], 0)


def joining_step(graph: Graph, tensor: Tensor) -> Operator | None:
    """The op of a float graph that makes `tensor`, if it only moves or scales values."""
    op = graph.maker(tensor)
    is_linear = op and op.relu is None and not op.clip
    return op if op and is_linear and op.kind in (*SCALINGS, *_MOVES) else None


def parts_of(graph: Graph, output: Tensor) -> list[OutputPart]:
    """In the order of the inputs of each concatenation."""

    def behind(tensor: Tensor, terms: np.ndarray, path: tuple[Operator, ...]) -> list[OutputPart]:
        if not (op := joining_step(graph, tensor)):
            places, factors, shifts = terms.reshape(3, -1)
            return [OutputPart(tensor, places.astype(int), factors, shifts, path)]
        sources = _before(op, terms.reshape(3, *tensor.shape))
        pairs = zip(KINDS[op.kind].operands(op), sources, strict=True)
        return [part for x, own in pairs for part in behind(x, own, (*path, op))]

    size = output.size
    return behind(output, np.array([np.arange(size), np.ones(size), np.zeros(size)]), ())


def _before(op: Operator, terms: np.ndarray) -> list[np.ndarray]:
    """The places, factors and shifts of each operand, from those of the op's output."""
    places, factors, shifts = terms
    rank = len(op.output.shape)
    match op.kind:
        case "RESCALE" | "AFFINE":
            scale, offset = scaling_of(op)
            return [np.array([places, factors * scale, shifts + factors * offset])]
        case "TRANSPOSE":
            return [terms.transpose(0, *np.argsort(op.inputs[1].values % rank) + 1)]
        case "CONCATENATION":
            axis = op.options["Axis"] % rank
            return np.split(terms, np.cumsum([x.shape[axis] for x in op.inputs[:-1]]), axis + 1)
    return [terms]


def last_steps(graph: Graph) -> list[Operator]:
    """The ops whose values are those of an output, but for their order and their units."""
    parts = [part for output in graph.outputs for part in parts_of(graph, output)]
    steps = (op for part in parts for op in (*part.path, graph.maker(part.tensor)))
    return [*dict.fromkeys(filter(None, steps))]


def channel_blocks(spans: np.ndarray) -> list[np.ndarray]:
    """`unit_blocks`, from the widths of the channels' ranges."""
    return unit_blocks(spans / _SPAN)


def block_ranges(ranges: tuple[Range, ...]) -> tuple[Range, ...]:
    """Each channel gets the range of its whole block, if there are blocks of other units."""
    ends = np.reshape(ranges, (-1, 2))
    if len(ends) <= MAX_UNITS or len(blocks := channel_blocks(ends[:, 1] - ends[:, 0])) == 1:
        return ranges
    for block in blocks:
        ends[block] = ends[block].min(), ends[block].max()
    return tuple((low, high) for low, high in ends.tolist())


def measured_parts(graph: Graph) -> list[Parts]:
    """For each output of a float graph, the parts that `variance_lost` takes."""
    return [_measured(graph, output) for output in graph.outputs]


def _measured(graph: Graph, output: Tensor) -> Parts:
    """Probabilities in the same units are one channel, so that a rare class raises no alarm."""
    found: list[np.ndarray] = []
    probabilities: dict[float, list[np.ndarray]] = {}  # their places, by their factor
    for part in parts_of(graph, output):
        maker, channels = graph.maker(part.tensor), part.tensor.shape[-1]
        factors = np.unique(sizes := np.abs(part.factors).astype(np.float32))
        if maker and KINDS[maker.kind].head in ("sigmoid", "softmax") and len(factors) <= MAX_UNITS:
            for factor in factors.tolist():
                probabilities.setdefault(factor, []).append(part.places[sizes == factor])
            continue
        is_in_order = np.array_equal(part.places, np.arange(output.size))
        if is_in_order and channels > MAX_UNITS and len(output.shape) > 2:
            channels = output.shape[-1]  # the reshape tells what the layer's values are
        found.append(part.places.reshape(-1, channels))
    return found + [np.concatenate(places)[:, None] for places in probabilities.values()]
