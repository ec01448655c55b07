"""Brings the data into the model's units, and says where the two do not seem to belong together."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_common.data import Data, Samples, load_data
from wp_common.errors import warn
from wp_common.pixels import holds_pixels, in_pixel_range
from wp_common.task import ANSWERS, Task, labels_of
from wp_compress.given import Given
from wp_compress.pixel_units import better_pixel_range
from wp_graph.executor import predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, task_of
from wp_tflite.original import require_in_range

_ENOUGH_TO_TELL, _TASK_SAMPLES = 32, 1000


def prepare(given: Given, source: Any, pixel_range: Sequence[float] | None) -> tuple[Data, Task]:
    graph, original = given.graph, given.original
    shapes = {tensor.name: tensor.sample_shape for tensor in graph.inputs}
    stored = load_data(source, shapes, [tensor.sample_shape for tensor in graph.outputs])
    data = stored.map(lambda part: in_pixel_range(part, pixel_range))
    if original:
        require_in_range(original, data.training)
    better = None
    if holds_pixels(stored.training):
        low, high = pixel_range or (0, 255)
        held = original.range_of_input(original.inputs[0]) if original else (-math.inf, math.inf)
        if better := better_pixel_range(given, stored.training, (low, high), held):
            warn(
                f"Pixels are taken to run from {low:g} to {high:g}, but the model seems to "
                "have been trained on others; give --pixel-range {:g} {:g}, to wp-run too.".format(
                    *better
                )
            )
    task, y = _task_for(graph, data.training), data.training.y
    pairs = zip(task.meanings, graph.outputs, strict=True)
    could_fit = any(m in ANSWERS and labels_of(y, t.sample_shape) is not None for m, t in pairs)
    if could_fit and task.labelled is None and not better and len(data.training) >= _ENOUGH_TO_TELL:
        warn(
            "The model hardly predicts these labels, so they are not used; check that it is "
            "trained, and that the data has the units and the order of classes of its training."
        )
    return data, task


def _task_for(graph: Graph, samples: Samples) -> Task:
    """What the model has stored, and what its outputs on these samples add to that."""
    if samples.y is None:
        return Task(task_of(graph).meanings)
    few = samples.select(np.random.default_rng(0).permutation(len(samples))[:_TASK_SAMPLES])
    return task_of(graph).given(heads_of(graph), predict(graph, few.x), few.y)


def input_ranges(graph: Graph, data: Data) -> str:
    pairs = zip(graph.inputs, data.training.x, strict=True)
    return "".join(
        f"Input {value.name!r} runs from {float(x.min()):.6g} to {float(x.max()):.6g}.\n"
        for value, x in pairs
    )


def names_in(data: Data, task: Task, graph: Graph) -> tuple[str, ...] | None:
    """The names that the data gives its classes, if those are just the model's."""
    if task.labelled is None or not all(name.isprintable() for name in data.class_names):
        return None
    shape = graph.outputs[task.labelled].shape
    is_whole = math.prod(shape) == shape[-1] and len(data.class_names) == max(shape[-1], 2)
    return data.class_names if is_whole else None
