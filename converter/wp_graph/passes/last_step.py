"""Spares a recurrence the states that a slice after it would throw away."""

import numpy as np

from wp_graph.executor import run_operator
from wp_graph.graph import Graph, Operator

_PICKING = ("RESHAPE", "STRIDED_SLICE")


def with_last_steps_only(graph: Graph) -> Graph:
    """Other formats give every step's state, and then take the last."""
    graph = graph.copy()
    for op in graph.operators:
        if op.kind == "RECURRENT" and (path := _to_last_step(graph, op)):
            op.options["Sequences"], op.output.shape = False, (1, op.output.shape[-1])
            view = Operator("RESHAPE", [op.output], path[-1].output, layer=path[-1].layer)
            graph.operators[graph.operators.index(path[-1])] = view
    graph.operators = graph.used_operators()
    return graph


def _to_last_step(graph: Graph, op: Operator) -> list[Operator]:
    """The ops that take just the last step of its output, if nothing else reads that."""
    path, places = [op], np.arange(op.output.size, dtype=np.float32)[None]
    last = places[0, -op.output.shape[-1] :]
    while (reader := graph.only_reader(path[-1].output)) and reader.kind in _PICKING:
        places = run_operator(reader, [places.reshape(1, *reader.source.shape)])
        path.append(reader)
        if reader.kind != "RESHAPE" and np.array_equal(places.ravel(), last):
            return path
    return []
