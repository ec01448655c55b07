"""Brings the data into the model's units, and says where the two do not seem to belong together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from wp_common.data.loading import Data, in_device_order, load_data
from wp_common.data.pixels import holds_pixels, in_pixel_range, resizing_that_suits
from wp_common.errors import warn
from wp_common.task import UNPREDICTED, Task
from wp_compress.labelling import ENOUGH_TO_TELL, checked_labels
from wp_compress.pixel_units import better_pixel_range
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_graph.formats.importing.foreign import require_in_range
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, task_of


def prepare(
    given: SourceModel,
    source: Any,
    pixel_range: Sequence[float] | None,
    stated: str | Sequence[str] | None = None,
    class_names: Sequence[str] | None = None,
    hop: int | None = None,
) -> tuple[Data, Task]:
    """The data keeps no labels that are numbered otherwise than the model's classes."""
    graph, original, heads = given.graph, given.original, heads_of(given.graph)
    shapes = {tensor.name: tensor.sample_shape for tensor in graph.inputs}
    ends = [tensor.sample_shape for tensor in graph.outputs]
    known = task_of(graph).as_stated(stated, heads, ends)
    resizing = known.resizing or resizing_that_suits(partial(predict, graph), heads, pixel_range)
    source = in_device_order(source, shapes, ends, known.channels_first)
    cutting = graph.hop_in_data(hop), graph.sample_rate
    stored = load_data(source, shapes, ends, class_names or (), resizing, *cutting)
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
    data, task = checked_labels(graph, data, known, is_stated=stated is not None)
    is_unpredicted = task.unused and task.unused.kind == UNPREDICTED
    if is_unpredicted and not better and len(data.training) >= ENOUGH_TO_TELL:
        warn(str(task.unused))
    return data, replace(task, resizing=known.resizing or data.resizing)


def input_ranges(graph: Graph, data: Data) -> str:
    """After the splits and the classes that were found."""
    pairs = zip(graph.inputs, data.training.x, strict=True)
    return data.found + "".join(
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
