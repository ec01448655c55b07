"""`--search-bits`: the fewest activation bits, once the terms are settled."""

from collections.abc import Callable

import keras
import numpy as np

import wp_keras
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_common.progress import log_stage
from wp_common.task import Task
from wp_convert import cycles_by_bits
from wp_convert.options import CompressOptions


def require_labels(task: Task) -> None:
    if task.labelled is None:
        cause = f", and {task.unused.reason}" if task.unused else "; give data that has them"
        raise WeightPoolError(f"The bit search needs class labels{cause}.")


def search_bits(
    pooled: keras.Model,
    teacher: keras.Model,
    held_out: Samples,
    training: Callable[[], Samples],
    budget: float,
    options: CompressOptions,
) -> None:
    log_stage("Searching for the fewest activation bits")
    per_layer = options.search_bits == "layer"
    cycles = cycles_by_bits(pooled, **options.of_converting()) if per_layer else None
    labels = np.asarray(held_out.y)
    wp_keras.search_bits(pooled, held_out.x, labels, budget, per_layer=per_layer, cycles=cycles)
    if epochs := options.search_epochs:
        train = training()
        wp_keras.fine_tune(
            pooled, teacher, train.x, train.y, epochs, as_deployed=True, held_out=held_out
        )
