"""Reads a function of a * a + b * b as one of the magnitude, which int8 holds far better."""

import math
from dataclasses import replace

from wp_graph.formulas import composed
from wp_graph.graph import Graph, Tensor


def take_magnitudes(graph: Graph) -> None:
    """Of a calibrated float graph, in place."""
    for curve in [op for op in graph.operators if op.kind == "CURVE"]:
        add = graph.maker(curve.source)
        if not add or add.kind != "ADD" or not graph.only_reader(add.output):
            continue
        a, b = (_root(graph, x) for x in add.inputs)
        if not (a and b and a.shape == b.shape and a.range and b.range and add.output.range):
            continue
        low, high = min(a.range[0], b.range[0], 0), max(a.range[1], b.range[1], 0)
        if math.sqrt(add.output.range[1]) <= high - low:
            a.range, b.range, add.output.range = (low, high), (low, high), (0.0, high - low)
            graph.operators[graph.operators.index(add)] = replace(
                add, kind="MAGNITUDE", inputs=[a, b], relu=None, clip=None
            )
            curve.options["Formula"] = composed(curve.options["Formula"], "x * x")
            graph.operators = graph.used_operators()


def _root(graph: Graph, x: Tensor) -> Tensor | None:
    op = graph.maker(x)
    return op.source if op and op.kind == "MUL" and op.inputs[0] is op.inputs[1] else None
