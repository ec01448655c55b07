"""What each layer would lose by itself: at each number of terms, and with fewer channels."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wp_common.progress import progress
from wp_graph.channels import Family
from wp_graph.executor import Arrays, run, run_operator, walk
from wp_graph.graph import Graph, Operator
from wp_graph.pooling.feedback import Effort, Rounded, round_layer
from wp_graph.pooling.layers import SharedPool, can_pool
from wp_graph.pooling.regression import Fit, fit_layer
from wp_graph.pooling.removal import Ranking, rank_channels
from wp_graph.pooling.solver import MAX_SAMPLES, SolvedLayer, sample_inputs
from wp_graph.pooling.terms import COEFFICIENTS, MAX_TERMS, step_share

LossFunction = Callable[[Arrays, Arrays], float]  # of outputs, against the float ones
_Probe = Callable[[Mapping[Operator, Operator]], float]  # the loss, with those ops replaced
_SAMPLES, _SAMPLES_IN_ALL = (128, 400), 12_000  # for a probe, and for all probes together
_VALUES_IN_ALL = 1e10  # that they compute, which leaves large pictures fewer samples

_PROBED_TERMS = 3
_PROBED_ERRORS = (0.003, 0.03, 0.3)  # as shares of that with no channel left
_COMPARED_FILTERS = 16
_EFFORT = Effort(8, (1.0,), 0)


class Removal(NamedTuple):
    order: np.ndarray  # of a family's channels, from the first to go
    losses: np.ndarray  # once 0, 1, 2 and so on have gone


def predict_losses(
    graph: Graph,
    layers: Collection[str],
    families: Sequence[Family],
    x: Sequence[np.ndarray],
    pool: SharedPool,
    predicted_loss: LossFunction,
) -> tuple[dict[str, np.ndarray], dict[Family, Removal]]:
    """By terms, from none up, for each of the `layers`; and by channels for each family.

    A probe changes a layer, and runs the rest of the network from the float activations before it.
    """
    probes = len(layers) + len(families) * len(_PROBED_ERRORS)
    affordable = _VALUES_IN_ALL / probes / sum(tensor.size for tensor in graph.activations())
    samples = min(np.clip(_SAMPLES_IN_ALL / probes, *_SAMPLES), affordable)
    tensors = sample_inputs(graph, x, max(int(samples), 2))
    # On few samples many channels stand in for each other by chance, so rank on other samples.
    others = sample_inputs(graph, x, MAX_SAMPLES)
    others = {t: each[min(len(tensors[t]), len(each) // 2) :] for t, each in others.items()}
    rankings = rank_channels(graph, families, others)
    exact = run(graph, list(tensors.values()))
    by_terms = {name: np.zeros(MAX_TERMS + 1) for name in layers}
    removals: dict[Family, Removal] = {}

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        def probe(changed: Mapping[Operator, Operator]) -> float:
            rest = [
                changed.get(each, each) for each in graph.operators[graph.operators.index(op) :]
            ]
            outputs = run(Graph([*tensors], rest, graph.outputs), [*tensors.values()])
            return predicted_loss(outputs, exact)

        if can_pool(op) and op.layer in layers:
            by_terms[op.layer][1:] += _pooling_losses(op, operands[0], pool, probe)
        for family, ranking in zip(families, rankings, strict=True):
            if op is family.readers[0]:
                removals[family] = Removal(ranking.order, _removal_losses(ranking, probe))
        bar.update()
        return run_operator(op, operands)

    with progress("Probing the layers", total=len(graph.operators)) as bar:
        walk(graph, tensors, step)
    return by_terms, removals


def _pooling_losses(op: Operator, x: np.ndarray, pool: SharedPool, probe: _Probe) -> np.ndarray:
    """The loss is in proportion to the error in the layer's own outputs, so one probe will do."""

    def rounded(fit: Fit, terms: int) -> Rounded:
        step = pool.step * step_share(COEFFICIENTS[terms])
        return round_layer(fit.blocks, pool.vectors, COEFFICIENTS[terms], step, _EFFORT)

    fit = fit_layer(op, x, None, pool.vectors.shape[1])
    probed = rounded(fit, _PROBED_TERMS)
    changed = SolvedLayer(probed.whole, probed.scales, fit.bias_change(probed.weights))
    powers = np.square(op.filter_scales())
    rows = np.argsort(-probed.errors * powers)[: 2 * _COMPARED_FILTERS : 2]
    few = fit.of_filters(rows)
    errors = rounded(few, 1).errors, probed.errors[rows], rounded(few, MAX_TERMS).errors
    logs = np.log(np.array(errors) @ powers[rows] + 1e-30)
    # Each term takes off about the same share.
    by_terms = np.interp(list(COEFFICIENTS), (1, _PROBED_TERMS, MAX_TERMS), logs)
    return probe({op: changed.put_into(op)}) * np.exp(by_terms - logs[1])


def _removal_losses(ranking: Ranking, probe: _Probe) -> np.ndarray:
    """It outgrows the error, since stronger channels are more alike from pixel to pixel."""
    errors = np.maximum.accumulate(ranking.errors) + 1e-30
    counts = np.searchsorted(errors, np.multiply(_PROBED_ERRORS, errors[-1]))
    counts = np.unique(np.clip(counts, 1, len(ranking.order) - 1))
    rates = [max(probe(ranking.stand_ins(count)), 1e-12) / errors[count] for count in counts]
    losses = errors * np.exp(np.interp(np.log(errors), np.log(errors[counts]), np.log(rates)))
    return np.maximum.accumulate([0, *losses[1:]])
