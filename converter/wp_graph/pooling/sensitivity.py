"""What each layer would lose by itself, at each number of terms."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

import numpy as np

from wp_common.progress import progress
from wp_graph.executor import Arrays, run, run_operator, walk
from wp_graph.graph import Graph, Operator
from wp_graph.pooling.feedback import Effort, Rounded, round_layer
from wp_graph.pooling.layers import SharedPool, can_pool
from wp_graph.pooling.regression import Fit, fit_layer
from wp_graph.pooling.solver import SolvedLayer, sample_inputs
from wp_graph.pooling.terms import COEFFICIENTS, MAX_TERMS, step_share

LossFunction = Callable[[Arrays, Arrays], float]  # of outputs, against the float ones
_SAMPLES, _SAMPLES_IN_ALL = (128, 400), 5600  # for a probe, and for all probes together
_PROBED_TERMS = 3
_COMPARED_FILTERS = 16
_EFFORT = Effort(8, (1.0,), 0)


def predict_layer_losses(
    graph: Graph,
    layers: Collection[str],
    x: Sequence[np.ndarray],
    pool: SharedPool,
    predicted_loss: LossFunction,
) -> dict[str, dict[int, float]]:
    """One probe of each layer runs the rest of the network, from the float activations before it.

    The loss is in proportion to the error in the layer's own outputs, which gives it for the
    other numbers of terms.
    """
    tensors = sample_inputs(graph, x, int(np.clip(_SAMPLES_IN_ALL // len(layers), *_SAMPLES)))
    exact = run(graph, list(tensors.values()))
    predicted_losses: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def rounded(fit: Fit, terms: int) -> Rounded:
        step = pool.step * step_share(COEFFICIENTS[terms])
        return round_layer(fit.blocks, pool.vectors, COEFFICIENTS[terms], step, _EFFORT)

    def probe(op: Operator) -> None:
        fit = fit_layer(op, tensors[op.source], None, pool.vectors.shape[1])
        probed = rounded(fit, _PROBED_TERMS)
        changed = SolvedLayer(probed.whole, probed.scales, fit.bias_change(probed.weights))
        rest = [changed.put_into(op), *graph.operators[graph.operators.index(op) + 1 :]]
        outputs = run(Graph([*tensors], rest, graph.outputs), [*tensors.values()])
        seen = predicted_loss(outputs, exact)
        powers = np.square(op.filter_scales())
        rows = np.argsort(-probed.errors * powers)[: 2 * _COMPARED_FILTERS : 2]
        few = fit.of_filters(rows)
        errors = rounded(few, 1).errors, probed.errors[rows], rounded(few, MAX_TERMS).errors
        logs = np.log(np.array(errors) @ powers[rows] + 1e-30)
        for terms in COEFFICIENTS:  # each term takes off about the same share
            log = np.interp(terms, (1, _PROBED_TERMS, MAX_TERMS), logs)
            predicted_losses[op.layer][terms] += seen * float(np.exp(log - logs[1]))

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        if can_pool(op) and op.layer in layers:
            probe(op)
        bar.update()
        return run_operator(op, operands)

    with progress("Probing the layers", total=len(graph.operators)) as bar:
        walk(graph, tensors, step)
    return {name: dict(by_terms) for name, by_terms in predicted_losses.items()}
