"""`--search-bits`: the fewest activation bits, once the terms are settled."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

import wp_convert
import wp_keras
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_common.progress import log_stage
from wp_common.task import Task


class BitSearch:
    """False where none was asked for."""

    def __init__(self, scope: str | None, epochs: int | None, options: dict[str, Any]) -> None:
        if scope not in (None, "network", "layer"):
            raise WeightPoolError(f"search_bits is {scope!r}; give 'network' or 'layer'.")
        if scope and options["activation_bits"]:
            raise WeightPoolError(
                "--search-bits chooses what --activation-bits fixes; give just one."
            )
        self._scope, self._epochs, self._options = scope, epochs, options

    def __bool__(self) -> bool:
        return self._scope is not None

    def require_labels(self, task: Task) -> None:
        if self and task.labelled is None:
            cause = f", and {task.unused.reason}" if task.unused else "; give data that has them"
            raise WeightPoolError(f"The bit search needs class labels{cause}.")

    def run(
        self,
        pooled: keras.Model,
        teacher: keras.Model,
        held_out: Samples,
        training: Callable[[], Samples],
        budget: float,
    ) -> None:
        log_stage("Searching for the fewest activation bits")
        per_layer = self._scope == "layer"
        cycles = wp_convert.cycles_by_bits(pooled, **self._options) if per_layer else None
        labels = np.asarray(held_out.y)
        wp_keras.search_bits(pooled, held_out.x, labels, budget, per_layer=per_layer, cycles=cycles)
        if self._epochs:  # gently, and with the indices as they are
            train = training()
            wp_keras.fine_tune(
                pooled,
                teacher,
                train.x,
                train.y,
                self._epochs,
                learning_rate=3e-4,
                callbacks=[wp_keras.WeightPoolCallback(fixed_share=1)],
                as_deployed=True,
            )
