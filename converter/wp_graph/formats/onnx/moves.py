"""Nodes that only move values."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.formats.importing import moves, transposes
from wp_graph.formats.importing.arithmetic import affine
from wp_graph.formats.importing.transposes import Value
from wp_graph.formats.importing.walking import Node, Translations
from wp_graph.formats.onnx.reading import RESHAPES

NODES = Translations()  # an input that a node leaves out is None
_MAX_RUNS = 16  # each costs an op


@NODES.of(*RESHAPES)
def reshape(n: Node, x: Value, *_: Any) -> Value:
    return transposes.reshaped(x, n.shape)


@NODES.of("Transpose")
def transpose(n: Node, x: Value) -> Value:
    return transposes.transposed(n.b, x, n.option("perm", range(len(x.shape))[::-1]))


@NODES.of("Concat", any_inputs=True)
def concatenate(n: Node, *inputs: Any) -> Value:
    parts = [transposes.computed(n.b, x) for x in inputs if x.size]
    return moves.joined(n.b, parts, n.b.axis(n.option("axis"), len(n.shape)))


def picked(n: Node, x: Value, axis: int, places: Sequence[int]) -> Value:
    """x.take(places, axis), as runs of neighbours that are cut out and joined."""
    runs = [list(run) for _, run in itertools.groupby(enumerate(places), lambda p: p[1] - p[0])]
    if len(runs) > _MAX_RUNS:
        raise n.refuse(f"it picks more than {_MAX_RUNS} separate runs of values along an axis")
    spans = [(run[0][1], run[-1][1] + 1) for run in runs]
    before = [slice(None)] * axis
    parts = {span: moves.part_of(n.b, x, [*before, slice(*span)]) for span in dict.fromkeys(spans)}
    return moves.joined(n.b, [parts[span] for span in spans], axis)


@NODES.of("Gather")
def gather(n: Node, x: Value, places: np.ndarray) -> Value:
    axis = n.b.axis(n.option("axis", 0), len(x.shape))
    return transposes.reshaped(
        picked(n, x, axis, (places.ravel() % x.shape[axis]).tolist()), n.shape
    )


@NODES.of("Slice")
def slice_(
    n: Node, x: Value, starts: Any = None, ends: Any = None, axes: Any = None, steps: Any = None
) -> Value:
    starts, ends = n.setting("starts", starts), n.setting("ends", ends)
    axes, steps = n.setting("axes", axes, range(len(ends))), n.setting("", steps, [1] * len(ends))
    taken = [slice(None)] * len(x.shape)
    for axis, *each in zip(axes, starts, ends, steps, strict=True):
        if each[2] == 1:
            taken[axis] = slice(*each)
        else:
            x = picked(n, x, n.b.axis(axis, len(x.shape)), range(x.shape[axis])[slice(*each)])
    return moves.part_of(n.b, x, taken)


@NODES.of("Split")
def split(n: Node, x: Value, *_: Any) -> list[Value]:
    axis = n.b.axis(n.option("axis", 0), len(x.shape))
    return moves.split(n.b, x, axis, [y.shape[axis] for y in n.op.outputs])


@NODES.of("Pad")
def pad(n: Node, x: Value, pads: Any = None, value: Any = None, axes: Any = None) -> Value:
    amounts, mode = np.zeros((len(x.shape), 2), int), n.option("mode", "constant")
    amounts[n.setting("", axes, slice(None))] = np.reshape(n.setting("pads", pads), (2, -1)).T
    cuts = zip(x.shape, np.maximum(-amounts, 0).tolist(), strict=True)
    x = moves.part_of(n.b, x, [slice(first, size - last) for size, (first, last) in cuts])
    added = np.maximum(amounts, 0).tolist()
    if mode != "constant":
        return continued(n, x, added, mode)
    [fill] = np.ravel(n.setting("value", value, 0.0)).tolist() or [0.0]
    return affine(n.b, moves.padded(n.b, affine(n.b, x, 1, -fill), added), 1, fill)


def continued(n: Node, x: Value, amounts: moves.Amounts, mode: Any) -> Value:
    """Padded with its own values. ONNX's modes have NumPy's names."""
    for axis, pair in enumerate(amounts):
        x = picked(n, x, axis, np.pad(np.arange(x.shape[axis]), pair, mode).tolist())
    return x


@NODES.of("Expand", "Tile")
def tile(n: Node, x: Value, _: Any) -> Value:
    x = transposes.reshaped(x, (1,) * (len(n.shape) - len(x.shape)) + x.shape)
    order = transposes.order_of(x)
    counts = transposes.permuted(
        [new // old for new, old in zip(n.shape, x.shape, strict=True)], order
    )
    return transposes.turned(moves.tiled(n.b, transposes.in_order(n.b, x, order), counts), order)
