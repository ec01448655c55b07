"""What each output of a model means, and which of them the labels belong to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wp_common.data.labels import mismatch
from wp_common.errors import WeightPoolError
from wp_common.layouts import ChannelsFirst

# Classes lie along the last axis. Any axes before it are a grid, with an answer in each cell.
CLASSES, PROBABILITY, LOGIT = "classes", "probability", "logit"
NUMBERS, UNKNOWN = "numbers", "unknown"  # the last until labels have been seen
ANOMALY = "anomaly"  # one score for each sample, which is compared with a threshold
ANSWERS = (CLASSES, PROBABILITY, LOGIT)
_FEW_SAMPLES, _FEW_OF_A_CLASS = 32, 3
_APART = 0.5  # standard deviations between two classes' scores, in a weak classifier
_STATED = {"classification": CLASSES, "regression": NUMBERS}
MISMATCHED, UNPREDICTED, NO_CLASSES = "mismatched", "unpredicted", "no classes"


class Unused(NamedTuple):
    """Why labels were not taken for those of any output."""

    kind: str
    reason: str  # the cause and the remedy

    def __str__(self) -> str:
        return f"The labels are not used: {self.reason}."


@dataclass(frozen=True)
class Task:
    meanings: tuple[str, ...]
    labelled: int | None = None  # the output that has been seen to predict class labels
    unused: Unused | None = field(default=None, compare=False, repr=False)  # and is not stored
    channels_first: ChannelsFirst = field(default_factory=ChannelsFirst)  # as the data has them

    def as_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"meanings": list(self.meanings), "labelled": self.labelled}
        layout = self.channels_first
        return stored | ({"channels_first": layout._asdict()} if layout else {})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Task":
        task = cls(tuple(stored["meanings"]), stored["labelled"])
        if not {*task.meanings} <= {*ANSWERS, NUMBERS, UNKNOWN, ANOMALY}:
            raise ValueError("an output's meaning is none that is known")
        if task.labelled is not None and task.meanings[task.labelled] not in ANSWERS:
            raise ValueError("the labelled output has no classes")
        layout = ChannelsFirst.from_dict(stored.get("channels_first", {}))
        return replace(task, channels_first=layout)

    @classmethod
    def implied(cls, heads: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> "Task":
        """By the model alone. A head is "softmax", "sigmoid", "logits" of classes, or empty."""

        def meaning(head: str, shape: tuple[int, ...]) -> str:
            if head in ("softmax", "logits"):
                return CLASSES
            return PROBABILITY if head == "sigmoid" and shape[-1] == 1 else UNKNOWN

        return cls(tuple(map(meaning, heads, shapes)))

    def as_stated(
        self, words: str | Sequence[str] | None, heads: Sequence[str], shapes: Sequence[Any]
    ) -> "Task":
        """With the meanings that the user gives, one for each output."""
        if words is None:
            return self
        words = words.split(",") if isinstance(words, str) else list(words)
        if len(words) != len(heads):
            raise WeightPoolError(
                f"--task has {len(words)} meanings, but the model has {len(heads)} outputs; give "
                "one for each, with commas between them."
            )
        meanings: list[str] = []
        for word, known, head, shape in zip(words, self.meanings, heads, shapes, strict=True):
            word, kind = str(word).strip().lower(), answer_kind(head, shape or (1,))
            allowed = {CLASSES: kind, kind: kind, NUMBERS: NUMBERS, "auto": known}
            allowed |= {ANOMALY: ANOMALY} if known == ANOMALY else {}
            if (meaning := allowed.get(_STATED.get(word, word))) is None:
                raise WeightPoolError(
                    f"--task says {word!r} for output {len(meanings)}; give one of "
                    f"{', '.join(allowed)}."
                )
            meanings.append(meaning)
        labelled = self.labelled if tuple(meanings) == self.meanings else None
        return replace(self, meanings=tuple(meanings), labelled=labelled)

    def given(
        self,
        heads: Sequence[str],
        outputs: Sequence[np.ndarray],
        y: np.ndarray | None,
        names: Sequence[str] = (),
    ) -> "Task":
        """With what the labels `y` add. `labelled` says whose they are, or else `unused` why not.

        `names` are those of the classes of a folder of images.
        """
        if y is None:
            return replace(self, labelled=None, unused=None)
        meanings = list(self.meanings)
        scores, mismatches = {}, []
        for number, (head, output) in enumerate(zip(heads, outputs, strict=True)):
            known, labels = meanings[number], labels_of(y, output.shape[1:])
            if known in (NUMBERS, ANOMALY):
                continue
            meaning = known if known in ANSWERS else answer_kind(head, output.shape)
            predicts = labels is not None and _predicts(output, meaning, labels, known in ANSWERS)
            if predicts:
                meanings[number] = meaning
            elif (known == UNKNOWN and len(outputs) == 1 and len(output) >= _FEW_SAMPLES) or (
                known in (UNKNOWN, PROBABILITY) and y.dtype.kind == "f" and y.size == output.size
            ):
                meanings[number] = NUMBERS
            said, classes = answers(output, meaning), max(output.shape[-1], 2)
            is_theirs = predicts or (known in ANSWERS and len(outputs) == 1)
            are_numbered = y.dtype.kind in "iu" and y.size == said.size and y.min() >= 0
            if are_numbered and (reason := mismatch(said, y, classes, names, is_theirs)):
                mismatches.append(reason)
            elif predicts:
                scores[number] = np.mean(said == labels)
        labelled = max(scores, key=scores.__getitem__, default=None)
        seen = replace(self, meanings=tuple(meanings), labelled=labelled, unused=None)
        if labelled is not None:
            return seen
        unused = (
            Unused(MISMATCHED, mismatches[0]) if mismatches else self._why_not(seen, outputs, y)
        )
        return replace(seen, unused=unused)

    def _why_not(self, seen: "Task", outputs: Sequence[np.ndarray], y: np.ndarray) -> Unused:
        fitting = [n for n, each in enumerate(outputs) if labels_of(y, each.shape[1:]) is not None]
        if any(seen.meanings[n] in ANSWERS for n in fitting):
            return Unused(
                UNPREDICTED,
                "the model hardly predicts these labels; check that it is trained, and that the "
                "data has the units and the order of classes of its training",
            )
        remedy = "give --task classes if it is a classifier"
        if any(self.meanings[n] == UNKNOWN for n in fitting):
            return Unused(UNPREDICTED, f"the model does not seem to predict classes; {remedy}")
        if fitting:
            return Unused(NO_CLASSES, f"the model's task is to give numbers; {remedy}")
        reason = (
            f"they are no class labels of this model, being {y[0].size} a sample, from "
            f"{y.min():g} to {y.max():g}"
        )
        if {*seen.meanings} <= {*ANSWERS}:
            return Unused(MISMATCHED, f"{reason}; give class numbers from 0, or one-hot rows")
        return Unused(NO_CLASSES, reason)

    @property
    def labels_faults(self) -> bool:
        """Whether labels tell faults from normal samples."""
        return ANOMALY in self.meanings and not {*self.meanings} & {*ANSWERS}

    def teaches_labels(self, heads: Sequence[str]) -> bool:
        """Whether fine-tuning learns from the labels, beside the float model's outputs."""
        number = self.labelled
        return (
            number is not None and self.meanings[number] == CLASSES and heads[number] != "sigmoid"
        )

    def scored(self, outputs: Sequence[np.ndarray], y: np.ndarray | None) -> int | None:
        """The output whose accuracy on `y` means something, however low it may be."""
        classed = [n for n, meaning in enumerate(self.meanings) if meaning in ANSWERS]
        for number in sorted(classed, key=lambda n: n != self.labelled):
            if labels_of(y, outputs[number].shape[1:]) is not None:
                return number
        is_vector = outputs[0][0].size == (count := outputs[0].shape[-1])
        are_numbered = y is not None and y.dtype.kind == "i" and y.ndim == 1
        if self.meanings == (CLASSES,) and is_vector and are_numbered:
            raise WeightPoolError(
                f"The labels go up to {np.max(np.asarray(y))}, but the model has {count} classes; "
                "number them from 0."
            )
        return None

    def accuracy(self, outputs: Sequence[np.ndarray], y: np.ndarray | None) -> float | None:
        if y is None or (number := self.scored(outputs, y)) is None:
            return None
        said = answers(outputs[number], self.meanings[number])
        return float(np.mean(said == y.reshape(said.shape)))


def answer_kind(head: str, shape: tuple[int, ...]) -> str:
    """What an output means, if it is an answer at all."""
    return CLASSES if shape[-1] > 1 else PROBABILITY if head == "sigmoid" else LOGIT


def answers(output: np.ndarray, meaning: str) -> np.ndarray:
    """[sample, cell]"""
    scores = output.reshape(len(output), -1, output.shape[-1])
    if meaning == CLASSES:
        return scores.argmax(axis=-1)
    return (scores[..., 0] > (0.5 if meaning == PROBABILITY else 0)).astype(np.int64)


def labels_of(y: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray | None:
    """[sample, cell], if `y` could be the classes of an output of that shape."""
    if y is None or y.dtype.kind not in "iu" or y[0].size != np.prod(shape[:-1]):
        return None
    return y.reshape(len(y), -1) if y.min() >= 0 and y.max() < max(shape[-1], 2) else None


def _leans(scores: np.ndarray, said: np.ndarray, labels: np.ndarray) -> bool:
    """A weak detector of a rare class seldom says so, yet scores that class higher."""
    no, yes = scores[labels == 0], scores[labels == 1]
    noise = np.sqrt(1 / len(no) + 1 / len(yes))
    is_apart = yes.mean() - no.mean() > max(_APART, 3 * noise) * scores.std()
    is_no_worse = np.mean(said == labels) >= max(len(no), len(yes)) / len(labels) - 0.02
    return bool(is_apart and is_no_worse and said.min() < said.max())


def _is_logit(scores: np.ndarray, labels: np.ndarray) -> bool:
    """And not a regression toward 0 and 1, whose classes part at 0.5."""
    no, yes = (scores[labels == label].mean() for label in (0, 1))
    at_zero, at_half = (np.mean((scores > threshold) == labels) for threshold in (0, 0.5))
    fits_as_numbers = np.square(scores - labels).mean() < labels.var() and no + yes > 0.5
    return bool(no < -0.25 or (at_zero > at_half - 0.02 and not fits_as_numbers))


def _predicts(output: np.ndarray, meaning: str, labels: np.ndarray, is_answer: bool) -> bool:
    said, labels = answers(output, meaning).ravel(), labels.ravel()
    width = max(output.shape[-1], 2)
    counts = np.bincount(labels, minlength=width)
    common = np.flatnonzero(counts >= _FEW_OF_A_CLASS)
    if len(labels) < _FEW_SAMPLES or len(common) < 2:
        return bool(np.mean(said == labels) >= 0.5) and (is_answer or len(labels) < _FEW_SAMPLES)
    # Both in total and class by class, as a model may have been trained for either.
    chance = counts @ np.bincount(said, minlength=width) / len(labels) ** 2
    recall = np.mean([np.mean(said[labels == c] == c) for c in common])
    pairs = (np.mean(said == labels), chance), (recall, 1 / len(common))
    beats_luck = any(seen > luck + (1 - luck) / 5 for seen, luck in pairs)
    if not (beats_luck or (meaning != CLASSES and _leans(output.ravel(), said, labels))):
        return False
    if is_answer:
        return True
    scores = output.reshape(len(labels), -1).astype(float)
    if meaning == LOGIT:
        return _is_logit(scores[:, 0], labels)
    if meaning == PROBABILITY:
        return True
    # An embedding also tells classes apart, and a few of its columns may match theirs by luck.
    scores -= scores.mean(axis=1, keepdims=True)
    means = np.array([scores[labels == c].mean(axis=0)[common] for c in common])
    matches = np.mean(means.argmax(axis=0) == np.arange(len(common)))
    return bool(matches > 0.75 and np.mean(said <= labels.max()) > 0.9)
