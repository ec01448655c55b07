"""Takes a scaling that comes first out of the int8 graph: into an edge, or into a new scale."""

from typing import Any

import numpy as np

from wp_common.edges import WORTH_AN_EDGE, Edge
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.quantization import Quantization, grid_of

_MOST_SHIFT = 0.75  # steps of the scaling's own grid, whose rounding would move values by a half


def take_out_first_steps(graph: Graph) -> None:
    for x in graph.inputs:
        _take_out_first_step(graph, [x], x)
    for op in graph.operators:
        is_join = op.kind == "CONCATENATION" and op.options["Axis"] == -1
        is_join &= len({*op.inputs}) == len(op.inputs)
        if is_join and all(x in graph.inputs and graph.only_reader(x) for x in op.inputs):
            _take_out_first_step(graph, op.inputs, op.output)


def _take_out_first_step(graph: Graph, inputs: list[Tensor], whole: Tensor) -> None:
    """`whole` is the one input, or the inputs side by side."""
    path: list[Operator] = []
    factor = 1.0
    while (op := graph.only_reader(path[-1].output if path else whole)) and op.kind != "AFFINE":
        if op.kind != "RESCALE" and (op.kind != "RESHAPE" or len(inputs) > 1):
            return
        path.append(op)
        factor *= op.options.get("Factor", 1.0)
    if not op or op.output in graph.outputs:
        return
    scales = factor * op.filter_scales()
    if np.abs(scales).max() * grid_of(whole).scale < WORTH_AN_EDGE * grid_of(op.output).scale:
        if len(inputs) == 1:
            _read_on_another_grid(graph, [*path, op], scales)
        return
    scales = np.where(np.abs(scales) < 1e-20, 1e-20, scales)
    ends = np.cumsum([x.shape[-1] for x in inputs[:-1]], dtype=int)
    parts = np.split(np.array([1 / scales, -op.bias() / scales]), ends, axis=1)
    for x, part in zip(inputs, parts, strict=True):
        x.edge = Edge.of(*part)
    for tensor in (*inputs, whole, *(each.output for each in path)):
        tensor.range = op.output.range  # whose ends also do a ReLU's work
    for each in (*path, op):
        _replace(graph, each, "RESHAPE")


def _read_on_another_grid(graph: Graph, path: list[Operator], scales: np.ndarray) -> None:
    """One factor and one offset for all channels leave the input's bytes as they are."""
    x, op = path[0].source, path[-1]
    is_plain = scales[0] > 0 and op.relu is None and not op.clip
    has_clips = any(each.kind == "CLIP" for each in graph.operators)  # which rely on grids' ends
    if np.ptp(scales) or np.ptp(op.bias()) or has_clips or not is_plain:
        return
    old = grid_of(x)
    low = float((-128 - old.zero_point) * old.scale * scales[0] + op.bias()[0])
    high = low + float(255 * old.scale * scales[0])
    new = Quantization.covering(low, high)
    shift = (-128 - new.zero_point) * new.scale - low  # since a zero point is a whole number
    if not low <= 0 <= high or abs(shift) > _MOST_SHIFT * grid_of(op.output).scale:
        return
    for each in path[:-1]:
        each.output.range = x.range
        _replace(graph, each, "RESHAPE")
    op.output.range = low, high
    _replace(graph, op, "RESCALE", Factor=float(scales[0]), Grids=(old, new))


def _replace(graph: Graph, op: Operator, kind: str, **options: Any) -> None:
    other = Operator(kind, [op.source], op.output, options, layer=op.layer)
    graph.operators[graph.operators.index(op)] = other
