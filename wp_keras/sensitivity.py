"""How much harm each layer would do by itself, at each number of terms."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from wp_common.progress import progress
from wp_keras.feedback import Effort, Rounded, round_layer
from wp_keras.lowering import lower
from wp_keras.ops import Filters, Network, Op, Tensors, advance
from wp_keras.regression import Fit, fit_layer
from wp_keras.terms import COEFFICIENTS, step_share
from wp_keras.tracing import trace
from wp_keras.untrained import sample_inputs, with_weights

Harm = Callable[[list[np.ndarray], list[np.ndarray]], float]  # of outputs, against the float ones
_SAMPLES = 400
_PROBED_TERMS = 3
_COMPARED_FILTERS = 16
_EFFORT = Effort(8, (1.0,), 0)


def layer_harms(
    fresh: keras.Model, x: Any, pool: np.ndarray, step: float, harm: Harm
) -> dict[str, dict[int, float]]:
    """For each wrapped layer of a model that has no pool yet.

    One probe runs the rest of the network. Harm is in proportion to the error in the layer's own
    outputs, which gives it for the other numbers of terms.
    """
    network = lower(trace(fresh))
    tensors = sample_inputs(network, x, _SAMPLES)
    exact = _outputs(network, network.ops, tensors)
    harms: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def rounded(fit: Fit, terms: int) -> Rounded:
        coefficients = COEFFICIENTS[terms]
        return round_layer(fit.blocks, pool, coefficients, step * step_share(coefficients), _EFFORT)

    def probe(op: Op, bank: Filters, rest: list[Op]) -> None:
        fit = fit_layer(op, bank, tensors[op.inputs[0]], None, pool.shape[1])
        probed = rounded(fit, _PROBED_TERMS)
        changed = with_weights(op, bank, fit, probed.weights)
        seen = harm(_outputs(network, rest, tensors, changed), exact)
        powers = np.square(bank.scales)
        rows = np.argsort(-probed.errors * powers)[: 2 * _COMPARED_FILTERS : 2]
        errors = {n: rounded(fit.of_filters(rows), n).errors @ powers[rows] for n in COEFFICIENTS}
        for terms, error in errors.items():
            harms[op.layer][terms] += seen * error / max(errors[_PROBED_TERMS], 1e-30)

    for number, op in enumerate(progress("Probing the layers", network.ops)):
        if op.filters and op.filters.wrapper:
            probe(op, op.filters, network.ops[number:])
        advance(network, op, tensors)
    return {name: dict(by_terms) for name, by_terms in harms.items()}


def _outputs(
    network: Network, ops: list[Op], tensors: Tensors, first: Op | None = None
) -> list[np.ndarray]:
    """`first` stands in for the first of `ops`."""
    tensors = dict(tensors)
    for op in ops:
        advance(network, op, tensors, first if op is ops[0] else None)
    return [tensors[value] for value in network.outputs]
