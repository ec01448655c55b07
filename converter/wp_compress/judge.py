"""Estimates what a pooled model loses against the given one, in the budget's units."""

import numpy as np

from wp_common.losses import ClassLoss, Estimate, variance_lost
from wp_common.task import CLASSES, Task, labels_of
from wp_compress.answers import Answers
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, implied_task
from wp_graph.parts import measured_parts

Outputs = list[np.ndarray]  # of each output of the model, for each sample


class Judge:
    """For classes the loss is in points of accuracy, and otherwise in percent of the variance.

    With several outputs it is that of the worst.
    """

    def __init__(
        self, graph: Graph, exact: Outputs, y: np.ndarray | None, task: Task | None = None
    ) -> None:
        """`task` is for these labels `y`, and by default is worked out from them."""
        heads, self.exact, self._parts = heads_of(graph), exact, measured_parts(graph)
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

    @property
    def unit(self) -> str:
        if not any(self.answers):
            return "percent of the output's variance"
        counts_objects = any(each and each.background is not None for each in self.answers)
        points = "percent of the objects" if counts_objects else "points"
        return points if all(self.answers) else f"{points}, or percent of an output's variance"

    def predicted_loss(self, outputs: Outputs, exact: Outputs) -> float:
        """A smooth stand-in for the loss, which a few hundred samples measure well."""
        rows = zip(self.answers, self._parts, outputs, exact, strict=True)
        return sum(
            answers.predicted_loss(ours, theirs)
            if answers
            else variance_lost(ours, theirs, True, parts).loss
            for answers, parts, ours, theirs in rows
        )

    def estimate(self, outputs: Outputs, saw_labels: bool = False) -> Estimate:
        """`outputs` may be those of the first few samples alone."""
        return max(
            answers.estimate(outputs[n], saw_labels) if answers else self._variance(outputs, n)
            for n, answers in enumerate(self.answers)
        )

    def counted(self, outputs: Outputs) -> Estimate | None:
        """The loss as it is, rather than an estimate. Classes need labels for that."""
        counts = [
            answers.counted(outputs[n]) if answers else self._variance(outputs, n)
            for n, answers in enumerate(self.answers)
        ]
        return max(filter(None, counts), default=None)

    def worst_class(self, outputs: Outputs) -> ClassLoss | None:
        """The one that has most clearly lost, of those that the labels name."""
        number = self.task.labelled
        if number is None or self.labels is None or not (answers := self.answers[number]):
            return None
        return max(answers.by_class(outputs[number]), key=lambda each: each.clear_loss)

    def _variance(self, outputs: Outputs, number: int) -> Estimate:
        ours = outputs[number]
        return variance_lost(ours, self.exact[number][: len(ours)], True, self._parts[number])
