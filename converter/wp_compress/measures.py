"""What one output loses against the given model's, in the budget's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wp_common.anomalies import Scores
from wp_common.errors import WeightPoolError
from wp_common.losses import Estimate, Parts, least_variance, points_lost, variance_lost

_RESAMPLINGS = 50
# Unknown faults are taken to score evenly over so many thresholds past the first. Where known ones
# are counted, the others only keep the score near the given model's.
_FAULT_SPREAD, _SPREAD_BESIDE_FAULTS = 1, 3


class Measure:
    """Its methods take a trial's outputs, which may be those of the first few samples alone."""

    unit: str
    exact: Any  # the given model's outputs

    def unit_of(self, outputs: Any) -> str:
        return self.unit

    def samples_needed(self, budget: float) -> int:
        """The fewest that can show a loss of this size."""
        return 100

    def predicted_loss(self, outputs: np.ndarray, exact: np.ndarray) -> float:
        """A smooth stand-in for the loss, which a few hundred of any samples measure well."""
        raise NotImplementedError

    def estimate(self, outputs: Any) -> Estimate:
        raise NotImplementedError

    def counted(self, outputs: Any) -> Estimate | None:
        """The loss as it is on these samples, if they show that."""
        return self.estimate(outputs)

    def summary(self, outputs: Any) -> str:
        """Lines for the user."""
        return ""


class Variance(Measure):
    unit = "percent of the output's variance"

    def __init__(self, head: str, exact: np.ndarray, parts: Parts) -> None:
        self.exact, self._head, self._parts = exact, head, parts

    def predicted_loss(self, outputs: np.ndarray, exact: np.ndarray) -> float:
        return self._lost(outputs, exact).loss

    def estimate(self, outputs: np.ndarray) -> Estimate:
        return self._lost(outputs, self.exact[: len(outputs)])

    def _lost(self, outputs: np.ndarray, exact: np.ndarray) -> Estimate:
        return variance_lost(outputs, exact, True, self._parts, least_variance(self._head, exact))


class Int8Scores(Variance):
    """Of anomaly scores that stay in int8, whose thresholds lie some three deviations up."""

    unit = "steps of 8% of the score's variance"

    def _lost(self, outputs: np.ndarray, exact: np.ndarray) -> Estimate:
        return Estimate(*(percent / 8 for percent in super()._lost(outputs, exact)))


class Detections(Variance):
    """Of an anomaly score: the worst of false alarms gained, faults lost, and drift."""

    unit = "points of detections or false alarms"

    def __init__(self, exact: np.ndarray, is_fault: np.ndarray | None, threshold: float) -> None:
        super().__init__("", exact, ())
        self._is_fault = np.zeros(len(exact), bool) if is_fault is None else is_fault == 1
        self._threshold = threshold

    def scores(self, outputs: np.ndarray) -> Scores:
        rows = slice(len(outputs))
        before, is_fault = self.exact.ravel()[rows], self._is_fault[rows]
        return Scores(before, outputs.ravel(), is_fault, self._threshold)

    def estimate(self, outputs: np.ndarray) -> Estimate:
        before, after, is_fault, threshold = self.scores(outputs)
        gained = (after > threshold).astype(float) - (before > threshold)
        found = [points_lost(each) for each in (gained[~is_fault], -gained[is_fault]) if len(each)]
        # Unknown faults would drift as the normal scores do that are nearest to the threshold.
        weights = np.square(np.minimum(before + after, 2 * threshold), dtype=float) * ~is_fault
        if weights.any():
            spread = _SPREAD_BESIDE_FAULTS if is_fault.any() else _FAULT_SPREAD
            shifts, weights = 100 * (after - before) / (spread * threshold), weights / weights.sum()
            drift = float(weights @ shifts)
            found.append(Estimate(abs(drift), float(np.linalg.norm(weights * (shifts - drift)))))
        return max(found, key=Estimate.bound)

    def summary(self, outputs: np.ndarray) -> str:
        before, after = self.scores(outputs).alarms()
        return f"Above the threshold of {self._threshold:.4g}: {after}; before, {before}.\n"


class Metric(Measure):
    """The user's own, of all outputs together. Its noise is by a paired bootstrap."""

    unit = "of the metric"

    def __init__(self, function: Callable[..., float], exact: list[np.ndarray], y: Any) -> None:
        is_like_output = y.ndim > 1 and y.size == exact[0].size  # loading has flattened it
        self._targets = y.reshape(exact[0].shape) if is_like_output else y
        self.exact, self._function = exact, function

    def estimate(self, outputs: list[np.ndarray]) -> Estimate:
        count = len(outputs[0])
        draws = np.random.default_rng(0).integers(count, size=(_RESAMPLINGS, count))
        before, after = (
            np.array([self._score(each, rows) for rows in (np.arange(count), *draws)])
            for each in (self.exact, outputs)
        )
        losses = before - after
        if not np.isfinite(losses[0]):
            raise WeightPoolError(
                f"The metric gives {before[0]} for the model and {after[0]} once it is int8, whose "
                "outputs may be just 0; make it give a finite number."
            )
        # Also one sample's worth, for changes that none of these samples happened on.
        variance = np.nanvar(losses[1:]) + np.nanvar(before[1:]) / count
        return Estimate(float(losses[0]), float(np.sqrt(variance)))

    def summary(self, outputs: list[np.ndarray]) -> str:
        rows = np.arange(len(outputs[0]))
        before, after = (self._score(each, rows) for each in (self.exact, outputs))
        return f"The metric goes from {before:.5g} to {after:.5g}.\n"

    def _score(self, outputs: list[np.ndarray], rows: np.ndarray) -> float:
        picked = [each[rows] for each in outputs]
        score = np.asarray(self._function(self._targets[rows], picked if picked[1:] else picked[0]))
        if score.size != 1 or score.dtype.kind not in "iuf":
            raise WeightPoolError(
                f"The metric gives {score.dtype} of shape {score.shape}; make it give one number "
                "for all samples."
            )
        return float(score.item())
