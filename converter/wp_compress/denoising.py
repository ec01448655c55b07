"""The error of a model that gives back its input with a small change, as a denoiser does.

Most of such an output's variance is the input itself, so the budget counts against this error.
"""

import numpy as np

from wp_graph.executor import Arrays, predict
from wp_graph.graph import Graph

OWN_ERROR_SHARE = 0.07  # that a budget of 1 may add, which is 0.3 dB
# Of the input's variance. A smaller change is float32's own, and a larger one makes another signal.
_LEAST_CHANGE, _MOST_CHANGE = 1e-9, 0.75


def own_errors(
    graph: Graph, x: Arrays, number: int, exact: np.ndarray, y: np.ndarray | None
) -> np.ndarray | None:
    """Of each value of output `number`, if that is a denoiser's. `y` may be its targets."""
    source = next((n for n, each in enumerate(x) if each.size == exact.size), None)
    if source is None or len(exact) < 2 or not exact.var(axis=0).any():
        return None
    given = x[source].reshape(exact.shape).astype(float)
    # The two may be in different units, so the output is first fitted to the input.
    axes = tuple(range(exact.ndim - 1)) if exact.ndim > 2 else None
    ours, theirs = (each - each.mean(axes, float, keepdims=True) for each in (exact, given))
    gains = np.mean(ours * theirs, axes) / np.maximum(np.mean(ours**2, axes), 1e-30)
    change = theirs - gains * ours
    share = change.var(axis=0).mean() / max(given.var(axis=0).mean(), 1e-30)
    if not _LEAST_CHANGE < share < _MOST_CHANGE or np.any(gains <= 0):
        return None
    if y is not None and y.size == exact.size:
        errors = exact - y.reshape(exact.shape)
        if np.mean(errors**2) < 2 * np.mean((change / gains) ** 2):  # or they are no clean signals
            return errors
    # The model's own outputs stand in for clean signals, and what it took away for their noise.
    noise = change * np.random.default_rng(0).choice([-1, 1], change.shape)
    again = (given - change + noise).astype(np.float32).reshape(x[source].shape)
    errors = predict(graph, [*x[:source], again, *x[source + 1 :]])[number] - exact
    # An autoencoder's bottleneck stops such noise, so it is judged by what it leaves out.
    has_bottleneck = any(2 * op.output.size <= exact[0].size for op in graph.operators)
    left_out = change / gains * np.sqrt(0.01 / OWN_ERROR_SHARE)
    return max(errors, left_out, key=np.var) if has_bottleneck else errors


def decibels_lost(outputs: np.ndarray, exact: np.ndarray, errors: np.ndarray) -> float:
    return float(10 * np.log10(np.mean((outputs - exact + errors) ** 2) / np.mean(errors**2)))
