"""Moves between an int8 graph and the builtin ops that stand for it in a file."""

import dataclasses
import itertools

import numpy as np

from wp_common import WeightPoolError
from wp_graph.graph import NO_TENSOR, Graph, Operator
from wp_graph.operators import KINDS

_MOST_STORED = 32  # ops that stand for one


def stored_ops(op: Operator) -> list[Operator]:
    return KINDS[op.kind].stored(op) if op.kind in KINDS else [op]


def as_stored(graph: Graph) -> Graph:
    ops = [each for op in graph.operators for each in stored_ops(op)]
    stored = dataclasses.replace(graph, operators=ops)
    if graph.is_stateful:
        ops.insert(0, _zeroing(stored))
    return stored


def _zeroing(stored: Graph) -> Operator:
    """LiteRT cannot read a variable that was never written, and TFLM ignores its zero point."""
    ops = []
    for read in (op for body in stored.with_subgraphs() for op in body.operators):
        if read.kind == "READ_VARIABLE":
            x, handle = read.output, read.source
            zeros = dataclasses.replace(x, data=x.codes(np.zeros(x.shape)))
            ops.append(Operator("VAR_HANDLE", [], handle))
            ops.append(Operator("ASSIGN_VARIABLE", [handle, zeros], NO_TENSOR))
    return Operator("CALL_ONCE", [], NO_TENSOR, subgraphs=[Graph([], ops, [])])


def from_stored(graph: Graph) -> Graph:
    ops, at = [], 0
    while ahead := graph.operators[at : at + _MOST_STORED]:
        op = next(filter(None, (kind.recognized(ahead) for kind in KINDS.values())), ahead[0])
        ops.append(op)
        at += 1 + [each.output for each in ahead].index(op.output)
    return dataclasses.replace(graph, operators=ops)


def layer_numbers(graph: Graph) -> dict[Operator, range]:
    """The places of each op in the file, by which firmware and libraries number their layers."""
    counts = (len(stored_ops(op)) for op in graph.operators)
    ends = itertools.accumulate(counts, initial=int(graph.is_stateful))
    spans = itertools.starmap(range, itertools.pairwise(ends))
    return dict(zip(graph.operators, spans, strict=True))


def layer_count(graph: Graph) -> int:
    return len(as_stored(graph).operators)


def require_known(graph: Graph) -> None:
    if op := next((op for op in graph.operators if op.kind not in KINDS), None):
        raise WeightPoolError(
            f"Layer '{op.name}' is a {op.kind}, which wp-convert never writes; give its own file."
        )
