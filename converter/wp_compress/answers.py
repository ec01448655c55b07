"""Measures an output that names classes: one for each sample, or one for each cell of a grid."""

import bisect
import math

import numpy as np
from scipy import special

from wp_common.losses import (
    ClassLoss,
    Estimate,
    background_of,
    class_losses,
    class_weights,
    least_variance,
    points_lost,
    variance_lost,
)
from wp_compress.measures import Measure

# If none of n answers changes, up to 3 in n may still be lost, with 95% confidence.
ANSWERS_FOR_A_POINT = 300
LEAST_ANSWERS = 30
_POINTS_A_NAT = 35.0  # of KL divergence, from pooling that is untrained
_VARIANCE_A_POINT = 20.0  # percent, in the scores; a few is usual
# The mean odds of an answer. Without labels, a model is taken to be right at least so often. And
# where it is sure of nearly every answer, a few would decide the predicted loss.
_LEAST_CONFIDENT, _MOST_CONFIDENT = 0.8, 0.93
_SHARPNESSES = (2.0 ** np.arange(-5, 6.1, 0.25)).tolist()  # each is one over a temperature
# Standard deviations before any label is seen: of the sharpness's logarithm, and of the trust.
_SHARPNESS_SPREAD, _TRUST_SPREAD = 0.5, 0.25
_LEAST_LOG = -7.0  # so that a wrong label, or a probability that int8 made 0, decides nothing
_ROUNDED_AWAY = 2e-4  # a usual probability, of those that int8 makes 0
_FITTED_VALUES = 1 << 20


class Answers(Measure):
    """A changed answer costs the odds of the old one, less those of the new one.

    The odds are softmax(sharpness * (given logits + trust * their change)), and labels fit both
    numbers. A detector's loss is a share of its objects.
    """

    def __init__(
        self, head: str, exact: np.ndarray, labels: np.ndarray | None, are_unseen: bool
    ) -> None:
        self.exact, self.labels, self._head, self._are_unseen = exact, labels, head, are_unseen
        logits = logits_of(head, exact)
        self.given = logits.argmax(axis=-1)
        self.classes = self.given if labels is None else labels
        self.counts = np.bincount(self.classes.ravel(), minlength=logits.shape[-1])
        self.background = background_of(self.given)
        self.unit = "points" if self.background is None else "percent of the objects"
        is_counted = self.given != self.background
        self._answers_a_sample = max(is_counted.sum(), 1) / len(exact)
        if labels is None:
            self.sharpness = max(_sharpness_for(_LEAST_CONFIDENT, logits[is_counted]), 1.0)
        else:
            self.sharpness = _likeliest_sharpness(logits, labels)
        self._softness = min(_sharpness_for(_MOST_CONFIDENT, logits[is_counted]), self.sharpness)
        self._weights = np.ones(is_counted.shape)
        if labels is not None and self.background is None:
            # So that a gain on common classes cannot hide a loss on rare ones.
            self._weights = class_weights(_odds(self.sharpness * logits), labels)[labels]

    def samples_needed(self, budget: float) -> int:
        wanted = max(ANSWERS_FOR_A_POINT / max(budget, 0.01), LEAST_ANSWERS)
        if self.background is None and self.given.shape[1] > 1:
            return super().samples_needed(budget)
        return math.ceil(wanted / self._answers_a_sample)

    def predicted_loss(self, outputs: np.ndarray, exact: np.ndarray) -> float:
        ours, theirs = (
            special.log_softmax(self._softness * logits_of(self._head, each), axis=-1)
            for each in (outputs, exact)
        )
        return _POINTS_A_NAT * self._points((np.exp(theirs) * (theirs - ours)).sum(-1)).loss / 100

    def estimate(self, outputs: np.ndarray) -> Estimate:
        rows, answers = slice(len(outputs)), self._answers(outputs)
        logits = self.sharpness * logits_of(self._head, self.exact[rows])

        def lost(logits: np.ndarray) -> Estimate:
            both = np.stack([self.given[rows], answers], axis=-1)
            odds = np.take_along_axis(_odds(logits), both, axis=-1)
            return self._points(odds[..., 0] - odds[..., 1])

        if self.labels is None:  # nothing then shows that scores which are far off do no harm
            least = least_variance(self._head, self.exact)
            error = variance_lost(outputs, self.exact[rows], least=least)
            return max(lost(logits), error.over(_VARIANCE_A_POINT))
        change = self._change(outputs, logits)
        trust, doubt = _fitted_trust(logits, change, self.labels[rows], self._weights[rows])
        loss, noise = lost(logits + trust * change)
        spread = lost(logits + (trust - doubt) * change).loss - loss
        corrected = Estimate(loss, math.hypot(noise, spread))
        # Labels that the given model has learnt speak for it, whatever the change is worth.
        return corrected if self._are_unseen else min(corrected, lost(logits), key=Estimate.bound)

    def counted(self, outputs: np.ndarray) -> Estimate | None:
        if self.labels is None:
            return None
        rows = slice(len(outputs))
        was, now = (a == self.labels[rows] for a in (self.given[rows], self._answers(outputs)))
        return self._points(self._weights[rows] * (was.astype(float) - now))

    def by_class(self, outputs: np.ndarray) -> list[ClassLoss]:
        rows = slice(len(outputs))
        return class_losses(self.given[rows], self._answers(outputs), self.classes[rows])

    def _answers(self, outputs: np.ndarray) -> np.ndarray:
        return logits_of(self._head, outputs).argmax(axis=-1)

    def _change(self, outputs: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Of the sharpened `logits`, without the part that only rescales them."""
        exact = self.exact[: len(outputs)]
        outputs = outputs.reshape(exact.shape)
        if self._head in ("softmax", "sigmoid"):
            outputs = np.where(outputs > 0, outputs, np.minimum(exact, _ROUNDED_AWAY))
        if self._head == "sigmoid":
            outputs = np.where(outputs == 255 / 256, np.maximum(exact, 1 - _ROUNDED_AWAY), outputs)
        odds = _odds(logits)
        change, own = (
            each - (odds * each).sum(axis=-1, keepdims=True)
            for each in (self.sharpness * logits_of(self._head, outputs) - logits, logits)
        )
        return change - own * np.sum(odds * change * own) / max(np.sum(odds * own**2), 1e-30)

    def _points(self, gaps: np.ndarray) -> Estimate:
        """From those of each cell."""
        if self.background is None:
            return points_lost(gaps.mean(axis=1))
        return points_lost(gaps.sum(axis=1)).over(self._answers_a_sample)


def logits_of(head: str, outputs: np.ndarray) -> np.ndarray:
    """[sample, cell, class]"""
    scores = outputs.reshape(len(outputs), -1, outputs.shape[-1]).astype(float)
    if head == "softmax":
        return np.log(np.maximum(scores, 1e-30))
    if head == "sigmoid":
        scores = special.logit(np.clip(scores, 1e-7, 1 - 1e-7))
    return np.concatenate([0 * scores, scores], axis=-1) if scores.shape[-1] == 1 else scores


def _odds(logits: np.ndarray) -> np.ndarray:
    return special.softmax(logits, axis=-1)


def _sharpness_for(confidence: float, logits: np.ndarray) -> float:
    def is_enough(sharpness: float) -> bool:
        return _odds(sharpness * logits).max(axis=-1).sum() >= confidence * len(logits)

    return _SHARPNESSES[bisect.bisect_left(_SHARPNESSES[:-1], True, key=is_enough)]


def _likeliest_sharpness(logits: np.ndarray, labels: np.ndarray) -> float:
    """Few training samples leave a model too sure, and label smoothing not sure enough."""
    rows = slice(max(_FITTED_VALUES // logits[0].size, LEAST_ANSWERS))

    def fit(sharpness: float) -> float:
        logs = special.log_softmax(sharpness * logits[rows], axis=-1)
        picked = np.take_along_axis(logs, labels[rows, :, None], axis=-1)
        prior = (math.log(sharpness) / _SHARPNESS_SPREAD) ** 2 / 2
        return float(np.maximum(picked, _LEAST_LOG).mean(axis=1).sum() - prior)

    return float(max(_SHARPNESSES, key=fit))


def _fitted_trust(
    logits: np.ndarray, change: np.ndarray, labels: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    """And its standard error: by one step of Newton's method from 0, with a normal prior.

    At 0 the change is noise. At a half, the changed model is as good as the given one. Every label
    tells of it, and not just those of changed answers, so this has less noise than a count.
    """
    slopes = (weights * np.take_along_axis(change, labels[..., None], axis=-1)[..., 0]).sum(axis=1)
    curvature = np.sum(weights[..., None] * _odds(logits) * change**2)
    # Weights, cells that err together and odds that are off all make a label worth less.
    worth = curvature / max(np.sum(slopes**2), curvature, 1e-30)
    precision = worth * curvature + _TRUST_SPREAD**-2
    return min(worth * slopes.sum() / precision, 1.0), precision**-0.5
