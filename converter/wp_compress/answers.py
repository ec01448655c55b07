"""Measures an output that names classes: one for each sample, or one for each cell of a grid."""

import numpy as np
from scipy import special

from wp_common.losses import (
    ClassLoss,
    Estimate,
    background_of,
    class_losses,
    class_weights,
    points_lost,
)

_POINTS_A_NAT = 35.0  # of KL divergence, from pooling that is untrained
_SHARPNESSES = 2.0 ** np.arange(-3, 6.1, 0.25)
_AS_LIKELY = 4.0  # nats; a sharpness this near the most likely one will do
_LEAST_LOG = -7.0  # so that a wrong label, or a probability that int8 made 0, decides nothing
_MOST_CONFIDENT, _MAX_SOFTENINGS = 0.93, 30
# After training on labels, the share of the float model's estimate that is really lost.
_SHARE, _SHARE_SPREAD = 0.7, 0.35


class Answers:
    """The given model's, on some samples. A detector's loss is a share of its objects."""

    def __init__(self, head: str, exact: np.ndarray, labels: np.ndarray | None) -> None:
        self._head, self._labels, self._sharpness = head, labels, 1.0
        logits = self.logits(exact)
        self.given = logits.argmax(axis=-1)
        self.classes = self.given if labels is None else labels
        self.counts = np.bincount(self.classes.ravel(), minlength=logits.shape[-1])
        self.background = background_of(self.given)
        counts = self.given != self.background
        self.count = len(exact) if self.background is None else int(counts.sum())
        self._scale = counts.size / max(counts.sum(), 1)
        if labels is not None:
            self._sharpness = _likeliest_sharpness(logits, labels)
        self._odds = special.softmax(self._sharpness * logits, axis=-1)
        self._weights = np.ones(counts.shape)
        if labels is not None and self.background is None:
            # So that a gain on common classes cannot hide a loss on rare ones.
            self._weights = class_weights(self._odds, labels)[labels]
        # Where a model is sure of nearly every answer, a few would decide the predicted loss.
        for _ in range(_MAX_SOFTENINGS if counts.any() else 0):
            odds = special.softmax(self._sharpness * logits[counts], axis=-1)
            if odds.max(axis=-1).mean() <= _MOST_CONFIDENT:
                break
            self._sharpness *= 0.8

    def logits(self, outputs: np.ndarray) -> np.ndarray:
        """[sample, cell, class]"""
        scores = outputs.reshape(len(outputs), -1, outputs.shape[-1]).astype(float)
        if self._head == "softmax":
            return np.log(np.maximum(scores, 1e-30))
        if self._head == "sigmoid":
            scores = special.logit(np.clip(scores, 1e-7, 1 - 1e-7))
        return np.concatenate([0 * scores, scores], axis=-1) if scores.shape[-1] == 1 else scores

    def predicted_loss(self, outputs: np.ndarray, exact: np.ndarray) -> float:
        ours, theirs = (
            special.log_softmax(self._sharpness * self.logits(each), axis=-1)
            for each in (outputs, exact)
        )
        nats = (np.exp(theirs) * (theirs - ours)).sum(axis=-1).mean()
        return _POINTS_A_NAT * self._scale * float(nats)

    def estimate(self, outputs: np.ndarray, saw_labels: bool) -> Estimate:
        """What the given model thinks the changed answers cost. It has little noise."""
        answers = self.logits(outputs).argmax(axis=-1)
        odds = self._odds[: len(outputs)]
        theirs = np.take_along_axis(odds, answers[..., None], axis=-1)[..., 0]
        believed = self._points(odds.max(axis=-1) - theirs)
        if not saw_labels or (counted := self.counted(outputs)) is None:
            return believed
        # A model that has learnt from labels also changes answers for the better, which only
        # labels show. Their count is noisy, so the two are weighed by their precision.
        doubt = np.hypot(_SHARE_SPREAD * believed.loss, believed.noise)
        trust = doubt**2 / (doubt**2 + counted.noise**2)
        loss = trust * counted.loss + (1 - trust) * _SHARE * believed.loss
        return Estimate(float(loss), float(np.sqrt(trust) * counted.noise))

    def counted(self, outputs: np.ndarray) -> Estimate | None:
        if self._labels is None:
            return None
        rows = slice(len(outputs))
        was, now = (
            answers == self._labels[rows]
            for answers in (self.given[rows], self.logits(outputs).argmax(axis=-1))
        )
        return self._points(self._weights[rows] * (was.astype(float) - now))

    def by_class(self, outputs: np.ndarray) -> list[ClassLoss]:
        """Without labels, a sample's class is the one that the given model names."""
        rows, answers = slice(len(outputs)), self.logits(outputs).argmax(axis=-1)
        return class_losses(self.given[rows], answers, self.classes[rows])

    def _points(self, gaps: np.ndarray) -> Estimate:
        """From those of each cell."""
        is_detector = self.background is not None
        weight = self._scale / gaps.shape[1] if is_detector else 1.0
        found = points_lost(gaps.sum(axis=1) if is_detector else gaps.mean(axis=1))
        return Estimate(weight * found.loss, weight * found.noise)


def _likeliest_sharpness(logits: np.ndarray, labels: np.ndarray) -> float:
    """Label smoothing, or a loss other than cross-entropy, leaves scores that are no odds."""
    logs = (special.log_softmax(s * logits, axis=-1) for s in _SHARPNESSES)
    picked = (np.take_along_axis(each, labels[..., None], axis=-1) for each in logs)
    fits = np.array([np.maximum(each, _LEAST_LOG).mean(axis=1).sum() for each in picked])
    likely = _SHARPNESSES[fits >= fits.max() - _AS_LIKELY]
    return float(likely[np.abs(np.log(likely)).argmin()])
