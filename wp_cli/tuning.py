"""The steps of `wp-convert --data`: pool, fine-tune, search the bits, and compare accuracies."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import wp_convert
import wp_keras
import wp_runtime
from wp_common import WeightPoolError
from wp_common.data import Samples, accuracy, load_data
from wp_common.errors import warn
from wp_common.files import write_files
from wp_keras.inference import first_output
from wp_keras.tracing import trace
from wp_keras.wrapper import wrappers_of
from wp_runtime.host import has_host

_DEFAULT_EPOCHS = 10
_MAX_SEARCH_SAMPLES = 2000
_WORRYING_LOSS = 0.03


class Tuning:
    def __init__(
        self,
        model: Any,
        arguments: argparse.Namespace,
        pooling: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        """Refuses whatever would fail after the training."""
        self._teacher, self._arguments, self._options = model, arguments, options
        self._was_float = not wp_keras.is_pooled(model)
        if pooling and not self._was_float:
            raise WeightPoolError(
                f"{arguments.model} is pooled already; give the float model, or leave out "
                f"--{next(iter(pooling)).replace('_', '-')}."
            )
        self._data = load_data(arguments.data, {x.name: x.shape for x in trace(model).inputs})
        if self._was_float:
            self._pooled = wp_keras.pool_model(model, **pooling)
        else:
            self._pooled = wp_keras.load_model(arguments.model)
        for wrapper in wrappers_of(self._pooled):
            wrapper.activation_bits = arguments.activation_bits or wrapper.activation_bits
        wp_convert.rehearse(self._pooled, **options)
        self._before = _accuracy(model, self._data.testing)
        if arguments.search_bits and self._before is None:
            raise WeightPoolError("The bit search needs class labels; give data that has them.")
        self._epochs = arguments.epochs or _DEFAULT_EPOCHS * self._was_float
        self.changed, self.summary = bool(self._epochs or arguments.search_bits), ""

    def run(self, path: Path) -> Any:
        """Return the pooled model, and save it so that converting it again needs no training."""
        arguments, pooled, train = self._arguments, self._pooled, self._data.training
        if arguments.search_bits:  # on samples that are neither trained on nor in the test split
            rows = np.random.default_rng(0).permutation(len(train))
            count = min(-(-len(train) // 5), _MAX_SEARCH_SAMPLES)
            held_out, train = train.select(rows[:count]), train.select(rows[count % len(rows) :])
        if self._epochs:
            wp_keras.fine_tune(
                pooled,
                self._teacher,
                train.x,
                train.y,
                self._epochs,
                checkpoint=arguments.checkpoint,
            )
            _save(pooled, path)
        if arguments.search_bits:
            self._search(held_out, train)
            _save(pooled, path)
        return pooled

    def compare(self, converted: bytes) -> dict[str, float | None]:
        samples, before = self._data.testing, self._before
        if before is None:
            self.summary = "The data has no class labels, so there is no accuracy to compare."
            return {"float_accuracy": None, "accuracy": None}
        after = (
            wp_runtime.run(converted, samples).accuracy
            if has_host()
            else _accuracy(self._pooled, samples)
        ) or 0
        self.summary = (
            f"Accuracy on {len(samples):,} {'test' if self._data.test else 'training'} samples: "
            f"{before:.2%} {'float' if self._was_float else 'in Keras'}, {after:.2%} "
            + ("converted." if has_host() else "pooled (in Keras, as this machine has no TFLM).")
        )
        if before - after > _WORRYING_LOSS:
            warn(
                f"The model lost {100 * (before - after):.1f} points of accuracy; try more "
                "--epochs, more data, --pool-size 256, more activation bits, or a wider network."
            )
        return {
            "float_accuracy" if self._was_float else "keras_accuracy": before,
            "accuracy": after,
        }

    def _search(self, held_out: Samples, train: Samples) -> None:
        arguments, per_layer = self._arguments, self._arguments.search_bits == "layer"
        wp_keras.search_bits(
            self._pooled,
            held_out.x,
            np.asarray(held_out.y),
            1.0 if arguments.accuracy_budget is None else arguments.accuracy_budget,
            per_layer=per_layer,
            cycles=wp_convert.cycles_by_bits(self._pooled, **self._options) if per_layer else None,
        )
        if arguments.search_epochs:  # gently, and with the indices as they are
            wp_keras.fine_tune(
                self._pooled,
                self._teacher,
                train.x,
                train.y,
                arguments.search_epochs,
                learning_rate=3e-4,
                callbacks=[wp_keras.WeightPoolCallback(fixed_share=1)],
            )


def _accuracy(model: Any, samples: Samples) -> float | None:
    return None if samples.y is None else accuracy(first_output(model, samples.x), samples.y)


def _save(model: Any, path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        model.save(staged := Path(folder) / "model.keras")
        write_files({path: staged.read_bytes()})
