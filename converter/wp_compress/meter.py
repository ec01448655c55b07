"""Measures what a trial loses, on the held-out samples."""

from dataclasses import dataclass, field
from functools import cached_property

import keras
import numpy as np

from wp_common.data.loading import Samples
from wp_common.losses import ClassLoss, Estimate
from wp_common.progress import log_stage
from wp_compress.frontier import Choice
from wp_compress.judge import Judge
from wp_compress.recipe import Recipe
from wp_compress.sample_checks import (
    ANSWERS_FOR_A_POINT,
    UNSEEN,
    blind_spot,
    doubts_of,
    learnt_by_heart,
    samples_needed,
    seem_learnt,
)
from wp_compress.samples import FITTED, Split, blends
from wp_compress.verdict import MARGIN, class_budgets
from wp_graph.executor import Arrays, predict
from wp_graph.graph import Graph
from wp_graph.passes.quantizing import twin_of
from wp_graph.pooling.solver import SolvedLayer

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
    worst_class: ClassLoss | None = None
    on_blends: Estimate | None = None  # if the held-out samples may hide a loss
    must_prove: bool = True  # the budget by itself, as no other samples can

    @cached_property
    def twin(self) -> Graph:
        return twin_of(self.graph)

    @property
    def samples(self) -> int:
        return len(self.outputs[0]) if self.outputs else 0

    @property
    def worst_loss(self) -> float:
        return max(self.estimate, self.on_blends or self.estimate).loss

    def bound(self, budget: float) -> float:
        """The loss with a margin for its noise. Few samples must not use up the whole budget."""
        found = filter(None, (self.estimate, self.on_blends))
        # A count of labels errs high, since the float model has mostly learnt the held-out samples
        # and fine-tuning forgets them. That stands for part of the margin, unless it is the proof.
        errors, spared = (MARGIN, 0) if self.must_prove else (1, self.saw_labels * budget / 3)
        bounds = [e.loss + float(np.clip(errors * e.noise - spared, 0, budget / 2)) for e in found]
        share = class_budgets(self.worst_class, budget)
        return max(*bounds, share * budget if share > 1 else -np.inf)

    def passes(self, budget: float) -> bool:
        return self.bound(budget) <= budget


class Meter:
    def __init__(self, recipe: Recipe, split: Split) -> None:
        self.recipe, self.split = recipe, split
        self._must_prove = len(split.unseen or ()) * recipe.options.budget < ANSWERS_FOR_A_POINT
        self._count = 0
        self._blends: tuple[Arrays, Judge] | None = None

    @cached_property
    def judge(self) -> Judge:
        given, held_out = self.recipe.given, self.split.held_out
        return Judge(given.graph, held_out, given.outputs(held_out.x), self.recipe.task)

    @cached_property
    def doubts(self) -> list[str]:
        """Why the held-out samples may hide a loss."""
        given, options = self.recipe.given, self.recipe.options
        split, judge = self.split, self.judge
        found = doubts_of(judge, options.budget, split.kind, options.class_names or ())
        if split.kind == FITTED:
            return [f"No class has a second recording to hold out; give {UNSEEN}.", *found]
        are_few = len(split.held_out) < samples_needed(judge, options.budget)
        if (
            are_few
            or blind_spot(judge, split.kind)
            or not split.data.train
            or split.kind == "validation"
        ):
            return found
        seen = predict(given.graph, split.held_out.x) if given.differs_from_graph else judge.exact
        if seem_learnt(judge, given.graph, seen, split.data, split.unseen):
            found.append(learnt_by_heart(judge, options.budget))
        return found

    def measure_on_blends(self) -> None:
        """From now on, a trial must also keep the budget on blends of the held-out samples."""
        graph, held_out = self.recipe.given.graph, self.split.held_out
        single = (a.classes[:, 0] for a in self.judge.answers if a and a.classes.shape[1] == 1)
        x = blends(held_out.x, next(single, np.zeros(len(held_out), int)))
        self._blends = x, Judge(graph, Samples(x), predict(graph, x), self.recipe.task)

    def logged(self, trial: Trial) -> Trial:
        self._count += 1
        log_stage(
            f"Trial {self._count}{', fine-tuned' if trial.trained else ''}: {trial.choice}; loses "
            f"{trial.estimate.loss:.2f} +/- {trial.estimate.noise:.2f} on {trial.samples:,} samples"
            + (f", and {trial.on_blends.loss:.2f} on blends" if trial.on_blends else "")
        )
        return trial

    def measured(self, trial: Trial, budget: float | None = None) -> Trial:
        """Goes on from the samples that it has run already."""
        held_out, trial.must_prove = self.split.held_out, self._must_prove
        if self._blends and not trial.on_blends:
            x, judge = self._blends
            trial.on_blends = judge.estimate(predict(trial.twin, x))
        while trial.samples < len(held_out):
            is_at_once = budget is None or trial.graph.is_stateful  # a part would start from zeros
            end = None if is_at_once else max(2 * trial.samples, _FIRST_SAMPLES)
            more = predict(trial.twin, held_out.select(slice(trial.samples, end)).x)
            before = trial.outputs or [each[:0] for each in more]
            trial.outputs = [np.concatenate(pair) for pair in zip(before, more, strict=True)]
            trial.estimate = self.judge.estimate(trial.outputs, trial.saw_labels)
            trial.worst_class = self.judge.worst_class(trial.outputs)
            if budget and abs(trial.bound(budget) - budget) > _CLEAR * trial.estimate.noise:
                break
        return trial
