"""The model that the user gave. It is imported and checked once."""

import contextlib
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.data.arrays import Shapes, read_arrays
from wp_common.data.loading import load_data
from wp_common.layouts import ChannelsFirst
from wp_graph.executor import Arrays, predict
from wp_graph.formats.importing.foreign import ForeignModel, run_foreign
from wp_graph.formats.loading import folded, keeping_state, translated
from wp_graph.formats.onnx import read_either
from wp_graph.graph import Graph
from wp_graph.inputs import interface_of
from wp_graph.meanings import anomaly_output, task_of
from wp_graph.recurrence.closing import with_state_kept
from wp_graph.recurrence.pairs import StateNames, state_pairs
from wp_keras.copying import float_model_and_graph, with_sizes_from
from wp_keras.graphs.equivalence import require_faithful
from wp_keras.graphs.exporting import to_keras
from wp_keras.graphs.tracing import input_shapes
from wp_keras.loading.files import load_as_saved
from wp_keras.loading.keras2_layers import is_keras2
from wp_keras.loading.tfmot import is_quantization_aware, rounded_outputs
from wp_keras.ranges import keepers_of


@dataclass
class SourceModel:
    graph: Graph
    keras_source: keras.Model | None = None
    original: ForeignModel | None = None  # if it is an ONNX file, or another converter's .tflite
    unfolded: Graph | None = None  # of that file, with all its clipping
    quantization_aware: Any = None  # if it is such a model of tfmot, which rounds as it computes
    given_inputs: Shapes = field(default_factory=dict)  # with any state that the graph now keeps

    @classmethod
    def of(cls, model: Any, data: Any, state: StateNames = None) -> "SourceModel":
        """`data` settles the sizes that the model leaves free, and may show a state."""
        samples = partial(_samples_of_all_inputs, data)
        if isinstance(model, str | Path):
            if original := read_either(model):
                original = original.with_settings(data)
                unfolded = translated(original, data, channels_last=True)
                pairs = state_pairs(unfolded, state, samples)
                unfolded = with_state_kept(unfolded, pairs)
                inputs, original = original.input_shapes(), keeping_state(original, pairs)
                return cls(folded(unfolded), None, original, unfolded, given_inputs=inputs)
            model = load_as_saved(model)
        aware = model if is_keras2(model) and is_quantization_aware(model) else None
        model = with_sizes_from(model, data)
        if keepers_of(model):
            return cls(require_faithful(model), model)
        closed, graph = float_model_and_graph(model, state, samples)
        return cls(graph, closed, quantization_aware=aware, given_inputs=input_shapes(model))

    def without_state(self, data: Any) -> Any:
        """`data`, less any arrays for the inputs that are gone."""
        names = [x.name for x in self.graph.inputs]
        if len(names) < len(self.given_inputs):
            kept = [number for number, name in enumerate(self.given_inputs) if name in names]
            with contextlib.suppress(WeightPoolError):
                whole = read_arrays(data, self.given_inputs)
                return whole.map(lambda part: replace(part, x=[part.x[n] for n in kept]))
        return data

    def clipping_as_on(self, x: list[np.ndarray]) -> "SourceModel":
        """Its graph then clips just where a quantized file saturates on these samples."""
        if not self.unfolded or all(op.kind != "CLIP" for op in self.unfolded.operators):
            return self
        return replace(self, graph=folded(self.unfolded, x))

    @property
    def differs_from_graph(self) -> bool:
        """Whether `outputs` are other than the graph's."""
        return bool(self.original or self.quantization_aware)

    @property
    def channels_first(self) -> ChannelsFirst:
        return task_of(self.graph).channels_first

    @property
    def is_pooled(self) -> bool:
        return bool(keepers_of(self.keras_source))

    @cached_property
    def in_keras(self) -> keras.Model:
        """For training and saving."""
        return to_keras(self.graph) if self.keras_source is None else self.keras_source

    def outputs(self, x: list[np.ndarray]) -> Arrays:
        """Of the model just as it was given, but in the graph's order of axes."""
        if anomaly_output(self.graph) is not None:  # which its own int8 rounding would clip
            return predict(self.graph, x)
        if self.quantization_aware:
            return rounded_outputs(self.quantization_aware, x)
        if self.original:
            return run_foreign(self.original, x, self.channels_first)[1]
        return predict(self.graph, x)


def _samples_of_all_inputs(data: Any, graph: Graph) -> Arrays:
    """None, if the data lacks some. Whatever else is wrong with it is said when it is used."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return load_data(data, interface_of(graph)).training.x
    except WeightPoolError:
        return []
