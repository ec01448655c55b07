"""What each output of a model means, and which of them the labels belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wp_common.errors import WeightPoolError

# Classes lie along the last axis. Any axes before it are a grid, with an answer in each cell.
CLASSES, PROBABILITY, LOGIT = "classes", "probability", "logit"
NUMBERS, UNKNOWN = "numbers", "unknown"  # the last until labels have been seen
ANSWERS = (CLASSES, PROBABILITY, LOGIT)
_FEW_SAMPLES, _FEW_OF_A_CLASS = 32, 3


@dataclass(frozen=True)
class Task:
    meanings: tuple[str, ...]
    labelled: int | None = None  # the output that has been seen to predict class labels

    def as_dict(self) -> dict[str, Any]:
        return {"meanings": list(self.meanings), "labelled": self.labelled}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Task":
        task = cls(tuple(stored["meanings"]), stored["labelled"])
        if not {*task.meanings} <= {*ANSWERS, NUMBERS, UNKNOWN}:
            raise ValueError("an output's meaning is none that is known")
        if task.labelled is not None and task.meanings[task.labelled] not in ANSWERS:
            raise ValueError("the labelled output has no classes")
        return task

    @classmethod
    def implied(cls, heads: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> "Task":
        """By the model alone. A head is "softmax", "sigmoid", "logits" of classes, or empty."""

        def meaning(head: str, shape: tuple[int, ...]) -> str:
            if head in ("softmax", "logits"):
                return CLASSES
            return PROBABILITY if head == "sigmoid" and shape[-1] == 1 else UNKNOWN

        return cls(tuple(map(meaning, heads, shapes)))

    def given(
        self, heads: Sequence[str], outputs: Sequence[np.ndarray], y: np.ndarray | None
    ) -> "Task":
        """With what the labels `y` add. `labelled` then says whose they are, if anyone's."""
        meanings, scores = list(self.meanings), {}
        for number, (head, output) in enumerate(zip(heads, outputs, strict=True)):
            known, labels = meanings[number], labels_of(y, output.shape[1:])
            if known == NUMBERS or y is None:
                continue
            meaning = known if known in ANSWERS else answer_kind(head, output.shape)
            if labels is not None and _predicts(output, meaning, labels, known in ANSWERS):
                meanings[number] = meaning
                scores[number] = np.mean(answers(output, meaning) == labels)
            elif (known == UNKNOWN and len(outputs) == 1 and len(output) >= _FEW_SAMPLES) or (
                known in (UNKNOWN, PROBABILITY) and y.dtype.kind == "f" and y.size == output.size
            ):
                meanings[number] = NUMBERS
        return Task(tuple(meanings), max(scores, key=scores.__getitem__, default=None))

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
    if not any(seen > luck + (1 - luck) / 5 for seen, luck in pairs):
        return False
    if is_answer:
        return True
    scores = output.reshape(len(labels), -1).astype(float)
    if meaning == LOGIT:  # and not a regression toward 0 and 1
        return bool(scores[labels == 0].mean() < -0.25)
    if meaning == PROBABILITY:
        return True
    # An embedding also tells classes apart, and a few of its columns may match theirs by luck.
    scores -= scores.mean(axis=1, keepdims=True)
    means = np.array([scores[labels == c].mean(axis=0)[common] for c in common])
    matches = np.mean(means.argmax(axis=0) == np.arange(len(common)))
    return bool(matches > 0.75 and np.mean(said <= labels.max()) > 0.9)
