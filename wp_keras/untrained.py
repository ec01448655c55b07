"""Pools a Keras model with no training."""

from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.glitches import without_glitches
from wp_graph.graph import Graph
from wp_graph.pooling import layers
from wp_graph.pooling.layers import Request, SharedPool
from wp_graph.pooling.solver import Solver
from wp_graph.pooling.terms import largest_entry
from wp_keras.calibration import calibrate
from wp_keras.graphs.equivalence import require_faithful
from wp_keras.graphs.state import write_weights
from wp_keras.graphs.tracing import layers_of
from wp_keras.wrapper import WeightPool, wrappers_of


def pool_untrained(pooled: keras.Model, x: Any, *, seed: int = 0) -> keras.Model:
    """Find the pool and the indices of a fresh `pool_model` from the samples `x`, and calibrate.

        pooled = wp.pool_untrained(wp.pool_model(model, terms=4), x[:1000])

    It needs no labels, and uses up to 1,000 samples. Each layer also makes up for the errors of
    those before it, unless it is frozen and unpooled. `pooled` is returned, ready to convert or
    to fine-tune.
    """
    graph = require_faithful(pooled)
    pool = pool_of(pooled, graph, seed)
    x = without_glitches([np.asarray(each) for each in keras.tree.flatten(x)])
    named = layers_of(pooled)
    requests = {
        name: Request(layer.coefficients, layer.activation_bits)
        for name, layer in named.items()
        if isinstance(layer, WeightPool) and not layer.clustered
    }
    if requests:
        inner = {name: getattr(layer, "layer", layer) for name, layer in named.items()}
        frozen = [
            name for name, each in named.items() if not (each.trainable and hasattr(each, "kernel"))
        ]
        unbiased = [name for name, layer in inner.items() if not getattr(layer, "use_bias", True)]
        solver = Solver(graph, x, pool, frozen, unbiased)
        write_weights(named, solver.solve(requests).layers, pool)
    calibrate(pooled, x, batch_norm=False)
    return pooled


def cluster(model: keras.Model, x: Any, *, seed: int = 0) -> None:
    """Find the pool and calibrate on `x`, as the callback does before the first step.

    The model then converts, with its true size and speed, but is not accurate until it is trained.
    `pool_untrained` takes longer, and is.
    """
    adopt_pool(model, pool_of(model, require_faithful(model), seed))
    calibrate(model, x)


def adopt_pool(model: keras.Model, pool: SharedPool) -> None:
    for wrapper in wrappers_of(model):
        if not wrapper.clustered:
            wrapper.adopt_pool(pool.vectors, pool.step)


def pool_of(model: keras.Model, graph: Graph, seed: int) -> SharedPool:
    """The pool that one of its wrappers has already, or else a new one."""
    wrappers = checked_wrappers(model)
    widest = max(wrappers, key=lambda each: sum(each.coefficients))
    settings = wrappers[0].settings
    if donor := next((wrapper for wrapper in wrappers if wrapper.clustered), None):
        if np.abs(donor.pool.numpy()).max() > largest_entry(widest.coefficients):
            raise WeightPoolError(
                f"Layer '{widest.name}' has {widest.terms} terms, whose sum overflows int8 with "
                "the model's pool; give it fewer, or pool the float model in one go."
            )
        return SharedPool(donor.pool.numpy(), float(donor.pool_step.numpy()), settings.lut_bits)
    names = [name for name, layer in layers_of(model).items() if isinstance(layer, WeightPool)]
    return layers.pool_for(graph, names, settings, widest.coefficients, seed)


def checked_wrappers(model: keras.Model) -> list[WeightPool]:
    wrappers = wrappers_of(model)
    if not wrappers:
        raise WeightPoolError(
            "The model has no WeightPool layer; fit the model that wp.pool_model(model) returns."
        )
    for wrapper in wrappers:
        if wrapper.settings != wrappers[0].settings:
            raise WeightPoolError(
                f"Layers '{wrappers[0].name}' and '{wrapper.name}' ask for different pools, but a "
                "network has one; give them the same settings (bits and terms may differ)."
            )
    return wrappers
