"""Estimates what a pooled model loses against the given one, in the budget's units."""

import numpy as np

from wp_common.data.samples import Samples
from wp_common.losses import (
    ClassLoss,
    Estimate,
    least_variance,
    noise_factor_of_runs,
    variance_lost,
)
from wp_common.task import CLASSES, Task, labels_of
from wp_compress.answers import Answers
from wp_compress.denoising import OWN_ERROR_SHARE, own_errors
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, implied_task
from wp_graph.parts import deviation_behind, measured_parts

Outputs = list[np.ndarray]  # of each output of the model, for each sample
# Percent of the variance, for a budget of 1. An anomaly score only has to stay on its side of a
# threshold past the normal ones, and such an error takes under 1 in 100 across.
_SCORE_SHARE = 8


class Judge:
    """For classes the loss is in points of accuracy, and otherwise in percent of the variance.

    With several outputs it is that of the worst.
    """

    def __init__(
        self, graph: Graph, samples: Samples, exact: Outputs, task: Task | None = None
    ) -> None:
        """`task` is for the labels of these samples, and by default is worked out from them."""
        self.exact, self.heads, self._parts = exact, heads_of(graph), measured_parts(graph)
        self._is_score = [bool(deviation_behind(graph, each)) for each in graph.outputs]
        self._is_stateful = graph.is_stateful
        heads, y = self.heads, samples.y
        self.task = task = task or implied_task(graph).given(heads, exact, y)
        self.labels = (
            None if task.labelled is None else labels_of(y, exact[task.labelled].shape[1:])
        )
        self.teaches_labels = self.labels is not None and task.teaches_labels(heads)
        # A sigmoid is an answer only if labels say so: it may as well bound a regression.
        self.answers = [
            Answers(heads[n], exact[n], self.labels if n == task.labelled else None)
            if meaning == CLASSES or n == task.labelled
            else None
            for n, meaning in enumerate(task.meanings)
        ]
        self.own_errors = [
            None if answers else own_errors(graph, samples.x, n, exact[n], y)
            for n, answers in enumerate(self.answers)
        ]

    @property
    def unit(self) -> str:
        errors, spread = self.own_errors[0], self.exact[0].var(axis=0).mean()
        if errors is not None and 100 * OWN_ERROR_SHARE * errors.var() < spread:
            return "steps of 0.3 dB"
        if all(self._is_score):
            return f"steps of {_SCORE_SHARE}% of the score's variance"
        if not any(self.answers):
            return "percent of the output's variance"
        counts_objects = any(each and each.background is not None for each in self.answers)
        points = "percent of the objects" if counts_objects else "points"
        return points if all(self.answers) else f"{points}, or percent of an output's variance"

    def predicted_loss(self, outputs: Outputs, exact: Outputs) -> float:
        """A smooth stand-in for the loss, which a few hundred samples measure well."""
        rows = zip(self.answers, outputs, exact, strict=True)
        return sum(
            answers.predicted_loss(ours, theirs) if answers else self._numbers(n, ours, theirs).loss
            for n, (answers, ours, theirs) in enumerate(rows)
        )

    def estimate(self, outputs: Outputs, saw_labels: bool = False) -> Estimate:
        """`outputs` may be those of the first few samples alone."""
        worst = max(
            answers.estimate(outputs[n], saw_labels) if answers else self._variance(outputs, n)
            for n, answers in enumerate(self.answers)
        )
        return self._allowing_for_runs(worst, outputs)

    def counted(self, outputs: Outputs) -> Estimate | None:
        """The loss as it is, rather than an estimate. Classes need labels for that."""
        counts = [
            answers.counted(outputs[n]) if answers else self._variance(outputs, n)
            for n, answers in enumerate(self.answers)
        ]
        worst = max(filter(None, counts), default=None)
        return worst and self._allowing_for_runs(worst, outputs)

    def worst_class(self, outputs: Outputs) -> ClassLoss | None:
        """The one that has most clearly lost, of those that the labels name."""
        number = self.task.labelled
        if number is None or self.labels is None or not (answers := self.answers[number]):
            return None
        return max(answers.by_class(outputs[number]), key=lambda each: each.clear_loss)

    def _allowing_for_runs(self, estimate: Estimate, outputs: Outputs) -> Estimate:
        """Samples that follow on are alike, so the noise is that between stretches of them."""
        if not self._is_stateful:
            return estimate
        pairs = zip(outputs, self.exact, strict=True)
        factor = max(noise_factor_of_runs(ours, exact[: len(ours)]) for ours, exact in pairs)
        return Estimate(estimate.loss, estimate.noise * factor)

    def _variance(self, outputs: Outputs, number: int) -> Estimate:
        ours = outputs[number]
        return self._numbers(number, ours, self.exact[number][: len(ours)])

    def _numbers(self, number: int, ours: np.ndarray, exact: np.ndarray) -> Estimate:
        parts = self._parts[number]
        lost = variance_lost(ours, exact, True, parts, least_variance(self.heads[number], exact))
        if self._is_score[number]:
            return lost.over(_SCORE_SHARE)
        if (errors := self.own_errors[number]) is None:
            return lost
        errors = np.resize(errors, exact.shape)  # only their spread counts
        added = variance_lost(ours.reshape(exact.shape) - exact + errors, errors, True, parts)
        return max(lost, added.over(100 * OWN_ERROR_SHARE))
