"""Pools a network with no training: each layer in turn is fitted to the float network's outputs."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from wp_common.progress import progress
from wp_keras.calibration import calibrate
from wp_keras.callback import checked_wrappers, pool_for
from wp_keras.feedback import Effort, round_layer
from wp_keras.lowering import lower
from wp_keras.ops import Filters, Network, Op, Tensors, advance, evaluate_in_chunks
from wp_keras.quantizers import at_levels
from wp_keras.regression import Fit, fit_layer, merged
from wp_keras.terms import step_share
from wp_keras.tracing import trace
from wp_keras.wrapper import WeightPool, can_wrap, wrappers_of

MAX_SAMPLES = 1000
_MAX_VALUES = 1 << 26  # of one tensor over all samples, which bounds the memory used
_EFFORTS = {  # by the most weights in a layer
    1 << 16: Effort(24, (0.86, 0.95, 1.05, 1.18), 2),
    1 << 18: Effort(12, (0.96, 1.1), 1),
    1 << 30: Effort(8, (1.03,), 1),
}


def pool_untrained(pooled: keras.Model, x: Any, *, seed: int = 0) -> keras.Model:
    """Find the pool and the indices of a fresh `pool_model` from the samples `x`, and calibrate.

        pooled = wp.pool_untrained(wp.pool_model(model, terms=4), x[:1000])

    It needs no labels, and uses up to 1,000 samples. Each layer also makes up for the errors of
    those before it, unless it is frozen and unpooled. `pooled` is returned, ready to convert or
    to fine-tune.
    """
    solve(pooled, x, pool_for(checked_wrappers(pooled), seed))
    return pooled


def solve(
    model: keras.Model,
    x: Any,
    pool: tuple[np.ndarray, float] | None,
    extremes: Sequence[np.ndarray] = (),
) -> None:
    """Pools the wrapped layers that are not yet, with `pool` or else one found for them."""
    network = lower(trace(model))
    inputs = sample_inputs(network, x, MAX_SAMPLES)
    if fresh := [wrapper for wrapper in wrappers_of(model) if not wrapper.clustered]:
        _Solver(model, network, *(pool or pool_for(fresh, seed=0))).run(inputs)
    calibrate(model, x, batch_norm=False, extremes=extremes)


def sample_inputs(network: Network, x: Any, most: int) -> Tensors:
    arrays = [np.asarray(array) for array in keras.tree.flatten(x)]
    largest = max(
        int(np.prod(value.shape)) for op in network.ops for value in (*op.inputs, op.output)
    )
    rows = np.random.default_rng(0).permutation(len(arrays[0]))
    rows = rows[: min(most, max(_MAX_VALUES // largest, 8))]
    return {
        value: array[rows].astype(np.float32).reshape(-1, *value.shape)
        for value, array in zip(network.inputs, arrays, strict=True)
    }


def with_weights(op: Op, bank: Filters, fit: Fit, weights: np.ndarray) -> Op:
    bias = bank.bias + bank.scales * fit.bias_change(weights)
    bank = dataclasses.replace(bank, weights=weights.reshape(bank.weights.shape), bias=bias)
    return dataclasses.replace(op, filters=bank)


class _Solver:
    def __init__(self, model: keras.Model, network: Network, pool: np.ndarray, step: float) -> None:
        self._model, self._network, self._pool, self._step = model, network, pool, step
        self._calls = Counter(op.layer for op in network.ops if op.kind in ("conv", "dense"))
        self._group_size = pool.shape[1]
        self._solved: dict[str, tuple[Fit, np.ndarray]] = {}  # by layer

    def run(self, inputs: Tensors) -> None:
        self._solve_shared_layers(dict(inputs))
        floats, ours = dict(inputs), dict(inputs)
        for op in progress("Pooling", self._network.ops):
            given, exact = ([tensors[value] for value in op.inputs] for tensors in (ours, floats))
            is_exact = all(a is b for a, b in zip(given, exact, strict=True))
            changed, bank = op, op.filters
            if bank and op.kind in ("conv", "dense"):
                layer = self._model.get_layer(op.layer)
                if isinstance(layer, WeightPool) and layer.activation_bits < 8:
                    given, is_exact = [at_levels(given[0], layer.activation_bits)], False
                if self._is_due(layer, is_exact):
                    lack = None if is_exact else self._missing(op, bank, given[0], floats, ours)
                    self._solve(layer, fit_layer(op, bank, given[0], lack, self._group_size))
                if op.layer in self._solved:
                    changed = with_weights(op, bank, *self._solved[op.layer])
            floats[op.output] = ours[op.output] = evaluate_in_chunks(op, exact)
            if changed is not op or not is_exact:
                ours[op.output] = evaluate_in_chunks(changed, given)
            for value in self._network.spent(op):
                del floats[value], ours[value]

    def _solve_shared_layers(self, tensors: Tensors) -> None:
        """A later call's input depends on the weights, so these go by the float network's."""
        fresh = {wrapper.name for wrapper in wrappers_of(self._model) if not wrapper.clustered}
        fits: dict[str, list[Fit]] = {name: [] for name in fresh if self._calls[name] > 1}
        for op in self._network.ops if fits else ():
            if op.filters and op.filters.wrapper and op.layer in fits:
                x = tensors[op.inputs[0]]
                fits[op.layer].append(fit_layer(op, op.filters, x, None, self._group_size))
            advance(self._network, op, tensors)
        for name, each in fits.items():
            self._solve(self._model.get_layer(name), merged(each))

    def _is_due(self, layer: Any, is_exact: bool) -> bool:
        if isinstance(layer, WeightPool):
            return not layer.clustered
        return can_wrap(layer) and layer.trainable and self._calls[layer.name] == 1 and not is_exact

    def _missing(
        self, op: Op, bank: Filters, x: np.ndarray, floats: Tensors, ours: Tensors
    ) -> np.ndarray:
        """What the layer's own weights leave short of the float network, before batch norm."""
        ones = np.ones_like(bank.scales)
        bare = dataclasses.replace(bank, scales=ones, bias=0 * ones)
        linear = dataclasses.replace(op, filters=bare, clamp=None)
        missing = evaluate_in_chunks(linear, [floats[op.inputs[0]] - x])
        readers = self._network.readers(op.output)
        if [each.kind for each in readers] == ["add"] and not op.clamp:
            # The later branch of a residual block also makes up for the error of the other.
            for other in set(readers[0].inputs) & set(ours):
                if other.shape == op.output.shape and op.output not in self._network.outputs:
                    # A filter that batch norm has all but silenced could not.
                    floor = 0.01 * np.mean(np.square(bank.scales)) + 1e-30
                    inverse = (bank.scales / (np.square(bank.scales) + floor)).astype(np.float32)
                    missing += (floats[other] - ours[other]) * inverse
        return missing

    def _solve(self, layer: Any, fit: Fit) -> None:
        if isinstance(layer, WeightPool):
            weights, inner = self._rounded(layer, fit), layer.layer
        else:
            weights, inner = fit.weights, layer
            inner.kernel.assign(weights.T.reshape(inner.kernel.shape))
        if inner.use_bias:
            inner.bias.assign_add(fit.bias_change(weights).astype(np.float32))
        else:
            fit = fit._replace(output_means=weights @ fit.input_means)
        self._solved[layer.name] = fit._replace(blocks=[]), weights  # covariances are large

    def _rounded(self, wrapper: WeightPool, fit: Fit) -> np.ndarray:
        effort = next(each for most, each in _EFFORTS.items() if fit.weights.size <= most)
        step = self._step * step_share(wrapper.coefficients)
        rounded = round_layer(fit.blocks, self._pool, wrapper.coefficients, step, effort)
        indices = rounded.indices.transpose(0, 2, 1)
        wrapper.hold(rounded.weights.T, indices, self._pool, self._step)
        return rounded.weights
