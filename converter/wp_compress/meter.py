"""Measures what a trial loses, on the held-out samples."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import keras
import numpy as np

from wp_common.data.loading import Samples
from wp_common.errors import WeightPoolError
from wp_common.losses import ClassLoss, Estimate
from wp_common.progress import log_stage
from wp_common.sampling import shuffled_rows
from wp_compress.answers import ANSWERS_FOR_A_POINT
from wp_compress.frontier import Choice
from wp_compress.judge import Judge
from wp_compress.recipe import Recipe
from wp_compress.sample_checks import UNSEEN, blind_spot, doubts_of, lacks_close_calls
from wp_compress.samples import FITTED, Split, blends
from wp_compress.verdict import Evidence, class_budgets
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
    outputs: Arrays = field(default_factory=list)  # on the held-out samples, as far as it has run
    estimate: Estimate = Estimate(0.0, np.inf)  # noqa: RUF009 (immutable)
    worst_class: ClassLoss | None = None
    on_blends: Estimate | None = None  # if the held-out samples may hide a loss

    @cached_property
    def twin(self) -> Graph:
        return twin_of(self.graph)

    @property
    def samples(self) -> int:
        return len(self.outputs[0]) if self.outputs else 0

    def bound(self, budget: float) -> float:
        """The loss with a margin for its noise."""
        bound = self.estimate.bound()
        if self.on_blends:  # which then give the margin, where few samples would need all of it
            bound = max(min(bound, self.estimate.loss + budget / 3), self.on_blends.bound())
        share = class_budgets(self.worst_class, budget)
        return max(bound, share * budget if share > 1 else -np.inf)

    def passes(self, budget: float) -> bool:
        return self.bound(budget) <= budget


class Meter:
    def __init__(self, recipe: Recipe, split: Split) -> None:
        self.recipe, self.split = recipe, split
        self._count = 0

    @cached_property
    def judge(self) -> Judge:
        given, task, split = self.recipe.given, self.recipe.task, self.split
        exact, metric = given.outputs(split.held_out.x), self.recipe.options.metric
        return Judge(given.graph, split.held_out, exact, task, metric, split.is_unseen)

    @cached_property
    def doubts(self) -> list[str]:
        """Why the held-out samples can prove nothing."""
        options, kind = self.recipe.options, self.split.kind
        found = doubts_of(self.judge, options.budget, kind, options.class_names or ())
        if kind == FITTED:
            return [f"No recording can be spared for judging; give {UNSEEN}.", *found]
        return found

    @cached_property
    def _may_be_learnt(self) -> bool:
        """They lack close calls, and no unseen split shows that the task is just that easy."""
        given, split, judge = self.recipe.given, self.split, self.judge
        if split.is_unseen or blind_spot(judge, split.kind):
            return False
        seen = predict(given.graph, split.held_out.x) if given.differs_from_graph else judge.exact
        if not lacks_close_calls(judge, seen):
            return False
        if not split.unseen or len(split.unseen) < ANSWERS_FOR_A_POINT:
            return True
        rows = shuffled_rows(len(split.unseen), given.graph.is_stateful)[: 2 * _FIRST_SAMPLES]
        return not lacks_close_calls(judge, predict(given.graph, split.unseen.select(rows).x))

    @cached_property
    def _blends(self) -> tuple[Arrays, Judge] | None:
        """If the held-out samples may hide a loss, a trial must keep the budget on these too."""
        graph, held_out, judge = self.recipe.given.graph, self.split.held_out, self.judge
        if judge.metric and self._may_be_learnt:  # and blends have no targets
            raise WeightPoolError(
                "The model may have learnt these samples, so the metric would not show its loss; "
                "give samples that it was not trained on, as a validation split."
            )
        if judge.metric or not (self._may_be_learnt or (self.doubts and self.recipe.searches)):
            return None
        log_stage("The samples may hide a loss, so blends of them are judged too")
        single = (each.classes[:, 0] for each in judge.answers if each.classes.shape[1] == 1)
        x = blends(held_out.x, next(single, np.zeros(len(held_out), int)))
        its_judge = Judge(graph, Samples(x), predict(graph, x), self.recipe.task)
        for unlabelled, labelled in zip(its_judge.answers, judge.answers, strict=True):
            unlabelled.sharpness = max(unlabelled.sharpness, labelled.sharpness)
        return x, its_judge

    def evidence(self, trial: Trial) -> Evidence:
        """Samples that may have been learnt prove the budget only through their blends."""
        budget = self.recipe.options.budget
        found = Evidence.of(self.split.kind, self.judge, trial.outputs, self.doubts)
        if self.doubts or not trial.on_blends:
            return found
        if trial.on_blends.bound() <= budget:
            return replace(found, estimate=max(found.estimate, trial.on_blends))
        doubt = (
            "The model may have learnt these samples, and blends of them lose "
            f"{trial.on_blends.shown(budget)}; give at least "
            f"{self.judge.samples_needed(budget):,} {UNSEEN}."
        )
        return replace(found, doubts=[doubt])

    def logged(self, trial: Trial) -> Trial:
        self._count += 1
        log_stage(
            f"Trial {self._count}{', fine-tuned' if trial.trained else ''}: {trial.choice}; loses "
            f"{trial.estimate.shown(self.recipe.options.budget)} on {trial.samples:,} samples"
            + (f", and {trial.on_blends.loss:.2f} on blends" if trial.on_blends else "")
        )
        return trial

    def measured(self, trial: Trial, budget: float | None = None) -> Trial:
        """Goes on from the samples that it has run already."""
        held_out = self.split.held_out
        if self._blends and not trial.on_blends:
            x, judge = self._blends
            trial.on_blends = judge.estimate(predict(trial.twin, x))
        while trial.samples < len(held_out):
            is_at_once = budget is None or trial.graph.is_stateful  # a part would start from zeros
            end = None if is_at_once else max(2 * trial.samples, _FIRST_SAMPLES)
            more = predict(trial.twin, held_out.select(slice(trial.samples, end)).x)
            before = trial.outputs or [each[:0] for each in more]
            trial.outputs = [np.concatenate(pair) for pair in zip(before, more, strict=True)]
            trial.estimate = self.judge.estimate(trial.outputs)
            trial.worst_class = self.judge.worst_class(trial.outputs)
            if budget and abs(trial.bound(budget) - budget) > _CLEAR * trial.estimate.noise:
                break
        return trial
