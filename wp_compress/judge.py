"""Estimates what a pooled model loses against the float one, in the budget's units."""

from typing import NamedTuple

import numpy as np
from scipy import special

from wp_keras.ops import Network

Outputs = list[np.ndarray]  # of each output of the model, for each sample
_POINTS_A_NAT = 35.0  # of KL divergence, from pooling that is untrained
_SHARPNESSES = 2.0 ** np.arange(-1, 6.1, 0.25)
_AS_LIKELY = 4.0  # nats; a sharpness this near the most likely one will do
_MOST_CONFIDENT, _MAX_SOFTENINGS = 0.93, 30
# After training on labels, the share of the float model's estimate that is really lost.
_SHARE, _SHARE_SPREAD = 0.7, 0.35


class Estimate(NamedTuple):
    loss: float
    noise: float  # its standard error


class Judge:
    """For classes the loss is in points of accuracy, and otherwise in percent of the variance.

    With several outputs it is that of the worst.
    """

    def __init__(self, network: Network, exact: Outputs, y: np.ndarray | None) -> None:
        kinds = {op.output: op.kind for op in network.ops}
        heads = [kinds.get(value, "") for value in network.outputs]
        self._exact = exact
        self.labels = y if len(heads) == 1 and _predicts(exact[0], heads[0], y) else None
        self._heads = [
            _Classes(head, out, self.labels)
            if head == "softmax" or self.labels is not None
            else None
            for head, out in zip(heads, exact, strict=True)
        ]

    @property
    def unit(self) -> str:
        return "points" if all(self._heads) else "percent of the output's variance"

    def harm(self, outputs: Outputs, exact: Outputs) -> float:
        """A smooth stand-in for the loss, which a few hundred samples measure well."""
        return sum(
            head.harm(ours, theirs) if head else variance_lost(ours, theirs).loss
            for head, ours, theirs in zip(self._heads, outputs, exact, strict=True)
        )

    def estimate(self, outputs: Outputs, saw_labels: bool = False) -> Estimate:
        return max(
            head.estimate(ours, saw_labels) if head else variance_lost(ours, theirs)
            for head, ours, theirs in zip(self._heads, outputs, self._exact, strict=True)
        )

    def counted(self, outputs: Outputs) -> Estimate | None:
        """The loss as it is, rather than an estimate. Classes need labels for that."""
        if (head := self._heads[0]) and self.labels is not None:
            return head.counted(outputs[0])
        return None if any(self._heads) else self.estimate(outputs)

    def scores_classes(self, y: np.ndarray | None) -> bool:
        """Whether an accuracy of the first output on `y` would mean anything."""
        return y is not None and self._heads[0] is not None and self._exact[0].ndim == 2


def variance_lost(outputs: np.ndarray, exact: np.ndarray) -> Estimate:
    """The mean squared error, in percent of the variance from sample to sample."""
    ours, theirs = (each.reshape(len(exact), -1).astype(float) for each in (outputs, exact))
    variance = max(theirs.var(axis=0).mean(), 1e-6 * np.square(theirs).mean(), 1e-30)
    errors = 100 * np.square(ours - theirs).mean(axis=1) / variance
    return Estimate(float(errors.mean()), float(errors.std() / np.sqrt(len(errors))))


def points_lost(gaps: np.ndarray) -> Estimate:
    """From each sample's loss. The noise allows for half a changed answer that none happened on."""
    noise = np.sqrt(np.square(gaps - gaps.mean()).sum() + 0.25) / len(gaps)
    return Estimate(float(100 * gaps.mean()), float(100 * noise))


class _Classes:
    def __init__(self, head: str, exact: np.ndarray, labels: np.ndarray | None) -> None:
        self._head, self._labels, self._sharpness = head, labels, 1.0
        logits = _logits(exact, head)
        if labels is not None:
            # Label smoothing, or a loss other than cross-entropy, leaves scores that are no
            # probabilities.
            logs = (special.log_softmax(s * logits[:, 0], axis=-1) for s in _SHARPNESSES)
            fits = np.array([each[np.arange(len(labels)), labels].sum() for each in logs])
            likely = _SHARPNESSES[fits >= fits.max() - _AS_LIKELY]
            self._sharpness = likely[np.abs(np.log(likely)).argmin()]
        self._odds = special.softmax(self._sharpness * logits, axis=-1)
        # Where a model is sure of nearly every sample, a few would decide the harm.
        for _ in range(_MAX_SOFTENINGS):
            if special.softmax(self._sharpness * logits, -1).max(-1).mean() > _MOST_CONFIDENT:
                self._sharpness *= 0.8

    def harm(self, outputs: np.ndarray, exact: np.ndarray) -> float:
        ours, theirs = (
            special.log_softmax(self._sharpness * _logits(each, self._head), axis=-1)
            for each in (outputs, exact)
        )
        return _POINTS_A_NAT * float((np.exp(theirs) * (theirs - ours)).sum(axis=-1).mean())

    def estimate(self, outputs: np.ndarray, saw_labels: bool) -> Estimate:
        """What the float model thinks the changed answers cost. It has little noise."""
        answers = _logits(outputs, self._head).argmax(axis=-1)
        theirs = np.take_along_axis(self._odds, answers[..., None], axis=-1)[..., 0]
        believed = points_lost((self._odds.max(axis=-1) - theirs).mean(axis=1))
        if not saw_labels or self._labels is None:
            return believed
        # A model that has learnt from labels also changes answers for the better, which only
        # labels show. Their count is noisy, so the two are weighed by their precision.
        counted = self.counted(outputs)
        doubt = np.hypot(_SHARE_SPREAD * believed.loss, believed.noise)
        trust = doubt**2 / (doubt**2 + counted.noise**2)
        loss = trust * counted.loss + (1 - trust) * _SHARE * believed.loss
        return Estimate(float(loss), float(np.sqrt(trust) * counted.noise))

    def counted(self, outputs: np.ndarray) -> Estimate:
        before, after = (
            e[:, 0].argmax(axis=-1) for e in (self._odds, _logits(outputs, self._head))
        )
        return points_lost((before == self._labels).astype(float) - (after == self._labels))


def _logits(outputs: np.ndarray, head: str) -> np.ndarray:
    """[sample, cell, class]"""
    scores = outputs.reshape(len(outputs), -1, outputs.shape[-1]).astype(float)
    if head == "softmax":
        return np.log(np.maximum(scores, 1e-30))
    if head == "sigmoid":
        scores = special.logit(np.clip(scores, 1e-7, 1 - 1e-7))
    return np.concatenate([0 * scores, scores], axis=-1) if scores.shape[-1] == 1 else scores


def _predicts(exact: np.ndarray, head: str, y: np.ndarray | None) -> bool:
    """Whether `y` are this output's classes: it names them well beyond chance."""
    logits = _logits(exact, head)
    if y is None or y.ndim != 1 or y.dtype.kind != "i" or logits.shape[1] > 1:
        return False
    if y.max() >= logits.shape[2]:
        return False
    answers = logits[:, 0].argmax(axis=-1)
    shares = [np.bincount(each, minlength=logits.shape[2]) / len(y) for each in (answers, y)]
    chance = float(shares[0] @ shares[1])
    return bool(np.mean(answers == y) > chance + (1 - chance) / 5)
