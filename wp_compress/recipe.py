"""What the user asked for."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import keras

import wp_convert
from wp_common.task import Task
from wp_keras.lowering import MAX_DEPTH
from wp_keras.pooling import Poolable, poolable_layers, unfreeze, wrapped_copy
from wp_keras.ranges import store_task
from wp_keras.settings import PoolSettings


@dataclass
class Recipe:
    model: keras.Model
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
            for layer in poolable_layers(self.model)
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

    def copy(self, terms: Mapping[str, int]) -> keras.Model:
        """With biases to take up the mean errors, and nothing frozen: every layer has to adapt."""
        bits = defaultdict[str, int](lambda: self.options["activation_bits"] or 8)
        copy = wrapped_copy(self.model, self.settings, terms, bits, add_biases=True)
        unfreeze(copy)
        store_task(copy, self.task)
        return copy

    def convert(self, pooled: keras.Model) -> wp_convert.Conversion:
        return wp_convert.convert(pooled, **self.options)

    def rehearse(self, terms: Mapping[str, int]) -> wp_convert.Report:
        return wp_convert.rehearse(self.copy(terms), **self.options)
