"""Folds scales, offsets, ReLUs, clips and padding into the ops beside them."""

import dataclasses
from collections import Counter

from wp_graph.graph import AUDIO_FEATURES, Graph, Operator, Tensor, image_shape
from wp_graph.operators import KINDS
from wp_graph.operators.features import rescaled_features
from wp_graph.operators.filters import Filters
from wp_graph.operators.layer_norm import with_scaling
from wp_graph.parts import SCALINGS, scaling_of
from wp_graph.window import SAME, VALID, Window


def fold(graph: Graph) -> Graph:
    """A folded op has the last output of those that it stands for, under the first one's name."""
    used = graph.used_operators()
    reads = Counter([*graph.outputs, *(x for op in used for x in op.inputs)])
    ops: list[Operator | None] = []
    places: dict[Tensor, int] = {}  # in `ops`, of the op that makes it
    for op in used:
        place = places.get(op.source) if reads[op.source] == 1 else None
        before = None if place is None else ops[place]
        if place is not None and before:
            if joined := _followed_by(before, op):
                op.output.name, places[op.output] = before.output.name, place
                ops[place] = dataclasses.replace(joined, output=op.output)
                continue
            if padded := _with_padding(op, before):
                op, ops[place] = padded, None
        places[op.output] = len(ops)
        ops.append(op)
    return dataclasses.replace(graph, operators=[op for op in ops if op])


def _followed_by(op: Operator, after: Operator) -> Operator | None:
    if after.kind == "CLIP" and after.clip and KINDS[op.kind].has_own_grid:
        low, high = op.clip or after.clip
        return dataclasses.replace(op, clip=(max(low, after.clip[0]), min(high, after.clip[1])))
    if op.relu is not None:
        return None
    if after.kind == "RELU" and KINDS[op.kind].takes_relu:
        return dataclasses.replace(op, relu=after.relu)
    if op.kind == "NORMALIZATION" and after.kind in SCALINGS and not op.clip:
        return with_scaling(op, *scaling_of(after))
    takes_scaling = op.kind == AUDIO_FEATURES or isinstance(KINDS[op.kind], Filters)
    if op.clip or after.kind not in SCALINGS or not takes_scaling:
        return None
    scale, offset = scaling_of(after)
    if op.kind == AUDIO_FEATURES:
        return rescaled_features(op, scale, offset)
    return op.with_filters(op.filter_scales() * scale, op.bias() * scale + offset)


def _with_padding(op: Operator, pad: Operator) -> Operator | None:
    """A convolution that pads by itself, if that comes to the same as the layer before it."""
    is_valid = op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D") and op.options["Padding"] == VALID
    if pad.kind != "PAD" or not is_valid or pad.layer == op.layer:
        return None
    inputs, options = [pad.source, *op.inputs[1:]], op.options | {"Padding": SAME}
    same = dataclasses.replace(op, inputs=inputs, options=options)
    w = Window.of(same)
    amounts = [[*w.down.padding], [*w.across.padding]]
    given = [[0, 0], *pad.inputs[1].values.tolist()][-3:]
    is_alike = given == [*amounts, [0, 0]] and image_shape(op.output.shape)[:2] == w[3:5]
    return same if is_alike else None
