"""Spares a twin the pixels that a crop throws away, such as all but a class token."""

import numpy as np

from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation
from wp_graph.stored_forms import like
from wp_graph.window import Window


def crop_early(twin: Graph) -> None:
    """Each crop moves up through the ops that work pixel by pixel. No output byte changes."""
    for op in twin.operators[::-1]:
        crops = twin.readers(y := op.output)
        if not crops or y in twin.outputs or not all(_is_crop(twin, each) for each in crops):
            continue
        first, *others = (np.array([x.values for x in crop.inputs[1:]]) for crop in crops)
        if any((other != first).any() for other in others) or not (count := _by_pixel(op)):
            continue
        pixels = crops[0].output.shape[:-1]
        for number, x in enumerate(op.inputs[:count]):
            first[1, -1] = x.shape[-1]
            bounds = [Tensor.constant("", each.copy()) for each in first]
            op.inputs[number] = part = like(x, (*pixels, x.shape[-1]))
            earlier = Operator("STRIDED_SLICE", [x, *bounds], part)
            twin.operators.insert(twin.operators.index(op), earlier)
        y.shape, parts = crops[0].output.shape, [crop.output for crop in crops]
        twin.operators = [each for each in twin.operators if each not in crops]
        for reader in twin.operators:
            reader.inputs = [y if x in parts else x for x in reader.inputs]


def _is_crop(twin: Graph, op: Operator) -> bool:
    """Of half the pixels or more. For fewer, copying an op's inputs may not pay."""
    if op.kind != "STRIDED_SLICE" or op.output in twin.outputs:
        return False
    return op.output.shape[-1] == op.source.shape[-1] and 2 * op.output.size <= op.source.size


def _by_pixel(op: Operator) -> int:
    """How many of its first inputs give each pixel of the output only their own."""
    if op.kind in ("ADD", "SUB", "MUL"):
        return 2 * all(x.data is None and x.shape == op.output.shape for x in op.inputs)
    if op.kind == "CONV_2D":
        return Window.of(op).taps == 1 and op.source.shape[:-1] == op.output.shape[:-1]
    if op.kind == "NORMALIZATION":
        return not op.options["Groups"]
    return op.kind == "ATTENTION" or isinstance(KINDS[op.kind], Activation)
