"""Estimates what a pooled model loses against the given one, in the budget's units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wp_common.data.samples import Samples
from wp_common.losses import ClassLoss, Estimate, noise_factor_of_runs
from wp_common.sampling import follow_on
from wp_common.task import ANOMALY, CLASSES, Task, labels_of
from wp_compress.answers import Answers
from wp_compress.denoising import Denoising, signals_of
from wp_compress.measures import Detections, Int8Scores, Measure, Metric, Variance
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, implied_task
from wp_graph.misses import misses_behind
from wp_graph.parts import measured_parts

Outputs = list[np.ndarray]  # of each output of the model, for each sample


class Judge:
    """Each output has a measure, and the worst decides. A metric takes the place of them all."""

    def __init__(
        self,
        graph: Graph,
        samples: Samples,
        exact: Outputs,
        task: Task | None = None,
        metric: Callable[..., float] | None = None,
        are_unseen: bool = True,
    ) -> None:
        """`task` is for the labels of these samples, and by default is worked out from them."""
        self.exact, self.heads, self._is_stateful = exact, heads_of(graph), graph.is_stateful
        self.seems_shuffled = graph.is_stateful and not follow_on(samples.x[0])
        self.task = task = task or implied_task(graph).given(self.heads, exact, samples.y)

        def measure(number: int, head: str, own: np.ndarray, parts: Any) -> Measure:
            # A sigmoid is an answer only if labels say so: it may as well bound a regression.
            if task.meanings[number] == CLASSES or number == task.labelled:
                labels = labels_of(samples.y, own.shape[1:]) if number == task.labelled else None
                return Answers(head, own, labels, are_unseen)
            if task.meanings[number] == ANOMALY and (threshold := graph.input_record.threshold):
                return Detections(own, samples.y if task.labels_faults else None, threshold)
            if misses_behind(graph, graph.outputs[number]):
                return Int8Scores(head, own, parts)
            if signals := signals_of(graph, samples.x, number, own, samples.y):
                return Denoising(head, own, parts, signals)
            return Variance(head, own, parts)

        self.measures = [*map(measure, range(len(exact)), self.heads, exact, measured_parts(graph))]
        self.answers = [each for each in self.measures if isinstance(each, Answers)]
        self.metric = Metric(metric, exact, samples.y) if metric else None
        has_labels = any(each.labels is not None for each in self.answers)
        self.teaches_labels = has_labels and task.teaches_labels(self.heads)

    def unit_of(self, outputs: Outputs) -> str:
        return ", or ".join(dict.fromkeys(m.unit_of(ours) for m, ours in self._judged(outputs)))

    def samples_needed(self, budget: float) -> int:
        return max(each.samples_needed(1 if self.metric else budget) for each in self.measures)

    def predicted_loss(self, outputs: Outputs, exact: Outputs) -> float:
        rows = zip(self.measures, outputs, exact, strict=True)
        return sum(measure.predicted_loss(ours, theirs) for measure, ours, theirs in rows)

    def estimate(self, outputs: Outputs) -> Estimate:
        """`outputs` may be those of the first few samples alone."""
        worst = max((m.estimate(ours) for m, ours in self._judged(outputs)), key=Estimate.bound)
        return self._allowing_for_runs(worst, outputs)

    def counted(self, outputs: Outputs) -> Estimate | None:
        counts = (measure.counted(ours) for measure, ours in self._judged(outputs))
        worst = max(filter(None, counts), default=None)
        return worst and self._allowing_for_runs(worst, outputs)

    def worst_class(self, outputs: Outputs) -> ClassLoss | None:
        """The one that has most clearly lost, of those that the labels name."""
        for measure, ours in self._judged(outputs):
            if isinstance(measure, Answers) and measure.labels is not None:
                return max(measure.by_class(ours), key=lambda each: each.clear_loss)
        return None

    def summary(self, outputs: Outputs) -> str:
        return "".join(measure.summary(ours) for measure, ours in self._judged(outputs))

    def _judged(self, outputs: Outputs) -> list[tuple[Measure, Any]]:
        if self.metric:
            return [(self.metric, outputs)]
        return [*zip(self.measures, outputs, strict=True)]

    def _allowing_for_runs(self, estimate: Estimate, outputs: Outputs) -> Estimate:
        """Samples that follow on are alike, so the noise is that between stretches of them."""
        if not self._is_stateful:
            return estimate
        pairs = zip(outputs, self.exact, strict=True)
        factor = max(noise_factor_of_runs(ours, exact[: len(ours)]) for ours, exact in pairs)
        return Estimate(estimate.loss, estimate.noise * factor)
