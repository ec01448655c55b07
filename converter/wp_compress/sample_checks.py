"""Why some samples may hide a loss: they are few, learnt by heart, or lack a class."""

from collections.abc import Sequence

import numpy as np

from wp_common.task import ANSWERS
from wp_compress.answers import LEAST_ANSWERS, Answers, logits_of
from wp_compress.judge import Judge, Outputs

_LEAST_OF_A_CLASS, _RARE = 20, 1 / 3  # samples, and of an even share
_MOST_NAMED = 5
_CLOSE, _FEW_CLOSE = 0.15, 0.02  # of the median margin, and of the answers
_QUIET = 0.05  # a score
UNSEEN = "samples that the model was not trained on, as a validation or test split"


def doubts_of(judge: Judge, budget: float, kind: str, names: Sequence[str] = ()) -> list[str]:
    """A sentence for each, with its remedy. `kind` is what the samples are called."""
    count, needed = len(judge.exact[0]), judge.samples_needed(budget)
    if blind := blind_spot(judge, kind):
        return [blind]
    found = []
    if count < needed:
        found.append(
            f"{count:,} {kind} samples are too few to show a loss of {budget:g}; give at least "
            f"{needed:,} {UNSEEN}."
        )
    elif judge.seems_shuffled:
        found.append("No sample is like the one before; give them in the order of a recording.")
    for answers in judge.answers:
        if rare := rare_classes(answers):
            found.append(
                f"Too few samples to judge {named(rare, answers.counts, names)}; give "
                f"at least {_LEAST_OF_A_CLASS} of each class, in a validation or test split."
            )
    return found


def blind_spot(judge: Judge, kind: str) -> str:
    """A sentence, if the samples could show no loss however many they were."""
    if len(judge.exact[0]) < LEAST_ANSWERS:
        return ""
    for number, (head, scores) in enumerate(zip(judge.heads, judge.exact, strict=True)):
        if head == "softmax":  # as the odds of anything but its usual class
            usual = np.argmax(scores.reshape(-1, scores.shape[-1]).mean(axis=0))
            scores = 1 - scores[..., usual]
        is_quiet = scores.max() < 0.5 and np.median(scores) < _QUIET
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


def lacks_close_calls(judge: Judge, outputs: Outputs) -> bool:
    """Whether hardly any of the float model's `outputs` lie near a border between two classes.

    Training pushes its samples away from those borders. Pooling moves the borders a little, so
    only samples near them show its loss.
    """
    for measure, head, meaning, scores in zip(
        judge.measures, judge.heads, judge.task.meanings, outputs, strict=True
    ):
        if meaning in ANSWERS:
            logits = logits_of(head, scores)
            background = measure.background if isinstance(measure, Answers) else None
            counted = logits[logits.argmax(axis=-1) != background]
            margins = np.ptp(np.partition(counted, -2, axis=-1)[:, -2:], axis=-1)
            if len(margins) and np.mean(margins < _CLOSE * np.median(margins)) < _FEW_CLOSE:
                return True
    return False
