"""Pools a network with no training: each layer in turn is fitted to the float network's outputs."""

import dataclasses
from collections import Counter
from typing import Any

import keras
import numpy as np

from wp_common.progress import progress
from wp_keras.calibration import calibrate
from wp_keras.callback import checked_wrappers, pool_for
from wp_keras.feedback import Effort, round_layer
from wp_keras.lowering import lower
from wp_keras.ops import Filters, Network, Op, Tensors, evaluate_in_chunks
from wp_keras.quantizers import at_levels
from wp_keras.regression import Fit, fit_layer, fit_without_data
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


def solve(model: keras.Model, x: Any, pool: tuple[np.ndarray, float] | None) -> None:
    """Pools the wrapped layers that are not yet, with `pool` or else one found for them."""
    network = lower(trace(model))
    inputs = sample_inputs(network, x, MAX_SAMPLES)
    if fresh := [wrapper for wrapper in wrappers_of(model) if not wrapper.clustered]:
        _Solver(model, network, *(pool or pool_for(fresh, seed=0))).run(inputs)
    calibrate(model, list(inputs.values()), batch_norm=False)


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
    return _reweighted(op, dataclasses.replace(bank, bias=bias), weights)


def _reweighted(op: Op, bank: Filters, weights: np.ndarray) -> Op:
    bank = dataclasses.replace(bank, weights=weights.reshape(bank.weights.shape))
    return dataclasses.replace(op, filters=bank)


class _Solver:
    def __init__(self, model: keras.Model, network: Network, pool: np.ndarray, step: float) -> None:
        self._model, self._network, self._pool, self._step = model, network, pool, step
        self._calls = Counter(op.layer for op in network.ops if op.kind in ("conv", "dense"))
        self._group_size = pool.shape[1]
        self._shared: dict[str, np.ndarray] = {}  # the pooled weights, for a layer's later calls

    def run(self, inputs: Tensors) -> None:
        floats, ours = dict(inputs), dict(inputs)
        for op in progress("Pooling", self._network.ops):
            given, exact = ([tensors[value] for value in op.inputs] for tensors in (ours, floats))
            is_exact = all(a is b for a, b in zip(given, exact, strict=True))
            layer = self._model.get_layer(op.layer) if op.kind in ("conv", "dense") else None
            if isinstance(layer, WeightPool) and layer.activation_bits < 8:
                given, is_exact = [at_levels(given[0], layer.activation_bits)], False
            changed = op
            if op.filters and op.layer in self._shared and layer:
                changed = _reweighted(op, op.filters, self._shared[op.layer])
            elif op.filters and layer and self._is_fitted(layer, is_exact):
                missing = (
                    None if is_exact else self._missing(op, op.filters, given[0], floats, ours)
                )
                changed = self._fitted(op, op.filters, layer, given[0], missing)
            floats[op.output] = ours[op.output] = evaluate_in_chunks(op, exact)
            if changed is not op or not is_exact:
                ours[op.output] = evaluate_in_chunks(changed, given)
            for value in self._network.spent(op):
                del floats[value], ours[value]

    def _is_fitted(self, layer: Any, is_exact: bool) -> bool:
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

    def _fitted(
        self, op: Op, bank: Filters, layer: Any, x: np.ndarray, missing: np.ndarray | None
    ) -> Op:
        if self._calls[op.layer] > 1:  # no one call's inputs speak for the others
            fit = fit_without_data(bank, self._group_size)
        else:
            fit = fit_layer(op, bank, x, missing, self._group_size)
        if isinstance(layer, WeightPool):
            weights, layer = self._rounded(layer, fit), layer.layer
            self._shared[op.layer] = weights
        else:
            weights = fit.weights
            layer.kernel.assign(weights.T.reshape(layer.kernel.shape))
        if not layer.use_bias:
            fit = fit._replace(output_means=weights @ fit.input_means)
        else:
            layer.bias.assign_add(fit.bias_change(weights).astype(np.float32))
        return with_weights(op, bank, fit, weights)

    def _rounded(self, wrapper: WeightPool, fit: Fit) -> np.ndarray:
        effort = next(each for most, each in _EFFORTS.items() if fit.weights.size <= most)
        step = self._step * step_share(wrapper.coefficients)
        rounded = round_layer(fit.blocks, self._pool, wrapper.coefficients, step, effort)
        indices = rounded.indices.transpose(0, 2, 1)
        wrapper.hold(rounded.weights.T, indices, self._pool, self._step)
        return rounded.weights
