"""Nodes that only move values."""

from typing import Any

import numpy as np

from wp_graph.formats.importing import moves, transposes
from wp_graph.formats.importing.arithmetic import concatenated, filled
from wp_graph.formats.importing.transposes import Value
from wp_graph.formats.importing.walking import Node, Translations
from wp_graph.formats.onnx.reading import RESHAPES

NODES = Translations()  # an input that a node leaves out is None


@NODES.of(*RESHAPES)
def reshape(n: Node, x: Value, *_: Any) -> Value:
    return transposes.reshaped(x, n.shape)


@NODES.of("Transpose")
def transpose(n: Node, x: Value) -> Value:
    return transposes.transposed(n.b, x, n.option("perm", range(len(x.shape))[::-1]))


@NODES.of("Concat", any_inputs=True)
def concatenate(n: Node, *inputs: Any) -> Value:
    return concatenated(n.b, inputs, n.option("axis"))


@NODES.of("Gather")
def gather(n: Node, x: Value, places: np.ndarray) -> Value:
    return moves.gathered(n.b, x, places, n.option("axis", 0))


@NODES.of("Slice")
def slice_(
    n: Node, x: Value, starts: Any = None, ends: Any = None, axes: Any = None, steps: Any = None
) -> Value:
    starts, ends = n.setting("starts", starts), n.setting("ends", ends)
    axes, steps = n.setting("axes", axes, range(len(ends))), n.setting("", steps, [1] * len(ends))
    taken = [slice(None)] * len(x.shape)
    for axis, *each in zip(axes, starts, ends, steps, strict=True):
        taken[axis] = slice(*each)
    return moves.part_of(n.b, x, taken)


@NODES.of("Split")
def split(n: Node, x: Value, *_: Any) -> list[Value]:
    axis = n.b.axis(n.option("axis", 0), len(x.shape))
    return moves.split(n.b, x, axis, [y.shape[axis] for y in n.op.outputs])


@NODES.of("Pad")
def pad(n: Node, x: Value, pads: Any = None, value: Any = None, axes: Any = None) -> Value:
    amounts, mode = np.zeros((len(x.shape), 2), int), n.option("mode", "constant")
    amounts[n.setting("", axes, slice(None))] = np.reshape(n.setting("pads", pads), (2, -1)).T
    x = moves.cropped(n.b, x, np.maximum(-amounts, 0).tolist())
    added = np.maximum(amounts, 0).tolist()
    if mode != "constant":
        return moves.continued(n.b, x, added, mode)
    [fill] = np.ravel(n.setting("value", value, 0.0)).tolist() or [0.0]
    return filled(n.b, x, added, fill)


@NODES.of("Expand", "Tile")
def tile(n: Node, x: Value, _: Any) -> Value:
    return moves.broadcast(n.b, x, n.shape)


@NODES.of("DepthToSpace", "SpaceToDepth")
def pixel_shuffle(n: Node, x: Value) -> Value:
    image = transposes.transposed(n.b, x, (0, 2, 3, 1))
    settings = n.option("blocksize"), n.kind == "DepthToSpace", n.option("mode") == "CRD"
    return transposes.transposed(n.b, moves.shuffled_pixels(n.b, image, *settings), (0, 3, 1, 2))
