"""Brings the data into the model's units, and says where the two do not seem to belong together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from wp_common.data.loading import load_data
from wp_common.data.samples import Data
from wp_common.errors import warn
from wp_common.input_record import InputRecord
from wp_common.task import UNPREDICTED, Task
from wp_compress.labelling import ENOUGH_TO_TELL, checked_labels
from wp_compress.pixel_units import warn_of_other_pixel_range
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_graph.formats.importing.foreign import require_in_range
from wp_graph.graph import Graph
from wp_graph.inputs import interface_of
from wp_graph.meanings import task_of


def prepare(
    given: SourceModel,
    source: Any,
    pixel_range: Sequence[float] | None,
    stated: str | Sequence[str] | None = None,
    class_names: Sequence[str] | None = None,
    hop: int | None = None,
) -> tuple[Data, Task]:
    """The data keeps no labels that are numbered otherwise than the model's classes."""
    graph = given.graph
    model = interface_of(graph, partial(predict, graph))
    known = task_of(graph).as_stated(stated, model.heads, model.outputs)
    record = InputRecord(pixel_range, known.resizing, hop=hop, class_names=class_names or ())
    data = load_data(source, model, record)
    if given.original:
        require_in_range(given.original, data.training)
    is_in_other_units = warn_of_other_pixel_range(given, data.training, pixel_range)
    data, task = checked_labels(graph, data, known, is_stated=stated is not None)
    is_unpredicted = task.unused and task.unused.kind == UNPREDICTED
    if is_unpredicted and not is_in_other_units and len(data.training) >= ENOUGH_TO_TELL:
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
