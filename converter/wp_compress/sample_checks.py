"""Why some samples may hide a loss: they are few, learnt by heart, or lack a class."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from wp_common.data.loading import Data, Samples
from wp_common.sampling import shuffled_rows
from wp_common.task import PROBABILITY
from wp_compress.answers import Answers
from wp_compress.judge import Judge, Outputs
from wp_graph.executor import predict
from wp_graph.graph import Graph

# If none of n answers changes, up to 3 in n may still be lost, with 95% confidence.
ANSWERS_FOR_A_POINT = 300
_LEAST_ANSWERS, _LEAST_OF_NUMBERS, _LEAST_OF_A_CLASS = 30, 100, 20
_RARE = 1 / 3  # of an even share
_MOST_NAMED = 5
_CLOSE, _FEW_CLOSE = 0.15, 0.01  # of the median margin, and of the samples
_SHOWS_A_TAIL, _LONG_TAIL = 1000, 0.55  # samples, and of a normal distribution's tail
_SATURATED = 3.0  # a logit
_CLOSEST, _FEWER = 0.1, 0.7  # of the unseen samples, and of that share
_WEIGHTS_A_SAMPLE, _FEW_ERRORS = 10, 0.02
UNSEEN = "samples that the model was not trained on, as a validation or test split"


def samples_needed(judge: Judge, budget: float) -> int:
    """The fewest that can show a loss of this size."""
    count, needs = len(judge.exact[0]), [0]
    wanted = max(ANSWERS_FOR_A_POINT / max(budget, 0.01), _LEAST_ANSWERS)
    for answers in judge.answers:
        if answers and answers.background is not None:
            needs.append(math.ceil(wanted * count / max(answers.count, 1)))
        else:
            is_one = answers and answers.given.shape[1] == 1
            needs.append(math.ceil(wanted) if is_one else _LEAST_OF_NUMBERS)
    return max(needs)


def doubts_of(judge: Judge, budget: float, kind: str, names: Sequence[str] = ()) -> list[str]:
    """A sentence for each, with its remedy. `kind` is what the samples are called."""
    count, needed = len(judge.exact[0]), samples_needed(judge, budget)
    if blind := blind_spot(judge, kind):
        return [blind]
    found = []
    if count < needed:
        found.append(
            f"{count:,} {kind} samples are too few to show a loss of {budget:g}; give at least "
            f"{needed:,} {UNSEEN}."
        )
    for answers in filter(None, judge.answers):
        if rare := rare_classes(answers):
            found.append(
                f"Too few samples to judge {named(rare, answers.counts, names)}; give "
                f"at least {_LEAST_OF_A_CLASS} of each class, in a validation or test split."
            )
    return found


def blind_spot(judge: Judge, kind: str) -> str:
    """A sentence, if the samples could show no loss however many they were."""
    if len(judge.exact[0]) < _LEAST_ANSWERS:
        return ""
    for number, (head, scores) in enumerate(zip(judge.heads, judge.exact, strict=True)):
        if head == "softmax":  # as the odds of anything but its usual class
            usual = np.argmax(scores.reshape(-1, scores.shape[-1]).mean(axis=0))
            scores = 1 - scores[..., usual]
        is_quiet = scores.max() < 0.5 and np.median(scores) < special.expit(-_SATURATED)
        if head in ("sigmoid", "softmax") and is_quiet:
            return (
                f"The {kind} samples never trigger output {number}, whose highest score is "
                f"{max(scores.max(), 0):.2g}; add samples that the model should detect."
            )
    if not any(np.ptp(each, axis=0).any() for each in judge.exact):
        return (
            f"The model gives the same output for all {kind} samples; check that it is trained, "
            "and that the samples differ and are in its units."
        )
    return ""


def about(count: float) -> str:
    return f"{int(float(f'{count:.2g}')):,}"


def rare_classes(answers: Answers) -> list[int]:
    """Those that the total says little about, and that have too few samples of their own."""
    counts = answers.counts
    usual = np.delete(counts, [] if answers.background is None else [answers.background]).mean()
    return np.flatnonzero(counts < min(_LEAST_OF_A_CLASS, _RARE * usual)).tolist()


def named(classes: Sequence[int], counts: np.ndarray, names: Sequence[str]) -> str:
    shown = [
        f"class {repr(names[c]) if len(names) == len(counts) else c} ({counts[c]} samples)"
        for c in classes[:_MOST_NAMED]
    ]
    more = len(classes) - len(shown)
    return ", ".join(shown) + (f" and {more} more" if more else "")


def learnt_by_heart(judge: Judge, budget: float) -> str:
    return (
        "The model seems to have learnt these samples by heart, so they would hide a loss; give "
        f"at least {samples_needed(judge, budget):,} {UNSEEN}."
    )


def seem_learnt(
    judge: Judge, graph: Graph, seen: Outputs, data: Data, unseen: Samples | None
) -> bool:
    """Whether the model has learnt by heart the samples on which its float outputs are `seen`.

    Training pushes samples away from the borders between classes. Pooling moves those borders a
    little, so only samples near them show its loss.
    """
    weights = sum(t.data.size for t in graph.tensors() if t.data is not None)
    is_roomy = weights > _WEIGHTS_A_SAMPLE * len(data.training)

    def margins_on(samples: Samples, most: int, answers: Answers, number: int) -> np.ndarray:
        rows = shuffled_rows(len(samples), graph.is_stateful)[:most]
        return _margins(answers, predict(graph, samples.select(rows).x)[number])

    def is_learnt(answers: Answers, number: int, margins: np.ndarray) -> bool:
        fresh = margins_on(unseen, _SHOWS_A_TAIL, answers, number) if unseen else np.empty(0)
        if len(fresh) >= ANSWERS_FOR_A_POINT:
            return _has_fewer_close_calls(margins, fresh)
        if is_roomy and _is_too_often_right(answers, margins):
            return True
        if np.mean(margins < _CLOSE * np.median(margins)) >= _FEW_CLOSE:
            return False
        if len(margins) < _SHOWS_A_TAIL <= len(data.training):
            margins = margins_on(data.training, 4 * _SHOWS_A_TAIL, answers, number)
        return not _has_long_tail(margins)

    for number, judged in enumerate(judge.answers):
        is_probability = judge.task.meanings[number] == PROBABILITY
        answers = judged or (Answers("sigmoid", seen[number], None) if is_probability else None)
        if not answers or not len(margins := _margins(answers, seen[number])):
            continue
        is_answer = judged or np.median(margins) > _SATURATED  # and does not bound a regression
        if is_answer and is_learnt(answers, number, margins):
            return True
    return False


def _has_fewer_close_calls(margins: np.ndarray, fresh: np.ndarray) -> bool:
    share = np.mean(margins < np.quantile(fresh, _CLOSEST)) / _CLOSEST
    noise = np.sqrt((1 / _CLOSEST - 1) * (1 / len(margins) + 1 / len(fresh)))
    return bool(share + noise < _FEWER)


def _is_too_often_right(answers: Answers, margins: np.ndarray) -> bool:
    """On new samples, a large network is wrong more often than it expects to be."""
    if answers.classes is answers.given or answers.background is not None:
        return False
    errors = np.mean(answers.given != answers.classes)
    return bool(errors < min(_FEW_ERRORS, special.expit(-margins).mean()))


def _margins(answers: Answers, outputs: np.ndarray) -> np.ndarray:
    """Between the two highest logits, for each answer that counts."""
    logits = answers.logits(outputs)
    second, first = np.moveaxis(np.partition(logits, -2, axis=-1)[..., -2:], -1, 0)
    return (first - second)[logits.argmax(axis=-1) != answers.background]


def _has_long_tail(margins: np.ndarray) -> bool:
    """As an easy task's new samples have. Training leaves a wall at some least margin."""
    if len(margins) < _SHOWS_A_TAIL:
        return False
    third = np.partition(margins, 2)[2]
    tenth, half = np.quantile(margins, [0.1, 0.5])
    ends = special.ndtri([3 / len(margins), 0.1])
    return bool(tenth - third >= _LONG_TAIL * (ends[0] / ends[1] - 1) * (half - tenth))
