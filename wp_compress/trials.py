"""Makes a choice of terms into a network, and measures what that loses."""

from dataclasses import dataclass, field
from functools import cached_property

import keras
import numpy as np

from wp_common.data import Samples
from wp_common.losses import Estimate
from wp_common.progress import log_stage
from wp_compress.frontier import Choice
from wp_compress.judge import Judge
from wp_compress.recipe import Recipe
from wp_compress.samples import Split
from wp_graph.executor import Arrays, predict
from wp_graph.graph import Graph
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_keras.graphs.equivalence import trained_graph
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.state import write_calibration, write_weights
from wp_keras.graphs.tracing import layers_of
from wp_pool.layers import SharedPool
from wp_pool.solver import SolvedLayer, Solver
from wp_tflite import write_model

_FIRST_SAMPLES = 500  # each later part of the held-out samples is as large as all before it
_CLEAR = 3.0  # standard errors from the budget, past which more samples would decide nothing


@dataclass
class Trial:
    choice: Choice
    graph: Graph  # in float, and calibrated
    solved: dict[str, SolvedLayer] = field(default_factory=dict)
    model: keras.Model | None = None  # once it has been trained, or is to be saved
    trained: bool = False
    saw_labels: bool = False
    outputs: Arrays = field(default_factory=list)  # on the held-out samples, as far as it has run
    estimate: Estimate = Estimate(0.0, np.inf)  # noqa: RUF009 (immutable)

    @cached_property
    def twin(self) -> Graph:
        return twin_of(self.graph)

    @property
    def samples(self) -> int:
        return len(self.outputs[0]) if self.outputs else 0

    def bound(self, budget: float) -> float:
        """The loss with a margin for its noise. Few samples must not use up the whole budget."""
        # A count of labels errs high as it is, since the float model has mostly learnt the
        # held-out samples and fine-tuning forgets them. That stands for a small margin.
        margin = self.estimate.noise - self.saw_labels * budget / 3
        return self.estimate.loss + float(np.clip(margin, 0, budget / 2))

    def passes(self, budget: float) -> bool:
        return self.bound(budget) <= budget


class Trials:
    """All of them share the float graph's weights, and its activations on the samples."""

    def __init__(self, recipe: Recipe, split: Split, pool: SharedPool) -> None:
        self.recipe, self.split, self.pool = recipe, split, pool
        self._count = 0
        graph, held_out = recipe.given.graph, split.held_out
        self.exact = predict(graph, held_out.x)
        self.judge = Judge(graph, self.exact, held_out.y, recipe.task)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.recipe.given.graph, self.split.fitting.x, self.pool)

    def untrained(self, choice: Choice, budget: float | None = None) -> Trial:
        """With a `budget`, it is measured only until it has clearly passed or failed."""
        graph, solved = self.recipe.given.graph.copy(), dict[str, SolvedLayer]()
        if choice.pooled:
            graph, solved = self._solver.solve(self.recipe.requests(choice.pooled))
        graph.task = self.recipe.task
        calibrate(graph, self.split.fitting.x, self.split.extremes)
        return self._logged(self.measured(Trial(choice, graph, solved), budget))

    def of_model(self, choice: Choice, model: keras.Model, trained: bool) -> Trial:
        saw_labels = trained and self.judge.teaches_labels
        trial = Trial(choice, trained_graph(model), {}, model, trained, saw_labels)
        return self._logged(self.measured(trial))

    def _logged(self, trial: Trial) -> Trial:
        self._count += 1
        terms = " ".join(str(count or "int8") for count in trial.choice.terms.values()) or "none"
        log_stage(
            f"Trial {self._count}{', fine-tuned' * trial.trained}: terms {terms}; loses "
            f"{trial.estimate.loss:.2f} +/- {trial.estimate.noise:.2f} on {trial.samples:,} samples"
        )
        return trial

    def measured(self, trial: Trial, budget: float | None = None) -> Trial:
        """Goes on from the samples that it has run already."""
        held_out = self.split.held_out
        while trial.samples < len(held_out):
            end = None if budget is None else max(2 * trial.samples, _FIRST_SAMPLES)
            more = predict(trial.twin, held_out.select(slice(trial.samples, end)).x)
            before = trial.outputs or [each[:0] for each in more]
            trial.outputs = [np.concatenate(pair) for pair in zip(before, more, strict=True)]
            trial.estimate = self.judge.estimate(trial.outputs, trial.saw_labels)
            if budget and abs(trial.bound(budget) - budget) > _CLEAR * trial.estimate.noise:
                break
        return trial

    def in_keras(self, trial: Trial) -> Trial:
        """The same as a Keras model. What is saved must convert to the file that we measure."""
        if trial.model is not None:
            return trial
        model = self.recipe.wrapped(trial.choice.pooled)
        write_weights(layers_of(model), trial.solved, self.pool)
        write_calibration(model, trial.graph)
        saved = Trial(trial.choice, graph_of(model), model=model)
        # Keras holds its weights in float32, which may have tipped a rounding.
        if write_model(saved.twin) == write_model(trial.twin):
            saved.outputs, saved.estimate = trial.outputs, trial.estimate
        return self.measured(saved)

    def training_samples(self) -> Samples:
        """Without labels, unless they are the classes of the model's output."""
        train = self.split.training()
        return train if self.judge.teaches_labels else Samples(train.x)
