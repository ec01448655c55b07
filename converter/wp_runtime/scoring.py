"""The accuracy of a run, and what is wrong with its labels."""

from collections.abc import Sequence

import numpy as np

from wp_common.data.labels import without_negatives
from wp_common.errors import warn
from wp_common.task import CLASSES, MISMATCHED, Task


def score(
    task: Task,
    heads: Sequence[str],
    outputs: Sequence[np.ndarray],
    y: np.ndarray | None,
    names: Sequence[str],
) -> tuple[float | None, str]:
    """The accuracy, or else why the labels give none."""
    if found := without_negatives(y):
        has_class, labels = found
        fewer = [each[has_class] for each in outputs]
        if task.given(heads, fewer, labels).labelled is not None:
            if lacking := np.sum(~has_class):
                warn(
                    f"The accuracy leaves out {lacking} of the samples, whose labels are negative."
                )
            outputs, y = fewer, labels
    seen = task.given(heads, outputs, y, names)
    is_settled = task.labelled is not None or task.meanings == (CLASSES,)
    accuracy = (task if is_settled else seen).accuracy(outputs, y)
    if accuracy is None:
        return None, seen.unused.reason if seen.unused else ""
    # Still a figure, since a model that is broken must be able to show it.
    if seen.unused and seen.unused.kind == MISMATCHED:
        warn(f"The labels do not match the model: {seen.unused.reason}.")
    return accuracy, ""
