"""What `compress` returns: the model, and how it compares with the one that was given."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from wp_common.data import Samples, accuracy
from wp_common.errors import warn
from wp_common.files import PathLike, write_files
from wp_compress.judge import Estimate, Judge, variance_lost
from wp_compress.samples import converted_outputs
from wp_convert import Conversion
from wp_keras.inference import all_outputs
from wp_keras.lowering import lower
from wp_keras.tracing import trace
from wp_runtime.host import has_host

_MAX_COMPARED = 10_000
_WORRYING_LOSS = 0.03
_BEYOND_NOISE = 2.0  # standard errors


@dataclass
class Compressed:
    pooled: keras.Model  # which `wp_convert.convert` takes
    conversion: Conversion
    was_float: bool
    changed: bool = True  # if not, `pooled` is the model that was given
    accuracy_before: float | None = None
    accuracy: float | None = None
    output_error: float = 0.0  # percent of the variance, in the worst output
    estimated_loss: float | None = None  # on held-out samples, in the budget's units
    within_budget: bool | None = None
    summary: str = ""

    def save(self, path: PathLike, pooled: PathLike | None = None) -> None:
        """Write the .tflite, and if asked the pooled Keras model as a .keras file."""
        files = {Path(pooled): self.keras_file()} if pooled else {}
        write_files({Path(path): self.conversion.model, **files})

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
        }

    def compare(self, original: keras.Model, samples: Samples, kind: str) -> Estimate | None:
        """Fill in the figures. Returns the loss in the budget's units, if these samples show it."""
        if len(samples) > _MAX_COMPARED:
            samples = samples.select(
                np.random.default_rng(0).permutation(len(samples))[:_MAX_COMPARED]
            )
        exact = all_outputs(original, samples.x)
        ours = converted_outputs(self.conversion.model, self.pooled, samples)
        judge = Judge(lower(trace(original)), exact, samples.y)
        self.output_error = max(map(variance_lost, ours, exact)).loss
        where = f"on {len(samples):,} {kind} samples"
        after = "converted." if has_host() else "pooled (in Keras, as this machine has no TFLM)."
        before = "float" if self.was_float else "in Keras"
        self.summary += f"Output error {where}: {self.output_error:.2f}% of the variance.\n"
        if judge.scores_classes(samples.y):
            self.accuracy_before, self.accuracy = (accuracy(e[0], samples.y) for e in (exact, ours))
        if self.accuracy_before is None or self.accuracy is None:
            self.summary += "There are no class labels for this model, so no accuracy to compare."
            return judge.counted(ours)
        self.summary += f"Accuracy {where}: {self.accuracy_before:.2%} {before}, "
        self.summary += f"{self.accuracy:.2%} {after}"
        if not self.was_float and (lost := self.accuracy_before - self.accuracy) > _WORRYING_LOSS:
            warn(
                f"The model lost {100 * lost:.1f} points of accuracy; try more --epochs, more "
                "data, more activation bits, or a wider network."
            )
        return judge.counted(ours)

    def hold_to(
        self, budget: float, estimate: Estimate, tested: Estimate | None, unit: str, remedy: str
    ) -> None:
        """The test split chooses nothing, but it can show that the estimate was wrong."""
        self.estimated_loss, self.within_budget = estimate.loss, estimate.loss <= budget
        verdict = f"{'within' if self.within_budget else 'OVER'} the budget of {budget:g}"
        figure = f"{estimate.loss:.2f} +/- {estimate.noise:.2f} {unit}"
        self.summary = f"Estimated loss: {figure}, {verdict}.\n{self.summary}"
        if not self.within_budget:
            warn(
                f"The budget of {budget:g} is not met: the best model that was found loses "
                f"{estimate.loss:.2f} {unit}; {remedy}."
            )
        elif tested and tested.loss - _BEYOND_NOISE * tested.noise > budget:
            self.within_budget = False
            warn(
                f"The test samples lose {tested.loss:.2f} {unit}, past the budget of {budget:g}; "
                "give training samples that are like them, or a smaller --accuracy-budget."
            )
