"""Brings the data into the model's units, and says where the two do not seem to belong together."""

import math
from collections.abc import Sequence
from typing import Any

import keras

from wp_common.data import Data
from wp_common.errors import warn
from wp_common.pixels import holds_pixels, in_pixel_range
from wp_common.task import ANSWERS, Task, labels_of
from wp_compress.pixel_units import better_pixel_range
from wp_compress.samples import data_of, task_for
from wp_keras.lowering import lower
from wp_keras.tracing import trace
from wp_runtime.original import require_in_range
from wp_tflite import Original

_ENOUGH_TO_TELL = 32  # samples


def prepare(
    model: keras.Model,
    given: Any,
    pixel_range: Sequence[float] | None,
    original: Original | None = None,
) -> tuple[Data, Task]:
    network = lower(trace(model))
    stored = data_of(given, network)
    train, test = (
        part and in_pixel_range(part, pixel_range) for part in (stored.train, stored.test)
    )
    data = Data(train, test, stored.class_names)
    if original:
        require_in_range(original, data.training)
    better = None
    if holds_pixels(stored.training):
        low, high = pixel_range or (0, 255)
        held = original.range_of_input(original.inputs[0]) if original else (-math.inf, math.inf)
        if better := better_pixel_range(model, stored.training, (low, high), held):
            warn(
                f"Pixels are taken to run from {low:g} to {high:g}, but the model seems to "
                "have been trained on others; give --pixel-range {:g} {:g}, to wp-run too.".format(
                    *better
                )
            )
    task, y = task_for(model, data.training), data.training.y
    pairs = zip(task.meanings, network.outputs, strict=True)
    could_fit = any(m in ANSWERS and labels_of(y, value.shape) is not None for m, value in pairs)
    if could_fit and task.labelled is None and not better and len(data.training) >= _ENOUGH_TO_TELL:
        warn(
            "The model hardly predicts these labels, so they are not used; check that it is "
            "trained, and that the data has the units and the order of classes of its training."
        )
    return data, task


def input_ranges(model: keras.Model, data: Data) -> str:
    pairs = zip(trace(model).inputs, data.training.x, strict=True)
    return "".join(
        f"Input {value.name!r} runs from {float(x.min()):.6g} to {float(x.max()):.6g}.\n"
        for value, x in pairs
    )


def names_in(data: Data, task: Task, model: keras.Model) -> tuple[str, ...] | None:
    """The names that the data gives its classes, if those are just the model's."""
    if task.labelled is None or not all(name.isprintable() for name in data.class_names):
        return None
    shape = lower(trace(model)).outputs[task.labelled].shape
    is_whole = math.prod(shape) == shape[-1] and len(data.class_names) == max(shape[-1], 2)
    return data.class_names if is_whole else None
