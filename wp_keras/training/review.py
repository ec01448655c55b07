"""What the end of a `fit` can tell: the task, and whether the device will do it worse."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from wp_common.data.loading import conform_labels
from wp_common.losses import Parts, least_variance, points_lost, variance_lost
from wp_common.task import ANOMALY, ANSWERS, NUMBERS, Task, answer_kind, answers, labels_of
from wp_common.verdict import Finding
from wp_graph.diagnosis import FakeQuantized, blame_bits, blame_grid, output_error
from wp_graph.executor import predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, implied_task, task_of
from wp_graph.parts import measured_parts
from wp_keras.graphs.importing import graph_of
from wp_keras.wrapper import wrappers_of

Arrays = Sequence[np.ndarray]
_WORRYING = 3.0  # points, or percent of the variance


def task_of_fit(model: keras.Model, x: Arrays, y: Arrays) -> Task:
    """`y` has the targets of each output. A loss of classes also shows that they are labels."""
    graph = graph_of(model)
    task, heads = implied_task(graph), heads_of(graph)
    if len(y) != len(heads):
        return task
    meanings: list[str] = []
    labelled = None
    for number, output in enumerate(predict(graph, x)):
        labels = conform_labels(y[number], len(output), [output.shape[1:]])
        alone = Task(task.meanings[number : number + 1]).given([heads[number]], [output], labels)
        could_fit = labels_of(labels, output.shape[1:]) is not None
        if len(heads) == 1 and could_fit and _is_of_classes(model.loss):
            alone = Task((answer_kind(heads[0], output.shape),), 0)
        meanings += alone.meanings
        if labelled is None and alone.labelled is not None:
            labelled = number
    return Task(tuple(meanings), labelled)


def findings(model: keras.Model, start: Graph | None, x: Arrays, y: Arrays) -> list[Finding]:
    """`start` is the float network that this fit pooled."""
    simulated = FakeQuantized(graph := graph_of(model))
    meanings, own = task_of(graph).meanings, simulated.run(x)
    rounded = simulated.run(x, simulated.tensors)
    parts = measured_parts(graph)
    for output in zip(meanings, heads_of(graph), rounded, own, parts, strict=True):
        if lost := _rounding_loss(*output):
            return [Finding(f"On the device {lost}; {blame_grid(graph, x)}.", is_of_int8=True)]
    if start is None or len(y) != len(meanings):
        return []
    before, after = predict(start, x), predict(graph, x)
    for each in zip(meanings, before, after, y, parts, strict=True):
        if lost := _training_loss(*each):
            cause = (
                blame_frozen(model)
                or blame_grid(graph, x, output_error(graph, meanings, after, before))
                or blame_bits(graph)
                or "give it more terms or epochs, or let wp-convert --data choose the terms"
            )
            return [Finding(f"On its training samples the model lost {lost} to pooling; {cause}.")]
    return []


def _rounding_loss(
    meaning: str, head: str, ours: np.ndarray, exact: np.ndarray, parts: Parts
) -> str | None:
    # An anomaly score need not tell one normal sample from the next, so its size counts.
    least = float(np.mean(exact**2)) if meaning == ANOMALY else least_variance(head, exact)
    error = variance_lost(ours, exact, meaning not in ANSWERS, parts, least).loss
    if error <= _WORRYING:
        return None
    if meaning not in ANSWERS:
        return f"the output is off by {error:.0f}% of its variance"
    changed = np.mean(answers(ours, meaning) != answers(exact, meaning))
    return f"{changed:.0%} of the answers change" if 100 * changed > _WORRYING else None


def _training_loss(
    meaning: str, before: np.ndarray, after: np.ndarray, y: np.ndarray, parts: Parts
) -> str | None:
    labels = labels_of(conform_labels(y, len(y), [before.shape[1:]]), before.shape[1:])
    if meaning in ANSWERS and labels is not None:
        was, now = ((answers(each, meaning) == labels).mean(axis=1) for each in (before, after))
        loss, noise = points_lost(was - now)
        return f"{loss:.0f} points of accuracy" if loss - noise > _WORRYING else None
    if meaning == NUMBERS and y.size == before.size:
        old, new = (variance_lost(e, y.reshape(e.shape), True, parts) for e in (before, after))
        if new.loss - old.loss - new.noise > _WORRYING:
            return f"{new.loss - old.loss:.0f}% of the targets' variance"
    return None


def blame_frozen(pooled: keras.Model) -> str | None:
    frozen = [wrapper.name for wrapper in wrappers_of(pooled) if not wrapper.trainable]
    if not frozen:
        return None
    verb = f"and {len(frozen) - 1} more are" if frozen[1:] else "is"
    return (
        f"layer '{frozen[0]}' {verb} pooled but frozen, and so cannot recover: set trainable = "
        "True on each, or call wp.pool_untrained first"
    )


def _is_of_classes(loss: Any) -> bool:
    names = [getattr(loss, "__name__", ""), getattr(loss, "name", ""), str(loss)]
    return any("crossentropy" in str(name).lower() for name in names)
