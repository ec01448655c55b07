"""The model that the user gave. It is imported and checked once."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import keras
import numpy as np

import wp_keras
from wp_graph.executor import Arrays, predict
from wp_graph.graph import Graph
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.equivalence import require_faithful
from wp_keras.graphs.exporting import to_keras
from wp_keras.ranges import keepers_of
from wp_tflite import Original, is_tflite, read_original
from wp_tflite.importing import import_original
from wp_tflite.litert import run_original


@dataclass
class Given:
    graph: Graph
    keras_source: keras.Model | None = None
    original: Original | None = None  # if it is another converter's .tflite

    @classmethod
    def of(cls, model: Any, data: Any) -> "Given":
        """`data` settles the sizes that the model leaves free."""
        is_file = isinstance(model, str | Path)
        if is_file and is_tflite(model):
            return cls(import_original(original := read_original(model), data), None, original)
        model = (wp_keras.load_model if is_file else wp_keras.with_sizes_from)(model, data)
        if keepers_of(model):
            return cls(require_faithful(model), model)
        model, graph = float_model_and_graph(model)
        return cls(graph, model)

    @property
    def is_pooled(self) -> bool:
        return bool(keepers_of(self.keras_source))

    @cached_property
    def in_keras(self) -> keras.Model:
        """For training and saving."""
        return to_keras(self.graph) if self.keras_source is None else self.keras_source

    def outputs(self, x: list[np.ndarray]) -> Arrays:
        return run_original(self.original, x)[1] if self.original else predict(self.graph, x)
