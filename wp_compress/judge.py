"""Estimates what a pooled model loses against the float one, in the budget's units."""

import numpy as np
from scipy import special

from wp_common.losses import Estimate, class_weights, points_lost, variance_lost
from wp_common.task import CLASSES, Task, labels_of
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, implied_task
from wp_graph.parts import measured_parts

Outputs = list[np.ndarray]  # of each output of the model, for each sample
_POINTS_A_NAT = 35.0  # of KL divergence, from pooling that is untrained
_SHARPNESSES = 2.0 ** np.arange(-1, 6.1, 0.25)
_AS_LIKELY = 4.0  # nats; a sharpness this near the most likely one will do
_MOST_CONFIDENT, _MAX_SOFTENINGS = 0.93, 30
# After training on labels, the share of the float model's estimate that is really lost.
_SHARE, _SHARE_SPREAD = 0.7, 0.35


class Judge:
    """For classes the loss is in points of accuracy, and otherwise in percent of the variance.

    With several outputs it is that of the worst.
    """

    def __init__(
        self, graph: Graph, exact: Outputs, y: np.ndarray | None, task: Task | None = None
    ) -> None:
        """`task` is for these labels `y`, and by default is worked out from them."""
        heads, self._exact, self._parts = heads_of(graph), exact, measured_parts(graph)
        self.task = task = task or implied_task(graph).given(heads, exact, y)
        self.labels = (
            None if task.labelled is None else labels_of(y, exact[task.labelled].shape[1:])
        )
        self.teaches_labels = self.labels is not None and task.teaches_labels(heads)
        # A sigmoid is an answer only if labels say so: it may as well bound a regression.
        self._heads = [
            _Classes(heads[n], exact[n], self.labels if n == task.labelled else None)
            if meaning == CLASSES or n == task.labelled
            else None
            for n, meaning in enumerate(task.meanings)
        ]

    @property
    def unit(self) -> str:
        if any(self._heads):
            return "points" if all(self._heads) else "points, or percent of an output's variance"
        return "percent of the output's variance"

    def harm(self, outputs: Outputs, exact: Outputs) -> float:
        """A smooth stand-in for the loss, which a few hundred samples measure well."""
        return sum(
            head.harm(ours, theirs) if head else variance_lost(ours, theirs, True, parts).loss
            for head, parts, ours, theirs in zip(
                self._heads, self._parts, outputs, exact, strict=True
            )
        )

    def estimate(self, outputs: Outputs, saw_labels: bool = False) -> Estimate:
        """`outputs` may be those of the first few samples alone."""
        return max(
            head.estimate(ours, saw_labels)
            if head
            else variance_lost(ours, theirs[: len(ours)], True, parts)
            for head, parts, ours, theirs in zip(
                self._heads, self._parts, outputs, self._exact, strict=True
            )
        )

    def counted(self, outputs: Outputs) -> Estimate | None:
        """The loss as it is, rather than an estimate. Classes need labels for that."""
        counts = [
            head.counted(ours) if head else variance_lost(ours, theirs, True, parts)
            for head, parts, ours, theirs in zip(
                self._heads, self._parts, outputs, self._exact, strict=True
            )
        ]
        return max(filter(None, counts), default=None)


class _Classes:
    def __init__(self, head: str, exact: np.ndarray, labels: np.ndarray | None) -> None:
        self._head, self._labels, self._sharpness = head, labels, 1.0
        logits = _logits(exact, head)
        self._is_right = logits.argmax(axis=-1) == labels
        if labels is not None:
            # Label smoothing, or a loss other than cross-entropy, leaves scores that are no
            # probabilities.
            logs = (special.log_softmax(s * logits, axis=-1) for s in _SHARPNESSES)
            picked = (np.take_along_axis(each, labels[..., None], axis=-1) for each in logs)
            fits = np.array([each.mean(axis=1).sum() for each in picked])
            likely = _SHARPNESSES[fits >= fits.max() - _AS_LIKELY]
            self._sharpness = likely[np.abs(np.log(likely)).argmin()]
        self._odds = special.softmax(self._sharpness * logits, axis=-1)
        if labels is not None:  # so that a gain on common classes cannot hide a loss on rare ones
            self._weights = class_weights(self._odds, labels)[labels]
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
        odds = self._odds[: len(outputs)]
        theirs = np.take_along_axis(odds, answers[..., None], axis=-1)[..., 0]
        believed = points_lost((odds.max(axis=-1) - theirs).mean(axis=1))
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
        is_right = _logits(outputs, self._head).argmax(axis=-1) == self._labels[rows]
        lost = self._is_right[rows].astype(float) - is_right
        return points_lost((self._weights[rows] * lost).mean(axis=1))


def _logits(outputs: np.ndarray, head: str) -> np.ndarray:
    """[sample, cell, class]"""
    scores = outputs.reshape(len(outputs), -1, outputs.shape[-1]).astype(float)
    if head == "softmax":
        return np.log(np.maximum(scores, 1e-30))
    if head == "sigmoid":
        scores = special.logit(np.clip(scores, 1e-7, 1 - 1e-7))
    return np.concatenate([0 * scores, scores], axis=-1) if scores.shape[-1] == 1 else scores
