"""What the user asked for."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import keras
import numpy as np

from wp_common.task import Task
from wp_compress.source_model import SourceModel
from wp_graph.graph import MAX_DEPTH, Graph
from wp_graph.passes.calibration import calibrate
from wp_graph.pooling.layers import (
    Poolable,
    Request,
    SharedPool,
    can_pool,
    pool_for,
    poolable_layers,
    roughly_pooled,
)
from wp_graph.pooling.settings import PoolSettings
from wp_graph.pooling.terms import COEFFICIENTS
from wp_keras.copying import unfreeze, wrapped_copy
from wp_keras.ranges import store_task

_REHEARSED_SAMPLES = 4


@dataclass
class Recipe:
    given: SourceModel = field(repr=False)
    settings: PoolSettings
    pool_dense: bool
    pool_first: bool
    keep_int8: Collection[str]
    options: dict[str, Any]  # for wp_convert.convert
    task: Task

    @property
    def candidates(self) -> list[Poolable]:
        return [
            layer
            for layer in poolable_layers(self.given.graph)
            if layer.name not in self.keep_int8 and layer.weights <= MAX_DEPTH * layer.filters
        ]

    def must_pool(self, layer: Poolable) -> bool:
        size = self.settings.group_size
        asked = layer.suits(size, self.pool_dense, self.pool_first)
        return asked and not layer.suits(size, False, False)

    def usual_layers(self) -> list[str]:
        """Those that `pool_model` would wrap, or else the dense ones."""
        size, layers = self.settings.group_size, self.candidates
        usual = [each for each in layers if each.suits(size, self.pool_dense, self.pool_first)]
        usual = usual or [each for each in layers if each.suits(size, True, self.pool_first)]
        return [layer.name for layer in usual]

    def pool(self, terms: Mapping[str, int]) -> SharedPool:
        """One that serves these layers, at up to so many terms."""
        if not terms:
            return SharedPool(np.zeros((0, self.settings.group_size)), 0.0)
        return pool_for(self.given.graph, terms, self.settings, COEFFICIENTS[max(terms.values())])

    def requests(self, terms: Mapping[str, int]) -> dict[str, Request]:
        bits = self.options["activation_bits"] or 8
        return {name: Request(COEFFICIENTS[count], bits) for name, count in terms.items()}

    def rough(self, terms: Mapping[str, int], pool: SharedPool, x: list[np.ndarray]) -> Graph:
        """It converts to the size and the speed that those terms will have. `x` are any samples."""
        requests, graph = self.requests(terms), self.given.graph
        ops = [
            roughly_pooled(op, pool, requests[op.layer])
            if can_pool(op) and op.layer in terms
            else op
            for op in graph.operators
        ]
        graph = dataclasses.replace(graph, operators=ops, task=self.task).copy()
        calibrate(graph, [each[:_REHEARSED_SAMPLES] for each in x])
        return graph

    def wrapped(self, terms: Mapping[str, int]) -> keras.Model:
        """With biases to take up the mean errors, and nothing frozen: every layer has to adapt."""
        bits = defaultdict[str, int](lambda: self.options["activation_bits"] or 8)
        copy = wrapped_copy(self.given.in_keras, self.settings, terms, bits, add_biases=True)
        unfreeze(copy)
        store_task(copy, self.task)
        return copy
