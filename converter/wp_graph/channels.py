"""Which tensors of a graph, in float or in int8, hold the same channels, and how to drop some."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters

Channels = Mapping[str, Sequence[int]]  # by layer, the filters that stay, unless all do


@dataclass(eq=False)
class Family:
    """Tensors that hold the same channels, and the ops around them."""

    tensors: list[Tensor] = field(default_factory=list)
    makers: list[Operator] = field(default_factory=list)
    links: list[Operator] = field(default_factory=list)  # these work channel by channel
    readers: list[Operator] = field(default_factory=list)
    is_fixed: bool = False

    @property
    def channels(self) -> int:
        return self.makers[0].output.shape[-1]

    @property
    def operators(self) -> list[Operator]:
        return [*self.makers, *self.links, *self.readers]

    def can_shrink(self) -> bool:
        if self.is_fixed or not self.makers or self.channels == 1:
            return False
        widths = [op.output.shape[-1] for op in self.makers]
        widths += [
            x.shape[_channel_axis(x)]
            for op in self.links
            for x in (*op.sources, op.output)
            if KINDS[op.kind].channels(op) == "kept"
        ]
        depths = [op.inputs[1].shape[-1] for op in self.readers]
        depths += [x.shape[_channel_axis(x)] for x in self.tensors]
        return set(widths) == {self.channels} and not any(n % self.channels for n in depths)

    def drop_channels(self, kept: np.ndarray) -> None:
        """From all but the readers, which take `drop_columns`. `kept` is a mask."""
        for op in (*self.makers, *self.links):
            if isinstance(KINDS[op.kind], Filters):
                _drop_filters(op, kept)
        for tensor in self.tensors:
            shape, axis = list(tensor.shape), _channel_axis(tensor)
            shape[axis] = shape[axis] // len(kept) * int(kept.sum())
            tensor.shape = tuple(shape)
        for op in self.links:
            if op.kind == "RESHAPE" and len(op.inputs) > 1:
                op.inputs[1] = Tensor.constant("", op.output.shape)


def families_of(graph: Graph) -> list[Family]:
    """Those that can lose channels."""
    parents: dict[Tensor, Tensor] = {}

    def root(tensor: Tensor) -> Tensor:
        while tensor in parents:
            tensor = parents[tensor]
        return tensor

    for op in filter(_keeps_channels, graph.operators):
        for x in op.sources:
            if root(x) is not root(op.output):
                parents[root(op.output)] = root(x)
    families: dict[Tensor, Family] = defaultdict(Family)
    for tensor in graph.activations():
        families[root(tensor)].tensors.append(tensor)
    fixed = [*graph.inputs, *graph.outputs]
    for op in graph.operators:
        if _keeps_channels(op):
            families[root(op.output)].links.append(op)
        elif KINDS[op.kind].channels(op) == "mixed":
            families[root(op.inputs[0])].readers.append(op)
            families[root(op.output)].makers.append(op)
        else:
            fixed += [*op.sources, op.output]
    for tensor in fixed:
        families[root(tensor)].is_fixed = True
    return [family for family in families.values() if family.can_shrink()]


def narrowed(graph: Graph, channels: Channels) -> Graph:
    """A copy with only those channels. Nothing makes up for the others."""
    graph = graph.copy()
    for family in families_of(graph):
        if stay := channels.get(family.makers[0].layer):
            kept = np.isin(np.arange(family.channels), stay)
            for op in family.readers:
                drop_columns(op, kept)
            family.drop_channels(kept)
    return graph


def drop_columns(op: Operator, kept: np.ndarray) -> None:
    kernel = op.inputs[1]
    columns = np.resize(kept, kernel.shape[-1])  # a flattened map repeats its channels
    _select(kernel, columns, len(kernel.shape) - 1)
    if held := op.pooling:
        indices = held.indices[..., columns[:: held.pool.group_size]]
        op.pooling = dataclasses.replace(held, indices=indices)


def _keeps_channels(op: Operator) -> bool:
    return KINDS[op.kind].channels(op) in ("kept", "ignored")


def _channel_axis(tensor: Tensor) -> int:
    """An int8 mean has its channels side by side."""
    is_column = tensor.shape[-1] == 1 and len(tensor.shape) > 1 and not tensor.is_float
    return -2 if is_column else -1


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
        tensor.zero_points = tensor.zero_points[: len(tensor.scales)]  # all are zero
