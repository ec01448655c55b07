"""What `compress` returns: the model, and how it compares with the one that was given."""

import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import keras
import numpy as np
from tabulate import tabulate

from wp_common.anomalies import Scores
from wp_common.data.loading import Samples
from wp_common.errors import warn
from wp_common.files import PathLike, write_files
from wp_common.losses import ClassLoss, Objects, class_called, class_losses, objects_kept
from wp_common.sampling import shuffled_rows
from wp_common.task import ANSWERS, answers
from wp_common.verdict import UNPROVEN, WITHIN, Verdict
from wp_compress.answers import Answers
from wp_compress.judge import Judge, Outputs
from wp_compress.measures import Detections
from wp_compress.recipe import Recipe
from wp_compress.sample_checks import named, rare_classes
from wp_compress.samples import most_measured
from wp_convert import Conversion
from wp_convert.report.page import for_notebook, html_report
from wp_graph.diagnosis import output_error
from wp_graph.executor import predict
from wp_graph.formats.importing.foreign import ForeignModel
from wp_graph.formats.tflite import read_model
from wp_runtime.feeding import clipped_share

_MOST_CONFUSED, _MOST_IN_TEXT = 40, 12  # classes


@dataclass(repr=False)
class Compressed:
    pooled: keras.Model  # which `wp_convert.convert` takes
    conversion: Conversion
    was_float: bool
    changed: bool = True  # if not, `pooled` is the model that was given
    accuracy_before: float | None = None
    accuracy: float | None = None
    output_error: float = 0.0  # percent of the variance, in the worst output
    summary: str = ""
    worst_class: ClassLoss | None = None
    original: ForeignModel | None = None  # if such a file was given
    changed_ends: list[str] = field(default_factory=list)  # against that
    verdict: Verdict | None = None  # a model that was pooled before has no budget
    classes: list[ClassLoss] = field(default_factory=list)  # the recall of each
    confusion: list[list[int]] | None = None  # [class, answer of the converted model]
    objects: Objects | None = None  # if the model is a detector
    scores: Scores | None = None  # if it is an anomaly detector

    @property
    def estimated_loss(self) -> float | None:
        """On held-out samples, in the budget's units."""
        return self.verdict.estimate.loss if self.verdict else None

    @property
    def within_budget(self) -> bool | None:
        return self.verdict.name == WITHIN if self.verdict else None

    def __repr__(self) -> str:
        verdict = f", {self.verdict.name}" if self.verdict else ""
        return f"<Compressed: {len(self.conversion.model):,} bytes{verdict}>"

    def _repr_html_(self) -> str:
        return for_notebook(html_report(self.conversion.report, outcome=self))

    def confusion_table(self) -> str:
        """Empty unless it fits a terminal."""
        if not self.confusion or len(self.confusion) > _MOST_IN_TEXT:
            return ""
        names = self.conversion.report.class_names or [""] * len(self.confusion)
        numbers = [*map(str, range(len(names)))]
        rows = [f"{number} {name:.14}" for number, name in zip(numbers, names, strict=True)]
        return tabulate(self.confusion, ["class \\ answer", *numbers], "plain", showindex=rows)

    def save(self, path: PathLike, pooled: PathLike | None = None) -> None:
        """Write the .tflite, and if asked the pooled Keras model. Older files get a backup."""
        files = {Path(pooled): self.keras_file()} if pooled else {}
        files[Path(path)] = self.conversion.model
        write_files(files, kept=files)

    def keras_file(self) -> bytes:
        with tempfile.TemporaryDirectory() as folder:
            self.pooled.save(staged := Path(folder) / "model.keras")
            return staged.read_bytes()

    def as_dict(self) -> dict[str, Any]:
        keras_only = not self.was_float and self.accuracy is not None
        return {
            **self.conversion.report.as_dict(),
            "keras_accuracy" if keras_only else "float_accuracy": self.accuracy_before,
            "accuracy": self.accuracy,
            "output_error": self.output_error,
            "estimated_loss": self.estimated_loss,
            "within_budget": self.within_budget,
            "verdict": self.verdict and self.verdict.name,
            "verdict_reason": self.verdict and self.verdict.reason,
            "objects": self.objects and self.objects._asdict(),
            "alarms": self.scores and [each._asdict() for each in self.scores.alarms()],
            "worst_class": self.worst_class and self.worst_class._asdict(),
            "confusion": self.confusion,
            "changed_ends": self.changed_ends,
        }

    def compare(self, recipe: Recipe, samples: Samples, kind: str) -> tuple[Judge, Outputs]:
        """Fill in the figures. Returns the judge of the samples, and the file's outputs on them."""
        given, graph = recipe.given, read_model(self.conversion.model)
        if len(samples) > (most := 2 * most_measured(given.graph, recipe.options.budget_in_points)):
            samples = samples.select(shuffled_rows(len(samples), given.graph.is_stateful)[:most])
        if not self.was_float:  # it may have had data of another scale
            clipped_share(samples, graph)
        exact, ours = given.outputs(samples.x), predict(graph, samples.x)
        judge = Judge(given.graph, samples, exact, recipe.task, recipe.options.metric)
        self.describe(recipe, judge, ours, samples.y, kind)
        return judge, ours

    def describe(
        self, recipe: Recipe, judge: Judge, ours: Outputs, y: np.ndarray | None, kind: str
    ) -> None:
        task, exact = recipe.task, judge.exact
        for measure, outputs in zip(judge.measures, ours, strict=True):
            if isinstance(measure, Detections):
                self.scores = measure.scores(outputs)
        if self.scores and task.labels_faults:
            rows = self.scores.is_fault == self.scores.is_fault.min()  # far faults would decide it
            normal = ([each[rows] for each in both] for both in (ours, exact))
            self.output_error = output_error(recipe.given.graph, task.meanings, *normal)
            self.summary += f"Compared on the {kind} samples.\n{judge.summary(ours).rstrip()}"
            return
        self.output_error = output_error(recipe.given.graph, task.meanings, ours, exact)
        where = f"on {len(exact[0]):,} {kind} samples"
        self.summary += f"Output error {where}: {self.output_error:.2f}% of the variance.\n"
        self.summary += judge.summary(ours)
        self._compare_classes(judge, ours, y)
        self.accuracy_before, self.accuracy = (task.accuracy(e, y) for e in (exact, ours))
        if self.accuracy_before is None or self.accuracy is None:
            unlabelled = "These samples have no class labels, so no accuracy."
            self.summary += str(task.unused or unlabelled)
        else:
            before = "float" if self.was_float else "in Keras"
            before = f"as given, in {self.original.runtime}" if self.original else before
            self.summary += f"Accuracy {where}: {self.accuracy_before:.2%} {before}, "
            self.summary += f"{self.accuracy:.2%} converted."

    def _compare_classes(self, judge: Judge, ours: Outputs, y: np.ndarray | None) -> None:
        """Without labels, a sample's class is the one that the given model names."""
        task, exact = judge.task, judge.exact
        scored = task.scored(exact, y)
        answering = (n for n, meaning in enumerate(task.meanings) if meaning in ANSWERS)
        if (number := next(answering, None) if scored is None else scored) is None:
            return
        before, after = (answers(each[number], task.meanings[number]) for each in (exact, ours))
        self.objects = objects_kept(before, after)
        if self.objects:
            count, recall, precision = self.objects
            self.summary += f"Against the given model's {count:,} object cells: "
            self.summary += f"recall {recall:.1%}, precision {precision:.1%}.\n"
        judged = judge.measures[number]
        if not isinstance(judged, Answers) and scored is None:
            return
        labels = before if scored is None or y is None else y
        self.classes = class_losses(before, after, labels)
        if (count := max(exact[number].shape[-1], 2)) <= _MOST_CONFUSED:
            pairs = labels.ravel() * count + after.ravel()
            self.confusion = np.bincount(pairs, minlength=count**2).reshape(count, -1).tolist()
        self.worst_class = worst = max(self.classes, key=lambda each: each.loss - each.noise)
        names = self.conversion.report.class_names
        if worst.loss > 0:
            of_what = " that the given model puts in it" if scored is None else ""
            self.summary += (
                f"Class {class_called(worst.label, names)} lost most: {worst}{of_what}.\n"
            )
        if isinstance(judged, Answers) and (rare := rare_classes(judged)):
            self.summary += f"Too few samples to judge {named(rare, judged.counts, names)}.\n"
        elif worst.loss <= 0:
            self.summary += "No class lost beyond its noise.\n"

    def rule(self, verdict: Verdict) -> None:
        self.verdict = verdict
        self.summary = "\n".join(filter(None, [str(verdict), verdict.reason, self.summary]))
        if not self.within_budget:
            lead = f"The budget of {verdict.budget:g} is unproven. "
            warn(lead + verdict.reason if verdict.name == UNPROVEN else verdict.reason)
