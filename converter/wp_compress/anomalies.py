"""Readies an anomaly detector and its samples."""

from dataclasses import replace
from typing import Any

import keras
import numpy as np

import wp_keras
from wp_common.anomalies import FALSE_ALARMS, SWAPPED, are_swapped, fault_labels
from wp_common.data.samples import TEST, Data, Samples
from wp_common.errors import WeightPoolError
from wp_common.sampling import shuffled_rows
from wp_common.task import ANOMALY, Task
from wp_compress.source_model import SourceModel
from wp_graph.meanings import implied_task
from wp_keras.ranges import store_task

_MOST_SAMPLES = 5000  # of each split, for the threshold


def with_faults_aside(data: Data) -> Data:
    """They must set no range, and train nothing. Those of a test split stay, with the label 1."""
    splits: dict[str, Any] = {}
    faults, names = [], data.class_names
    if len(names) == 1 and data.training.y is None:  # then that class is not the normal one
        names = *names, "normal"
    for name, part in data.splits.items():
        y = fault_labels(part.y, names)
        only_judges = name == TEST and len(data.splits) > 1
        splits[name] = replace(part, y=y if only_judges else None)
        if y is not None and y.any() and not only_judges:
            splits[name] = None if y.all() else replace(part, y=None).select(y == 0)
            faults.append(part.select(y == 1).x)
    if not splits[next(iter(splits))]:
        raise WeightPoolError(
            "All training samples count as faults; label normal ones 0, or call them normal."
        )
    aside = [np.concatenate(each) for each in zip(*faults, strict=True)]
    found = data.described(has_classes=True)
    return replace(data, **splits, faults=aside, found=found)


def with_score(given: SourceModel, x: list[np.ndarray]) -> SourceModel:
    """An autoencoder gets its mean squared error as its output, unless it has a score already."""
    layout = given.channels_first
    if ANOMALY not in implied_task(given.graph).meanings:
        model = given.clipping_as_on(x).in_keras
        if given.is_pooled:  # whose ranges are about to change
            model = keras.models.clone_model(model)
            model.set_weights(given.in_keras.get_weights())
        model = wp_keras.with_anomaly_score(model, x[0])
        store_task(model, Task((ANOMALY,)))
        if given.is_pooled:
            wp_keras.calibrate(model, x, batch_norm=False)
        given = replace(SourceModel.of(model, None), original=given.original)
        layout = layout._replace(outputs=())
    task = replace(implied_task(given.graph), channels_first=layout)
    return replace(given, graph=replace(given.graph, task=task))


def threshold_for(given: SourceModel, data: Data, number: int) -> float:
    """Of output `number`. Samples that the model was trained on may score lower than new ones."""

    def scores(samples: Samples) -> np.ndarray:
        rows = shuffled_rows(len(samples), given.graph.is_stateful)[:_MOST_SAMPLES]
        return given.outputs(samples.select(rows).x)[number]

    normal = [scores(part) for part in (data.training, data.validation) if part]
    if (
        data.faults
        and not data.class_names
        and are_swapped(normal[-1], scores(Samples(data.faults)))
    ):
        raise WeightPoolError(SWAPPED)
    highest = max(np.quantile(each, 1 - FALSE_ALARMS, method="higher") for each in normal)
    if not (data.record.threshold or highest > 0):
        raise WeightPoolError(
            "The normal samples have a score of 0, so they suggest no threshold; check the data."
        )
    return data.record.threshold or float(f"{highest:.4g}")
