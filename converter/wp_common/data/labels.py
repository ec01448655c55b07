"""Tells labels that are numbered otherwise than a model's classes from a model's own mistakes.

A model that is bad at a class gives its samples to another, and still knows that other class.
Under a wrong numbering, it gives them to a class whose own label it does not recognize either.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_FEW_OF_A_CLASS, _ENOUGH_OF_A_CLASS = 3, 10
_MUCH_OF_A_CLASS = 1 / 3
_MOSTLY_DISTINCT = 0.7  # of the labels' usual answers; an untrained model has a few for all
_SPARE = 0.6  # standard errors, past the likely worst fluke
_SHOWN_MOVES, _SHOWN_CLASSES = 2, 20


class _Move(NamedTuple):
    """Where the model puts the samples of one label, if not in the class of that number."""

    label: int
    answer: int
    moved: int
    kept: int
    samples: int


def mismatch(
    said: np.ndarray, labels: np.ndarray, classes: int, names: Sequence[str], is_classifier: bool
) -> str | None:
    """The cause and the remedy, if `labels` do not count the `classes` as the model does.

    `said` are its answers, and `names` are those of a folder's classes. Unless the model
    `is_classifier` for certain, only a plain renumbering of most of its outputs counts.
    """
    moves = _moves(said.ravel(), labels.ravel(), classes)
    wrong = _renumbered(moves, classes, is_classifier)
    if not (wrong or is_classifier):
        return None
    is_other_count = bool(names) and len(names) != classes
    if is_other_count:  # then the labels must show that they are right
        wrong = wrong or [move for move in moves.values() if move.moved > move.kept]
    if not wrong and labels.max() < classes:
        return None
    causes = [
        f"the model puts {move.moved / move.samples:.0%} of the samples labelled {move.label}"
        + (f" ({names[move.label]!r})" if names else "")
        + f" in class {move.answer}"
        for move in wrong[:_SHOWN_MOVES]
    ]
    remedy = "number the classes from 0, as in training"
    if is_other_count:
        causes.insert(0, f"the folder has {len(names)} classes, but the model has {classes}")
    elif labels.max() >= classes:
        causes.insert(0, f"they go up to {labels.max()}, but the model has {classes} classes")
    if names and len(names) > classes:
        remedy = "keep only the folders of the model's classes"
    elif names:
        remedy = "give wp-convert --class-names, with the folders' names in the model's order"
    return f"{', and '.join(causes)}; {remedy}"


def _moves(said: np.ndarray, labels: np.ndarray, classes: int) -> dict[int, _Move]:
    moves = {}
    plausible = labels[labels <= 2 * classes]  # a regression has no end of them
    for label in np.unique(plausible).tolist():
        counts = np.bincount(said[labels == label])
        samples, kept = int(counts.sum()), int(counts[label : label + 1].sum())
        counts[label : label + 1] = 0
        moves[label] = _Move(label, int(counts.argmax()), int(counts.max()), kept, samples)
    return moves


def _renumbered(moves: dict[int, _Move], classes: int, is_classifier: bool) -> list[_Move]:
    common = [move for move in moves.values() if move.samples >= _FEW_OF_A_CLASS]
    usual = {move.answer if move.moved > move.kept else move.label for move in common}
    if len(usual) < max(2, _MOSTLY_DISTINCT * len(common), 0 if is_classifier else classes / 2):
        return []

    def is_to_a_free_class(move: _Move) -> bool:
        owner, share = moves.get(move.answer), move.moved / move.samples
        if owner is None:
            return share > _MUCH_OF_A_CLASS
        is_disowned = owner.moved > owner.kept and owner.kept / owner.samples < share / 2
        return share > _MUCH_OF_A_CLASS and is_disowned

    free = [move for move in common if move.moved >= _FEW_OF_A_CLASS and is_to_a_free_class(move)]
    if shifted := [move for move in free if move.moved > move.kept]:
        moved, kept = sum(m.moved for m in shifted), sum(m.kept for m in shifted)
        # A sign test. The more classes there are, the more chances has a fluke.
        if (moved - kept) / math.sqrt(moved + kept) > math.sqrt(2 * math.log(len(common))) + _SPARE:
            return shifted
    # Two classes under one label: the second has no label of its own, and the rest are right.
    rest = [move for move in common if move not in free]
    errors = sum(m.samples - m.kept for m in rest) / max(sum(m.samples for m in rest), 1)
    merged = [m for m in free if m.answer not in moves and m.moved >= _ENOUGH_OF_A_CLASS]
    return merged if is_classifier and rest and errors < _MUCH_OF_A_CLASS / 3 else []


def without_negatives(y: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
    """Which rows have a class, and their classes, if `y` is -1 or 1, or is negative for none."""
    if y is None or y[0].size != 1 or y.min() >= 0 or (y != np.round(y)).any():
        return None
    labels = y.ravel().astype(np.int64)
    if (np.abs(labels) == 1).all() and labels.max() == 1:
        return np.full(len(labels), True), (labels + 1) // 2
    has_class = labels >= 0
    return (has_class, labels[has_class]) if has_class.mean() > 0.5 else None


def class_counts(y: np.ndarray | None, names: Sequence[str]) -> str:
    """Such as "2 classes (cat: 30, dog: 28)". Empty unless `y` has a class for each sample."""
    if y is None or y.ndim != 1 or y.dtype.kind != "i":
        return ""
    counts = Counter(y.tolist())
    listed = [
        f"{names[label] if names else label}: {counts[label]:,}"
        for label in (range(len(names)) if names else sorted(counts))
    ]
    if len(listed) > _SHOWN_CLASSES:
        listed[_SHOWN_CLASSES:] = ["..."]
    text = f"{len(counts)} {'classes' if len(counts) > 1 else 'class'} ({', '.join(listed)})"
    return "".join(each if each.isprintable() else "?" for each in text)
