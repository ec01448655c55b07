"""Measures a model that gives back its input with a small change, or a mask that makes one.

Most of such an output's variance is the input itself, so the budget counts against its own error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wp_common.losses import Estimate, Parts, variance_lost
from wp_compress.measures import Variance
from wp_graph.executor import Arrays, predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of

_OWN_ERROR_SHARE = 0.07  # that a budget of 1 may add, which is 0.3 dB
# Of the input's variance. A smaller change is float32's own, and a larger one makes another signal.
_LEAST_CHANGE, _MOST_CHANGE = 1e-9, 0.75


class Signal(NamedTuple):
    factors: np.ndarray | float  # that make it of the output: 1, or the input of a mask
    errors: np.ndarray  # of the given model, in each of its values


class Denoising(Variance):
    def __init__(self, head: str, exact: np.ndarray, parts: Parts, signals: list[Signal]) -> None:
        super().__init__(head, exact, parts)
        self._signals = signals

    def unit_of(self, outputs: np.ndarray) -> str:
        as_numbers = super()._lost(outputs, self.exact[: len(outputs)])
        return self.unit if as_numbers == self.estimate(outputs) else "steps of 0.3 dB"

    def summary(self, outputs: np.ndarray) -> str:
        growth = max(
            np.mean((factors * (outputs - self.exact) + errors) ** 2) / np.mean(errors**2)
            for factors, errors in self._signals
        )
        return f"The signal's error grows by about {10 * np.log10(growth):.2f} dB.\n"

    def _lost(self, outputs: np.ndarray, exact: np.ndarray) -> Estimate:
        losses = [super()._lost(outputs, exact)]
        for signal in self._signals:
            # On other samples than its own, only their spread counts.
            factors, errors = (np.resize(each, exact.shape) for each in signal)
            worse = factors * (outputs.reshape(exact.shape) - exact) + errors
            added = variance_lost(worse, errors, True, self._parts)
            losses.append(added.over(100 * _OWN_ERROR_SHARE))
        return max(losses)


def signals_of(
    graph: Graph, x: Arrays, number: int, exact: np.ndarray, y: np.ndarray | None
) -> list[Signal]:
    """Each way in which output `number` may be a denoiser's. `y` may be its targets."""
    source = next((n for n, each in enumerate(x) if each.size == exact.size), None)
    if source is None or len(exact) < 2 or not exact.var(axis=0).any():
        return []
    given = x[source].reshape(exact.shape).astype(float)
    y = y.reshape(exact.shape) if y is not None and y.size == exact.size else None

    def run(changed: np.ndarray) -> np.ndarray:
        changed = changed.astype(np.float32).reshape(x[source].shape)
        return predict(graph, [*x[:source], changed, *x[source + 1 :]])[number]

    has_bottleneck = any(2 * op.output.size <= exact[0].size for op in graph.operators)
    errors = _errors_of_signal(given, exact, y, run, has_bottleneck)
    found = [] if errors is None else [Signal(1.0, errors)]
    # A mask has a share for each band of a spectrum of magnitudes.
    if heads_of(graph)[number] == "sigmoid" and exact.shape[-1] > 1 and given.min() >= 0:
        found.append(Signal(given, _errors_of_mask(given, exact, y)))
    return [each for each in found if each.errors.any()]


def _errors_of_mask(given: np.ndarray, mask: np.ndarray, y: np.ndarray | None) -> np.ndarray:
    if y is not None:  # clean magnitudes, or ideal masks
        return min(mask * given - y, (mask - y) * given, key=np.linalg.norm)
    # What a Wiener filter expects, of which half is in the phase.
    return _random_signs(mask) * given * np.sqrt(np.abs(mask * (1 - mask)) / 2)


def _errors_of_signal(
    given: np.ndarray,
    exact: np.ndarray,
    y: np.ndarray | None,
    run: Callable[[np.ndarray], np.ndarray],
    has_bottleneck: bool,
) -> np.ndarray | None:
    # The two may be in different units, so the output is first fitted to the input.
    axes = tuple(range(exact.ndim - 1)) if exact.ndim > 2 else None
    ours, theirs = (each - each.mean(axes, float, keepdims=True) for each in (exact, given))
    gains = np.mean(ours * theirs, axes) / np.maximum(np.mean(ours**2, axes), 1e-30)
    change = theirs - gains * ours
    share = change.var(axis=0).mean() / max(given.var(axis=0).mean(), 1e-30)
    if not _LEAST_CHANGE < share < _MOST_CHANGE or np.any(gains <= 0):
        return None
    if y is not None and np.mean((exact - y) ** 2) < 2 * np.mean((change / gains) ** 2):
        return exact - y  # as they are clean signals
    # The model's own outputs stand in for clean signals, and what it took away for their noise.
    errors = run(given - change + change * _random_signs(change)) - exact
    # An autoencoder's bottleneck stops such noise, so it is judged by what it leaves out.
    left_out = change / gains * np.sqrt(0.01 / _OWN_ERROR_SHARE)
    return max(errors, left_out, key=np.var) if has_bottleneck else errors


def _random_signs(like: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], like.shape)
