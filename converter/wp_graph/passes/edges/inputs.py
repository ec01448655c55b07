"""Gives an input an edge, if one int8 grid is too coarse for the scaling that comes first."""

import numpy as np

from wp_common.edges import WORTH_AN_EDGE, Edge
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.quantization import grid_of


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
        return
    scales = np.where(np.abs(scales) < 1e-20, 1e-20, scales)
    ends = np.cumsum([x.shape[-1] for x in inputs[:-1]], dtype=int)
    parts = np.split(np.array([1 / scales, -op.bias() / scales]), ends, axis=1)
    for x, part in zip(inputs, parts, strict=True):
        x.edge = Edge.of(*part)
    for tensor in (*inputs, whole, *(each.output for each in path)):
        tensor.range = op.output.range  # whose ends also do a ReLU's work
    for each in (*path, op):
        idle = Operator("RESHAPE", [each.source], each.output, layer=each.layer)
        graph.operators[graph.operators.index(each)] = idle
