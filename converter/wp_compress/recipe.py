"""The model with what the user asked for: which layers may be pooled, and how."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import keras
import numpy as np

from wp_common.task import Task
from wp_compress.source_model import SourceModel
from wp_convert.options import CompressOptions
from wp_graph.channels import Channels, Family, narrowed
from wp_graph.graph import MAX_DEPTH, Graph
from wp_graph.meanings import task_of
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
from wp_graph.pooling.removal import removable_families
from wp_graph.pooling.terms import COEFFICIENTS, MAX_TERMS
from wp_keras.copying import unfreeze, wrapped_copy
from wp_keras.graphs.tracing import trace
from wp_keras.ranges import keepers_of, store_input_record, store_task
from wp_keras.wrapper import wrappers_of

_REHEARSED_SAMPLES = 4


@dataclass(frozen=True)
class Recipe:
    given: SourceModel
    options: CompressOptions
    task: Task

    @property
    def searches(self) -> bool:
        return self.options.terms is None and bool(self.candidates)

    @property
    def budget_for_terms(self) -> float:
        return self.options.budget / 2 if self.options.search_bits else self.options.budget

    @property
    def candidates(self) -> list[Poolable]:
        if self.options.terms == 0:
            return []
        kept, layers = self.options.keep_int8 or (), poolable_layers(self.given.graph)
        shallow = (layer for layer in layers if layer.weights <= MAX_DEPTH * layer.filters)
        return [layer for layer in shallow if layer.name not in kept]

    @property
    def most_terms(self) -> dict[str, int]:
        """For each layer that may be pooled. With no search, these are just the terms."""
        if self.searches:
            return {layer.name: MAX_TERMS for layer in self.candidates}
        # Those that `pool_model` would wrap, or else the dense ones.
        dense, first = self.options.pool_dense, self.options.pool_first
        names = self._suiting(dense, first) or self._suiting(True, first)
        return dict.fromkeys(names, self.options.terms or 1)

    def families(self) -> list[Family]:
        """Whose channels the search may remove. Weights that are shared would tie them together."""
        source = self.given.keras_source
        names = [call.name for call in trace(source).calls if call.layer.weights] if source else []
        return removable_families(self.given.graph) if len({*names}) == len(names) else []

    def must_pool(self) -> set[str]:
        asked = self._suiting(self.options.pool_dense, self.options.pool_first)
        return {*asked} - {*self._suiting(False, False)}

    def _suiting(self, dense: bool | None, first: bool | None) -> list[str]:
        size = self.options.pool_settings().group_size
        return [each.name for each in self.candidates if each.suits(size, bool(dense), bool(first))]

    def pool(self) -> SharedPool:
        """One that serves every trial."""
        terms, settings = self.most_terms, self.options.pool_settings()
        if not terms:
            return SharedPool(np.zeros((0, settings.group_size)), 0.0)
        return pool_for(self.given.graph, terms, settings, COEFFICIENTS[max(terms.values())])

    def requests(self, terms: Mapping[str, int]) -> dict[str, Request]:
        bits = self.options.activation_bits or 8
        return {name: Request(COEFFICIENTS[count], bits) for name, count in terms.items()}

    def rough(
        self,
        terms: Mapping[str, int],
        pool: SharedPool,
        x: list[np.ndarray],
        channels: Channels | None = None,
    ) -> Graph:
        """It converts to the size and the speed that those terms will have. `x` are any samples."""
        requests, graph = self.requests(terms), narrowed(self.given.graph, channels or {})
        ops = [
            roughly_pooled(op, pool, requests[op.layer])
            if can_pool(op) and op.layer in terms
            else op
            for op in graph.operators
        ]
        graph = dataclasses.replace(graph, operators=ops, task=self.task)
        calibrate(graph, [each[:_REHEARSED_SAMPLES] for each in x])
        return graph

    def wrapped(self, terms: Mapping[str, int], channels: Channels | None = None) -> keras.Model:
        """With biases to take up the mean errors, and nothing frozen: every layer has to adapt."""
        bits = defaultdict[str, int](lambda: self.options.activation_bits or 8)
        settings = self.options.pool_settings()
        copy = wrapped_copy(
            self.given.in_keras, settings, terms, bits, add_biases=True, channels=channels
        )
        unfreeze(copy)
        store_task(copy, self.task)
        store_input_record(copy, self.given.graph.input_record)
        return copy

    def pooled_copy(self) -> keras.Model:
        """Of a model that was pooled before."""
        copy, task = keras.models.clone_model(self.given.in_keras), self.task
        copy.set_weights(self.given.in_keras.get_weights())
        if self.options.epochs:
            unfreeze(copy)
            for keeper in keepers_of(copy):
                keeper.findings = ()
        for wrapper in wrappers_of(copy):
            wrapper.activation_bits = self.options.activation_bits or wrapper.activation_bits
        is_implied = task.meanings == task_of(self.given.graph).meanings
        if task.labelled is not None or not is_implied:
            store_task(copy, task)
        store_input_record(copy, self.given.graph.input_record)
        return copy
