"""Chooses which CLIP ops of an imported graph to keep, before they are folded.

A quantized file saturates at every tensor, but at most of them no value ever gets that far.
"""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from wp_graph.executor import Arrays, run_operator, walk
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import clipping_matters
from wp_graph.operators.filters import Filters
from wp_graph.parts import SCALINGS
from wp_graph.passes.calibration import calibration_samples


def with_free_clips(graph: Graph) -> Graph:
    """Without those that would cost cycles."""
    graph = dataclasses.replace(graph, operators=graph.used_operators())
    clips = (op for op in graph.operators if op.kind == "CLIP")
    return _without(graph, {op for op in clips if _prevents_folding(graph, op)})


def with_needed_clips(graph: Graph, x: Sequence[np.ndarray]) -> Graph:
    """Without those that change the samples `x` less than rounding to int8 does."""
    graph = dataclasses.replace(graph, operators=graph.used_operators())
    idle: set[Operator] = set()

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        values = run_operator(op, operands)
        if op.kind == "CLIP" and not _matters(graph, op, operands[0], values):
            idle.add(op)
            return operands[0]
        return values

    walk(graph, calibration_samples(graph, x), step)
    return _without(graph, idle)


def without_marks(graph: Graph) -> Graph:
    """A QUANTIZE marks where a file rounds anew, which only the check of its import needs."""
    return _without(graph, {op for op in graph.operators if op.kind == "QUANTIZE"})


def _prevents_folding(graph: Graph, clip: Operator) -> bool:
    maker, reader = graph.maker(clip.source), graph.only_reader(clip.output)
    if not maker or not reader or reader.kind not in SCALINGS:
        return False
    return maker.kind in SCALINGS or isinstance(KINDS[maker.kind], Filters)


def _matters(graph: Graph, clip: Operator, free: np.ndarray, clipped: np.ndarray) -> bool:
    """If it costs cycles, it is judged after the ops that would be folded. They may clip too."""
    last = clip
    if _prevents_folding(graph, clip):
        while (op := graph.only_reader(last.output)) and op.kind in (*SCALINGS, "RELU", "CLIP"):
            free, clipped = run_operator(op, [free]), run_operator(op, [clipped])
            last = op
    return clipping_matters(free, clipped)


def _without(graph: Graph, clips: Collection[Operator]) -> Graph:
    same: dict[Tensor, Tensor] = {}
    ops = []
    for op in graph.operators:
        inputs = [same.get(x, x) for x in op.inputs]
        if op in clips:
            same[op.output] = inputs[0]
        else:
            ops.append(dataclasses.replace(op, inputs=inputs))
    outputs = [same.get(y, y) for y in graph.outputs]
    return dataclasses.replace(graph, operators=ops, outputs=outputs).copy()
