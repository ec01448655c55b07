"""Checks each split's labels against the model, before anything learns from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from wp_common.data.labels import without_negatives
from wp_common.data.samples import TEST, Data, Samples
from wp_common.errors import warn
from wp_common.sampling import shuffled_rows
from wp_common.task import ANSWERS, MISMATCHED, NUMBERS, UNKNOWN, Task, Unused
from wp_graph.executor import predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of

ENOUGH_TO_TELL = 32
_DRAWN, _OF_EACH_CLASS = 1000, 20


def checked_labels(graph: Graph, data: Data, known: Task, is_stated: bool) -> tuple[Data, Task]:
    """The data without labels that do not match the model, and what the others say of its task."""
    task = replace(known, labelled=None)
    parts: dict[str, Any] = {}
    unused: dict[str, Unused] = {}
    for name, part in data.splits.items():
        parts[name], seen = _read(graph, part, task, data.class_names, name)
        if seen.unused:
            pairs = list(zip(task.meanings, seen.meanings, strict=True))
            is_overruled = is_stated and any(was not in (now, UNKNOWN) for was, now in pairs)
            unused[name] = seen.unused._replace(kind=MISMATCHED) if is_overruled else seen.unused
            if unused[name].kind == MISMATCHED:  # such labels cannot show that it is no classifier
                seen = replace(seen, meanings=tuple(a if b == NUMBERS else b for a, b in pairs))
        if task.labelled is None and (seen.labelled is not None or task.unused is None):
            task = seen
    data = replace(data, **parts)
    # Labels that the model predicts in one split and not in another are as suspect. Only a test
    # split may show that, since it is there to report how bad things are.
    wrong = {
        name: why
        for name, why in unused.items()
        if why.kind == MISMATCHED
        or (task.labelled is not None and name != TEST and len(parts[name]) >= ENOUGH_TO_TELL)
    }
    data.found = data.described(bool(wrong or {*task.meanings} & {*ANSWERS}))
    if not wrong:
        _warn_of_missing_classes(graph, data, task)
        has_labels = any(part and part.y is not None for part in (data.training, data.validation))
        return data, task if has_labels else replace(task, labelled=None)
    name, why = next(iter(wrong.items()))
    if len(parts) > 1:
        why = why._replace(reason=f"in the {name} split, {why.reason}")
    if name == TEST and len(parts) > 1:  # on which no choice depends
        warn(f"The test labels are not used: {wrong[name].reason}.")
        return replace(data, test=Samples(data.testing.x)), replace(task, unused=why)
    warn(str(why))
    # Of all splits, since a small one may share the fault and be too small to show it.
    return data.map(lambda part: replace(part, y=None)), replace(task, labelled=None, unused=why)


def _read(
    graph: Graph, samples: Samples, task: Task, names: tuple[str, ...], split: str
) -> tuple[Samples, Task]:
    """Negative labels are read only if the others are classes: a regression has them too."""
    if found := without_negatives(samples.y):
        has_class, labels = found
        fewer = replace(samples if has_class.all() else samples.select(has_class), y=labels)
        if (seen := _task_for(graph, fewer, task, names)).labelled is not None:
            if lacking := len(samples) - len(fewer):
                warn(f"Left out {lacking} of the {split} samples, whose labels are negative.")
            return fewer, seen
    return samples, _task_for(graph, samples, task, names)


def _task_for(graph: Graph, samples: Samples, task: Task, names: tuple[str, ...]) -> Task:
    if (y := samples.y) is None:
        return replace(task, labelled=None, unused=None)
    order = shuffled_rows(len(samples), graph.is_stateful)
    ends = np.unravel_index([y.argmin(), y.argmax()], y.shape)[0]
    rows = [order[:_DRAWN], ends]
    # Rare classes may be swapped too. Their samples alone would tell a stateful model nothing.
    if y.ndim == 1 and not graph.is_stateful and len(classes := np.unique(y)) <= _DRAWN:
        most = min(_OF_EACH_CLASS, 2 * _DRAWN // len(classes))
        rows += [order[y[order] == each][:most] for each in classes]
    few = samples.select(np.unique(np.concatenate(rows)))
    return task.given(heads_of(graph), predict(graph, few.x), few.y, names)


def _warn_of_missing_classes(graph: Graph, data: Data, task: Task) -> None:
    if task.labelled is None or not data.class_names:
        return
    if (count := len(data.class_names)) < (classes := graph.outputs[task.labelled].shape[-1]):
        warn(
            f"The folder has {count} classes, which match the first of the model's {classes}; add "
            "the others, so that they are judged too."
        )
