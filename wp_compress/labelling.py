"""Checks each split's labels against the model, before anything learns from them."""

from dataclasses import replace
from typing import Any

import numpy as np

from wp_common.data import Data, Samples
from wp_common.errors import warn
from wp_common.labels import without_negatives
from wp_common.splits import TEST
from wp_common.task import ANSWERS, MISMATCHED, NUMBERS, UNKNOWN, Task, Unused
from wp_graph.executor import predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of

_DRAWN, _OF_EACH_CLASS = 1000, 20


def checked_labels(graph: Graph, data: Data, known: Task, is_stated: bool) -> tuple[Data, Task]:
    """The data without labels that do not match the model, and what the others say of its task."""
    task, parts = replace(known, labelled=None), dict[str, Any]()
    wrong: dict[str, Unused] = {}
    for name, part in data.splits.items():
        parts[name], seen = _read(graph, part, task, data.class_names, name)
        if seen.unused is None:
            if seen.labelled is not None and task.labelled is None:
                task = seen
            continue
        pairs = list(zip(task.meanings, seen.meanings, strict=True))
        if seen.unused.kind == MISMATCHED:
            wrong[name] = seen.unused
            # Wrong labels cannot show that an output is no classifier.
            meanings = tuple(was if now == NUMBERS else now for was, now in pairs)
            seen = replace(seen, meanings=meanings)
        elif is_stated and any(was not in (now, UNKNOWN) for was, now in pairs):
            wrong[name], seen = seen.unused, replace(seen, meanings=task.meanings)
        if task.labelled is None and task.unused is None:
            task = seen
    data = replace(data, **parts)
    data.found = data.described(bool(wrong or {*task.meanings} & {*ANSWERS}))
    if not wrong:
        _warn_of_missing_classes(graph, data, task)
        return data, task
    name, unused = next(iter(wrong.items()))
    if len(parts) > 1:
        unused = unused._replace(reason=f"in the {name} split, {unused.reason}")
    if name == TEST and data.test and len(parts) > 1:  # on which no choice depends
        warn(f"The test labels are not used: {wrong[name].reason}.")
        return replace(data, test=Samples(data.test.x)), replace(task, unused=unused)
    warn(str(unused))
    # Of all splits, since a small one may share the fault and be too small to show it.
    return data.map(lambda part: Samples(part.x)), replace(task, labelled=None, unused=unused)


def _read(
    graph: Graph, samples: Samples, task: Task, names: tuple[str, ...], split: str
) -> tuple[Samples, Task]:
    """Negative labels are read only if the others are classes: a regression has them too."""
    if found := without_negatives(samples.y):
        has_class, labels = found
        fewer = Samples(samples.x if has_class.all() else samples.select(has_class).x, labels)
        if (seen := _task_for(graph, fewer, task, names)).labelled is not None:
            if lacking := len(samples) - len(fewer):
                warn(f"Left out {lacking} of the {split} samples, whose labels are negative.")
            return fewer, seen
    return samples, _task_for(graph, samples, task, names)


def _task_for(graph: Graph, samples: Samples, task: Task, names: tuple[str, ...]) -> Task:
    if (y := samples.y) is None:
        return replace(task, labelled=None, unused=None)
    order = np.random.default_rng(0).permutation(len(samples))
    ends = np.unravel_index([y.argmin(), y.argmax()], y.shape)[0]
    rows = [order[:_DRAWN], ends]
    if y.ndim == 1 and len(classes := np.unique(y)) <= _DRAWN:  # rare classes may be swapped too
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
