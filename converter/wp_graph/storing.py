"""Moves between an int8 graph and the builtin ops that stand for it in a file."""

import dataclasses
import itertools

from wp_common import WeightPoolError
from wp_graph.graph import Graph, Operator
from wp_graph.operators import KINDS

_MOST_STORED = 8  # ops that stand for one


def stored_ops(op: Operator) -> list[Operator]:
    return KINDS[op.kind].stored(op) if op.kind in KINDS else [op]


def as_stored(graph: Graph) -> Graph:
    ops = [each for op in graph.operators for each in stored_ops(op)]
    return dataclasses.replace(graph, operators=ops)


def from_stored(graph: Graph) -> Graph:
    ops, at = [], 0
    while ahead := graph.operators[at : at + _MOST_STORED]:
        op = next(filter(None, (kind.recognized(ahead) for kind in KINDS.values())), ahead[0])
        ops.append(op)
        at += 1 + [each.output for each in ahead].index(op.output)
    return dataclasses.replace(graph, operators=ops)


def layer_numbers(graph: Graph) -> dict[Operator, range]:
    """The places of each op in the file, by which firmware and libraries number their layers."""
    ends = itertools.accumulate((len(stored_ops(op)) for op in graph.operators), initial=0)
    spans = itertools.starmap(range, itertools.pairwise(ends))
    return dict(zip(graph.operators, spans, strict=True))


def layer_count(graph: Graph) -> int:
    return len(as_stored(graph).operators)


def require_known(graph: Graph) -> None:
    if op := next((op for op in graph.operators if op.kind not in KINDS), None):
        raise WeightPoolError(
            f"Layer '{op.name}' is a {op.kind}, which wp-convert never writes; give its own file."
        )
