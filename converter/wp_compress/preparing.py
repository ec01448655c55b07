"""Brings the data into the model's units, and says where the two do not seem to belong together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wp_common.data.input_units import PIXEL_RANGES, other_units, usual_range_near
from wp_common.data.loading import load_data
from wp_common.data.samples import Data, Samples
from wp_common.errors import warn
from wp_common.input_record import InputRecord
from wp_common.sampling import shuffled_rows
from wp_common.task import ANOMALY, UNPREDICTED, Task, answer_kind, answers, labels_of
from wp_compress import anomalies
from wp_compress.labelling import ENOUGH_TO_TELL, checked_labels
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_graph.formats.importing.foreign import require_in_range
from wp_graph.graph import Graph
from wp_graph.inputs import interface_of
from wp_graph.meanings import heads_of, task_of

_TRIED, _SURELY_BETTER = 128, 0.2  # samples, and their accuracy
_WILD_LOGITS = 500.0  # from a sample's least to its greatest


def prepare(
    given: SourceModel, source: Any, asked: InputRecord, stated: str | Sequence[str] | None = None
) -> tuple[Data, Task, SourceModel]:
    """The data keeps no labels that are numbered otherwise than the model's classes.

    The model changes only if it is an autoencoder that is to give its anomaly score.
    """
    graph, original = given.graph, given.original
    model = interface_of(graph, partial(predict, graph))
    if original:
        model = replace(model, input_range=original.range_of_input(original.inputs[0]))
    needs_score = ANOMALY in str(stated).lower() and ANOMALY not in task_of(graph).meanings
    if needs_score:
        known, model = Task((ANOMALY,)), replace(model, outputs=[(1,)])
    else:
        known = task_of(graph).as_stated(stated, model.heads, model.outputs)
    data = load_data(source, model, asked)
    if known.labels_faults:
        data = anomalies.with_faults_aside(data)
    if original:
        require_in_range(original, data.training)
    if needs_score:
        given = anomalies.with_score(given, data.training.x)
        known = task_of(given.graph)
    if ANOMALY in known.meanings:
        threshold = anomalies.threshold_for(given, data, known.meanings.index(ANOMALY))
        data.record = replace(data.record, threshold=threshold)
    if known.labels_faults:
        return data, known, given
    _refuse_other_pixels(graph, data.training)
    data, task = checked_labels(graph, data, known, is_stated=stated is not None)
    if task.unused and task.unused.kind == UNPREDICTED and len(data.training) >= ENOUGH_TO_TELL:
        warn(str(task.unused))
    names = data.record.class_names or _names_in(data, task, graph)
    return replace(data, record=replace(data.record, class_names=names)), task, given


def _refuse_other_pixels(graph: Graph, samples: Samples) -> None:
    """Images in one usual range, if the model was surely trained on another."""
    few = samples.select(shuffled_rows(len(samples))[:_TRIED])
    x = few.x[0]
    is_images = len(few.x) == 1 and x.ndim in (3, 4) and len(x) >= ENOUGH_TO_TELL
    if not (own := is_images and usual_range_near((x.min(), x.max()))):
        return
    last = graph.last_step(graph.outputs[0])
    head = heads_of(graph)[0]
    before_head = Graph(
        graph.inputs, graph.operators, [last.source if last and head else graph.outputs[0]]
    )
    [logits] = predict(before_head, [x])
    if head == "softmax" and own[1] > 1 and np.median(np.ptp(logits, axis=-1)) > _WILD_LOGITS:
        raise other_units(x, "its scores are in the hundreds")
    if (labels := labels_of(few.y, logits.shape[1:])) is None:
        return
    kind = answer_kind("", logits.shape)
    needed = np.mean(answers(logits, kind) == labels) + _SURELY_BETTER + 1 / math.sqrt(len(x))
    shares = (x.astype(np.float32) - own[0]) / (own[1] - own[0])
    right = {}
    for low, high in PIXEL_RANGES if needed < 1 else ():
        [logits] = predict(before_head, [low + shares * (high - low)])
        right[low, high] = np.mean(answers(logits, kind) == labels)
    if max(right.values(), default=0) > needed:
        raise other_units(x, "it tells the classes apart far better in another range of pixels")


def input_ranges(graph: Graph, data: Data) -> str:
    """After the splits and the classes that were found."""
    pairs = zip(graph.inputs, data.training.x, strict=True)
    return data.found + "".join(
        f"Input {value.name!r} runs from {float(x.min()):.6g} to {float(x.max()):.6g}.\n"
        for value, x in pairs
    )


def _names_in(data: Data, task: Task, graph: Graph) -> tuple[str, ...]:
    """The names that the data gives its classes, if those are just the model's."""
    if task.labelled is None or not all(name.isprintable() for name in data.class_names):
        return ()
    shape = graph.outputs[task.labelled].shape
    is_whole = math.prod(shape) == shape[-1] and len(data.class_names) == max(shape[-1], 2)
    return data.class_names if is_whole else ()
