"""Finds the fewest activation bits that stay within an accuracy budget."""

import bisect
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.data.loading import conform_labels
from wp_common.progress import progress
from wp_graph.executor import Arrays, predict
from wp_graph.meanings import heads_of, task_of
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.tracing import layers_of
from wp_keras.wrapper import WeightPool

Widths = dict[str, int]
_PROBE_SAMPLES = 128


def search_bits(
    pooled: keras.Model,
    x: Any,
    y: np.ndarray,
    budget: float = 1.0,
    *,
    per_layer: bool = False,
    cycles: Mapping[str, Sequence[int]] | None = None,
) -> Widths:
    """Give a trained model the fewest bits that lose at most `budget` points on `x`, `y`.

        cycles = wp_convert.cycles_by_bits(pooled)
        wp.search_bits(pooled, x_val, y_val, per_layer=True, cycles=cycles)

    Returns the widths by layer name. A `fit` after this trains at those widths.

    Args:
        per_layer: A width for each layer, rather than one for the network.
        cycles: Each layer's time at 1 to 8 bits. By default, its input's size times the bits.
    """
    wrappers = {n: layer for n, layer in layers_of(pooled).items() if isinstance(layer, WeightPool)}
    if not wrappers or not all(wrapper.clustered for wrapper in wrappers.values()):
        raise WeightPoolError("The model has no pool yet; fit it with WeightPoolCallback first.")
    if not budget >= 0:
        raise WeightPoolError(f"The accuracy budget is {budget}; give 0 or more points.")
    inputs = [np.asarray(array) for array in keras.tree.flatten(x)]
    full = dict.fromkeys(wrappers, 8)
    graph = graph_of(pooled)
    y = conform_labels(np.asarray(y), len(inputs[0]), [t.sample_shape for t in graph.outputs])
    task = task_of(graph).given(heads_of(graph), predict(graph, inputs), y)

    def outputs(widths: Widths, count: int | None = None) -> Arrays:
        for op in graph.operators:
            if op.pooling:
                op.pooling = dataclasses.replace(op.pooling, activation_bits=widths[op.layer])
        return predict(graph, [array[:count] for array in inputs])

    def points(widths: Widths) -> float:
        if (share := task.accuracy(outputs(widths), y)) is None:
            raise WeightPoolError(
                "The bit search needs class labels; give one class number a sample."
            )
        return 100 * share

    def last_within_budget(path: list[Widths]) -> Widths:
        return path[bisect.bisect(range(1, len(path)), 0, key=lambda i: points(path[i]) < least)]

    least = points(full) - budget - 1e-9
    found = [last_within_budget([dict.fromkeys(wrappers, bits) for bits in range(8, 0, -1)])]
    sizes = {op.layer: op.source.size for op in graph.operators if op.pooling}
    times = cycles or {name: [bits * size for bits in range(1, 9)] for name, size in sizes.items()}
    if per_layer:
        path = _cheapest_path(full, times, lambda w: outputs(w, _PROBE_SAMPLES)[task.labelled or 0])
        found.append(last_within_budget(path))
    chosen = min(found, key=lambda widths: sum(times[n][bits - 1] for n, bits in widths.items()))
    for name, bits in chosen.items():
        wrappers[name].activation_bits = bits
    pooled.train_function = pooled.test_function = pooled.predict_function = None
    return chosen


def _cheapest_path(
    full: Widths, cycles: Mapping[str, Sequence[int]], outputs: Callable[[Widths], np.ndarray]
) -> list[Widths]:
    """Takes one bit at a time from the layer where it adds the least error for the cycles saved."""
    exact = outputs(full)
    errors: dict[str, list[float]] = {}  # at 1 to 8 bits
    for name in progress("Searching bit widths", full):
        narrow = (outputs(full | {name: bits}) for bits in range(1, 8))
        errors[name] = [float(np.mean(np.square(each - exact))) for each in narrow] + [0.0]

    def price(name: str) -> float:
        at = path[-1][name] - 1
        saved = max(cycles[name][at] - cycles[name][at - 1], 1)
        return (errors[name][at - 1] - errors[name][at]) / saved

    path = [full]
    while reducible := [name for name, bits in path[-1].items() if bits > 1]:
        name = min(reducible, key=price)
        path.append(path[-1] | {name: path[-1][name] - 1})
    return path
