"""Takes the mean error of rounding weights to int8 out of the biases (Nagel et al., ICCV 2019)."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from wp_graph.executor import Arrays, run_operator, walk
from wp_graph.graph import Graph, Operator
from wp_graph.passes.quantizing import unpruned_twin
from wp_graph.pooling.layers import can_pool
from wp_graph.pooling.solver import SolvedLayer, sample_inputs

_SAMPLES = 100


def correct_biases(graph: Graph, x: Sequence[np.ndarray], solved: dict[str, SolvedLayer]) -> None:
    """Of a calibrated graph. `solved` gets the changes too."""
    weighted = [op for op in unpruned_twin(graph).operators if op.unpooled_reason]
    calls = Counter(op.layer for op in weighted)
    twins = {op.layer: op for op in weighted if calls[op.layer] == 1}

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        y = run_operator(op, operands)
        if op.layer in twins and (can_pool(op) or op.kind == "DEPTHWISE_CONV_2D"):
            change = -_mean_error(op, twins[op.layer], operands[0])
            op.inputs[2].data = op.bias() + op.filter_scales() * change
            as_given = SolvedLayer(op.filter_rows(), np.ones_like(change), np.zeros_like(change))
            layer = solved.get(op.layer, as_given)
            solved[op.layer] = layer._replace(bias_change=layer.bias_change + change)
        return y

    walk(graph, sample_inputs(graph, x, _SAMPLES), step)


def _mean_error(op: Operator, twin: Operator, x: np.ndarray) -> np.ndarray:
    """Of each filter, in the layer's own units."""
    steps = (twin.filter_scales() / (op.filter_scales() + 1e-30))[:, None]
    errors = twin.filter_rows() * steps - op.filter_rows()
    if (np.abs(errors) > 2 * np.abs(steps)).any():  # the twin has an edge's scaling folded into it
        return np.zeros(len(errors))
    rows = errors.T if op.kind == "DEPTHWISE_CONV_2D" else errors
    alone = op.with_filters(np.ones(len(errors)), np.zeros(len(errors)), rows)
    y = run_operator(dataclasses.replace(alone, relu=None, clip=None), [x.mean(0, keepdims=True)])
    return y.reshape(-1, len(errors)).mean(axis=0, dtype=float)
