"""Removes the filters that cannot change a twin's output, and the weights that read them.

Weight decay leaves many such filters in a trained network. Nothing here looks at samples, and the
twin gives the same bytes afterwards for every input.
"""

import dataclasses

import numpy as np

from wp_graph.bounds import ANY, Bounds
from wp_graph.channels import Family, drop_columns, families_of
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.filters import is_padded
from wp_graph.wp_conv.pool import Pooling

_WORTH_A_GATHER = 0.25  # of the channels; with fewer gone, putting them back costs what is saved


def prune(twin: Graph) -> None:
    """Each removal may leave more with no effect, so this goes on until it finds none."""
    while True:
        bounds, families = bounds_of(twin), reversed(families_of(twin))
        if not [each for each in families if _shrink(twin, each, bounds)]:
            return


def bounds_of(twin: Graph) -> dict[Tensor, Bounds]:
    """Takes the whole of int8 at the inputs through the graph."""
    found = dict.fromkeys(twin.inputs, ANY)
    for op in twin.operators:
        kind = KINDS[op.kind]
        found[op.output] = kind.bounds(op, [found.get(x, ANY) for x in kind.operands(op)])
    return found


def _shrink(twin: Graph, family: Family, bounds: dict[Tensor, Bounds]) -> bool:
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
            _fold_and_drop(op, each, kept)
    family.drop_channels(kept)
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


def _fold_and_drop(op: Operator, bounds: Bounds, kept: np.ndarray) -> None:
    _fold(op, (bounds.low - op.inputs[0].zero_point) * ~kept)
    drop_columns(op, kept)


def _put_back(
    twin: Graph, op: Operator, bounds: Bounds, kept: np.ndarray, whole: np.ndarray, spare: int
) -> None:
    """Gives `op` a GATHER that makes its whole groups out of the channels that are kept."""
    x, gaps = op.inputs[0], whole & ~kept
    _fold(op, (bounds.low - bounds.low[spare]) * gaps)
    _fold_and_drop(op, bounds, whole)
    places = (np.cumsum(kept) - 1)[np.where(gaps, spare, np.arange(len(kept)))[whole]]
    starts = kept.sum() * np.arange(x.shape[-1] // len(kept))
    picks = Tensor.constant("", (starts[:, None] + places).reshape(-1))
    op.inputs[0] = dataclasses.replace(x, name="", shape=(*x.shape[:-1], picks.size))
    gather = Operator("GATHER", [x, picks], op.inputs[0], {"Axis": len(x.shape) - 1})
    twin.operators.insert(twin.operators.index(op), gather)
