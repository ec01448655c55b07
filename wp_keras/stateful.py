"""Turns a model whose state the caller feeds back into one that keeps it."""

from collections.abc import Callable
from dataclasses import replace

import keras

from wp_graph.executor import Arrays
from wp_graph.formats.loading import as_one_layer
from wp_graph.graph import Graph
from wp_graph.operators.features import require_features_first
from wp_graph.recurrence.closing import with_state_kept
from wp_graph.recurrence.pairs import StateNames, state_pairs
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.exporting import to_keras


def stateful_model_and_graph(
    model: keras.Model, named: StateNames, samples: Callable[[Graph], Arrays] | None = None
) -> tuple[keras.Model, Graph]:
    """`float_model_and_graph`, without the inputs and outputs that are a state."""
    model, graph = float_model_and_graph(model)
    closed = with_state_kept(graph, state_pairs(graph, named, samples))
    if closed is graph:
        return model, graph
    require_features_first(closed)
    closed = replace(closed, operators=[*map(as_one_layer, closed.operators)])
    return float_model_and_graph(to_keras(closed))
