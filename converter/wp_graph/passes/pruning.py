"""Removes the filters that cannot change a twin's output, and the weights that read them.

Weight decay leaves many such filters in a trained network. Nothing here looks at samples, and the
twin gives the same bytes afterwards for every input.
"""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from wp_graph.bounds import ANY, Bounds
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters, is_padded
from wp_graph.wp_conv.pool import Pooling

_WORTH_A_GATHER = 0.25  # of the channels; with fewer gone, putting them back costs what is saved


@dataclass
class _Family:
    """Tensors that hold the same channels, and the ops around them."""

    tensors: list[Tensor] = field(default_factory=list)
    makers: list[Operator] = field(default_factory=list)
    links: list[Operator] = field(default_factory=list)  # these work channel by channel
    readers: list[Operator] = field(default_factory=list)
    is_fixed: bool = False

    @property
    def channels(self) -> int:
        return self.makers[0].output.shape[-1]

    def can_shrink(self) -> bool:
        if self.is_fixed or not self.makers or self.channels == 1:
            return False
        widths = [op.output.shape[-1] for op in self.makers]
        widths += [
            x.shape[2 if op.is_mean else -1]
            for op in self.links
            for x in (*op.inputs, op.output)
            if KINDS[op.kind].channels(op) == "kept" and x.data is None
        ]
        depths = [op.inputs[1].shape[-1] for op in self.readers]
        depths += [x.shape[_channel_axis(x)] for x in self.tensors]
        return set(widths) == {self.channels} and not any(n % self.channels for n in depths)


def prune(twin: Graph) -> None:
    """Each removal may leave more with no effect, so this goes on until it finds none."""
    while True:
        bounds, families = bounds_of(twin), reversed(_families(twin))
        if not [each for each in families if each.can_shrink() and _shrink(twin, each, bounds)]:
            return


def bounds_of(twin: Graph) -> dict[Tensor, Bounds]:
    """Takes the whole of int8 at the inputs through the graph."""
    found = dict.fromkeys(twin.inputs, ANY)
    for op in twin.operators:
        kind = KINDS[op.kind]
        found[op.output] = kind.bounds(op, [found.get(x, ANY) for x in kind.operands(op)])
    return found


def _keeps_channels(op: Operator) -> bool:
    return KINDS[op.kind].channels(op) in ("kept", "ignored")


def _channel_axis(tensor: Tensor) -> int:
    """A mean has its channels side by side."""
    return -2 if tensor.shape[-1] == 1 and len(tensor.shape) > 1 else -1


def _families(graph: Graph) -> list[_Family]:
    parents: dict[Tensor, Tensor] = {}

    def root(tensor: Tensor) -> Tensor:
        while tensor in parents:
            tensor = parents[tensor]
        return tensor

    for op in filter(_keeps_channels, graph.operators):
        for x in (x for x in op.inputs if x.data is None):
            if root(x) is not root(op.output):
                parents[root(op.output)] = root(x)
    families: dict[Tensor, _Family] = defaultdict(_Family)
    for tensor in (x for x in graph.tensors() if x.data is None):
        families[root(tensor)].tensors.append(tensor)
    fixed = [*graph.inputs, *graph.outputs]
    for op in graph.operators:
        if _keeps_channels(op):
            families[root(op.output)].links.append(op)
        elif KINDS[op.kind].channels(op) == "mixed":
            families[root(op.inputs[0])].readers.append(op)
            families[root(op.output)].makers.append(op)
        else:
            fixed += [x for x in (*op.inputs, op.output) if x.data is None]
    for tensor in fixed:
        families[root(tensor)].is_fixed = True
    return list(families.values())


def _shrink(twin: Graph, family: _Family, bounds: dict[Tensor, Bounds]) -> bool:
    """Says whether any channel went."""
    count = family.channels
    seen = {op: bounds[op.inputs[0]].over(count) for op in family.readers}
    needed = np.zeros(count, bool)
    for op, each in seen.items():
        needed |= _needs(op, each)
    needed[0] |= not needed.any()
    kept, spare = _choose(needed, seen)
    if kept.all():
        return False
    for op, each in seen.items():
        if op.pooling and spare is not None:
            _put_back(twin, op, each, kept, _whole_groups(op.pooling, needed), spare)
        else:
            _drop_columns(op, each, kept)
    for op in (*family.makers, *family.links):
        if isinstance(KINDS[op.kind], Filters):
            _drop_filters(op, kept)
    for tensor in family.tensors:
        shape = list(tensor.shape)
        shape[_channel_axis(tensor)] = shape[_channel_axis(tensor)] // count * int(kept.sum())
        tensor.shape = tuple(shape)
    for op in (op for op in family.links if op.kind == "RESHAPE"):
        op.inputs[1] = Tensor.constant("", op.output.shape)
    return True


def _needs(op: Operator, bounds: Bounds) -> np.ndarray:
    is_read = op.filter_rows().reshape(-1, len(bounds.low)).any(axis=0)
    return is_read & ~_can_fold(op, bounds)


def _can_fold(op: Operator, bounds: Bounds) -> np.ndarray:
    """A constant can go into the bias, unless padding stands beside it with another value."""
    suits_padding = (bounds.low == op.inputs[0].zero_point) | (not is_padded(op))
    return (bounds.low == bounds.high) & suits_padding


def _whole_groups(pooling: Pooling, needed: np.ndarray) -> np.ndarray:
    size = pooling.pool.group_size
    groups = np.pad(needed, (0, -len(needed) % size)).reshape(-1, size)
    return groups.any(axis=1).repeat(size)[: len(needed)]


def _choose(needed: np.ndarray, seen: dict[Operator, Bounds]) -> tuple[np.ndarray, int | None]:
    """The channels that stay, and the one among them, if any, that stands for those put back.

    A pooled layer reads whole groups. Where few channels of those are needed, a GATHER spreads them
    out again, with a constant channel in the gaps.
    """
    pooled = [op for op in seen if op.pooling]
    if not pooled or not (pooling := pooled[0].pooling):
        return needed, None
    count, size = len(needed), pooling.pool.group_size
    depths = {op.inputs[1].shape[-1] for op in pooled}
    if depths != {count} and count % size:  # groups of a flattened map straddle its pixels
        return np.ones(count, bool), None
    whole, gaps = _whole_groups(pooling, needed), ~needed
    for op in pooled:
        gaps &= _can_fold(op, seen[op])
    if not gaps.any() or whole.sum() - needed.sum() - 1 < _WORTH_A_GATHER * whole.sum():
        return whole, None
    kept = needed.copy()
    kept[spare := int(gaps.argmax())] = True
    return kept, spare


def _fold(op: Operator, values: np.ndarray) -> None:
    """Adds to the bias what the filters give for these values of the channels."""
    sums = op.filter_rows().reshape(len(op.bias()), -1, len(values)).sum(axis=1, dtype=np.int64)
    op.inputs[2].data = (op.bias() + sums @ values).astype(np.int32)


def _drop_columns(op: Operator, bounds: Bounds, kept: np.ndarray) -> None:
    _fold(op, (bounds.low - op.inputs[0].zero_point) * ~kept)
    kernel = op.inputs[1]
    columns = np.resize(kept, kernel.shape[-1])
    _select(kernel, columns, len(kernel.shape) - 1)
    if held := op.pooling:
        indices = held.indices[..., columns[:: held.pool.group_size]]
        op.pooling = dataclasses.replace(held, indices=indices)


def _put_back(
    twin: Graph, op: Operator, bounds: Bounds, kept: np.ndarray, whole: np.ndarray, spare: int
) -> None:
    """Gives `op` a GATHER that makes its whole groups out of the channels that are kept."""
    x, gaps = op.inputs[0], whole & ~kept
    _fold(op, (bounds.low - bounds.low[spare]) * gaps)
    _drop_columns(op, bounds, whole)
    places = (np.cumsum(kept) - 1)[np.where(gaps, spare, np.arange(len(kept)))[whole]]
    starts = kept.sum() * np.arange(x.shape[-1] // len(kept))
    picks = Tensor.constant("", (starts[:, None] + places).reshape(-1))
    op.inputs[0] = dataclasses.replace(x, name="", shape=(*x.shape[:-1], picks.size))
    gather = Operator("GATHER", [x, picks], op.inputs[0], {"Axis": len(x.shape) - 1})
    twin.operators.insert(twin.operators.index(op), gather)


def _drop_filters(op: Operator, kept: np.ndarray) -> None:
    for tensor in op.inputs[1:]:
        _select(tensor, kept, tensor.channel_axis)
    op.removed_filters += int((~kept).sum())
    if held := op.pooling:
        indices = held.indices[kept.repeat(len(held.coefficients))]
        negated = np.asarray(held.negated)[kept]
        op.pooling = dataclasses.replace(held, indices=indices, negated=negated)


def _select(tensor: Tensor, kept: np.ndarray, axis: int) -> None:
    tensor.data = np.ascontiguousarray(tensor.values.compress(kept, axis))
    tensor.shape = tensor.data.shape
    if axis == tensor.channel_axis and len(tensor.scales) > 1:
        tensor.scales = tuple(np.array(tensor.scales)[kept].tolist())
        tensor.zero_points = (0,) * len(tensor.scales)
