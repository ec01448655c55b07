"""Each layer in turn is fitted to the float network's outputs, and rounded to the pool."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wp_common.progress import progress
from wp_common.sampling import shuffled_rows
from wp_graph.channels import Channels, narrowed
from wp_graph.executor import Arrays, Tensors, fed, run_operator, walk
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.pooling.feedback import Effort, round_layer
from wp_graph.pooling.layers import Request, SharedPool, can_pool
from wp_graph.pooling.regression import Fit, fit_layer, fitted_rows, merged
from wp_graph.pooling.removal import Moments, removable_families
from wp_graph.pooling.terms import step_share
from wp_graph.quantization import at_levels

MAX_SAMPLES = 1000
_MAX_VALUES = 1 << 26  # of one tensor over all samples, which bounds the memory used
_EFFORTS = {  # by the most weights in a layer
    1 << 16: Effort(24, (0.86, 0.95, 1.05, 1.18), 2),
    1 << 18: Effort(12, (0.96, 1.1), 1),
    1 << 30: Effort(8, (1.03,), 1),
}


class SolvedLayer(NamedTuple):
    """In the layer's own units, before any batch norm that is folded into it."""

    whole: np.ndarray  # [filter, tap and channel]; the sums of the terms, if it is pooled
    scales: np.ndarray
    bias_change: np.ndarray
    indices: np.ndarray | None = None  # [filter, term, tap and group]

    @property
    def weights(self) -> np.ndarray:
        return self.whole * self.scales[:, None]

    def put_into(self, op: Operator) -> Operator:
        folded = op.filter_scales()
        bias = op.bias() + folded * self.bias_change
        return op.with_filters(folded * self.scales, bias, self.whole)


class Solution(NamedTuple):
    graph: Graph  # not yet calibrated
    layers: dict[str, SolvedLayer]


class _Target(NamedTuple):
    """What the float network has at the output pixels that a layer is fitted on."""

    products: np.ndarray  # of the layer's own weights
    other_branch: np.ndarray | None  # that an add joins it with

    def wanted(
        self, op: Operator, kept: Sequence[int] | None, other_branch: np.ndarray | None
    ) -> np.ndarray:
        """Of the filters that stay. They also make up for the error of the other branch."""
        filters = slice(None) if kept is None else list(kept)
        if other_branch is None or self.other_branch is None:
            return self.products[:, filters]
        scales = op.filter_scales()
        floor = 0.01 * np.mean(np.square(scales)) + 1e-30  # a silenced filter cannot help
        inverse = (scales / (np.square(scales) + floor)).astype(np.float32)
        missing = self.other_branch[:, filters] - _picked(op, other_branch, len(self.products))
        return self.products[:, filters] + missing * inverse


def sample_inputs(graph: Graph, x: Sequence[np.ndarray], most: int) -> Tensors:
    largest = max(tensor.size for tensor in graph.activations())
    rows = shuffled_rows(len(x[0]), graph.is_stateful)
    rows = rows[: min(most, max(_MAX_VALUES // largest, 8))]
    return fed(graph, [np.asarray(array)[rows] for array in x])


class Solver:
    """Runs the float graph once, and then solves any number of choices of terms against it.

    `frozen` layers stay as they are unless they are pooled, and `unbiased` ones have no bias.
    """

    def __init__(
        self,
        graph: Graph,
        x: Sequence[np.ndarray],
        pool: SharedPool,
        frozen: Collection[str] = (),
        unbiased: Collection[str] = (),
    ) -> None:
        self._graph, self._pool, self._frozen, self._unbiased = graph, pool, frozen, unbiased
        self._inputs, self._group_size = sample_inputs(graph, x, MAX_SAMPLES), pool.vectors.shape[1]
        self._calls = Counter(op.layer for op in graph.operators if can_pool(op) and not op.pooling)
        self._targets: dict[Operator, _Target] = {}
        self._shared_fits: dict[str, list[Fit]] = defaultdict(list)
        self._families = {op: each for each in removable_families(graph) for op in each.readers}
        self._moments: dict[Operator, Moments] = {}
        # By all the requests up to that layer, as choices often begin alike.
        self._solved: dict[tuple[Hashable, ...], SolvedLayer] = {}
        tensors = dict(self._inputs)
        walk(graph, tensors, lambda op, operands: self._observed(op, operands, tensors))

    def solve(self, requests: Mapping[str, Request], channels: Channels | None = None) -> Solution:
        """With fewer `channels`, the layers that read them make up for those that are gone."""
        channels = channels or {}
        graph = narrowed(self._with_stand_ins(channels), channels)
        originals = dict(zip(graph.operators, self._graph.operators, strict=True))
        ops: list[Operator] = []
        layers: dict[str, SolvedLayer] = {}
        changed: set[Tensor] = set()  # from what the float network has
        so_far: list[Hashable] = []
        tensors = dict(zip(graph.inputs, self._inputs.values(), strict=True))

        def step(op: Operator, operands: Arrays) -> np.ndarray:
            target, kept = self._targets.get(originals[op]), channels.get(op.layer)
            has_lost_inputs = target and op.source.shape != originals[op].source.shape
            is_exact = changed.isdisjoint(op.inputs) and not has_lost_inputs
            request = requests.get(op.layer) if can_pool(op) else None
            if request and request.activation_bits < 8:
                operands, is_exact = [at_levels(operands[0], request.activation_bits)], False
            so_far.append((request, kept))
            is_free = target and op.layer not in self._frozen
            if request or (is_free and not is_exact):
                if op.layer not in layers and (key := tuple(so_far)) not in self._solved:
                    if not target:
                        fit = merged(self._shared_fits[op.layer])
                    else:
                        other = _other_branch(graph, op, tensors)
                        wanted = None if is_exact else target.wanted(op, kept, other)
                        fit = fit_layer(op, operands[0], wanted, self._group_size)
                    self._solved[key] = self._rounded(op.layer, fit, request)
                layer = layers[op.layer] = layers.get(op.layer) or self._solved[key]
                op, is_exact = layer.put_into(op), False
                if request and layer.indices is not None:
                    pooling = self._pool.pooling(op, layer.indices, request)
                    op = dataclasses.replace(op, pooling=pooling)
            if not is_exact:
                changed.add(op.output)
            ops.append(op)
            bar.update()
            return run_operator(op, operands)

        with progress("Pooling", total=len(self._graph.operators)) as bar:
            walk(graph, tensors, step)
        return Solution(dataclasses.replace(graph, operators=ops), layers)

    def _with_stand_ins(self, channels: Channels) -> Graph:
        """A fit on few rows stays near the weights that it starts from, so those must be good."""
        ops = list(self._graph.operators)
        for op, family in self._families.items():
            if kept := channels.get(family.makers[0].layer):
                ops[ops.index(op)], _ = self._moments[op].reading_only(op, kept)
        return dataclasses.replace(self._graph, operators=ops)

    def _observed(self, op: Operator, operands: Arrays, tensors: Tensors) -> np.ndarray:
        if op in self._families:
            self._moments[op] = Moments.of(operands[0], self._families[op].channels)
        calls = self._calls[op.layer] if can_pool(op) else 0
        if calls > 1:  # a later call's input depends on the weights, so these go by the float's
            self._shared_fits[op.layer].append(fit_layer(op, operands[0], None, self._group_size))
        if calls != 1:
            return run_operator(op, operands)
        scales, bias = op.filter_scales(), op.bias()
        bare = op.with_filters(np.ones_like(scales), np.zeros_like(bias))
        y = run_operator(dataclasses.replace(bare, relu=None, clip=None), operands)
        other = _other_branch(self._graph, op, tensors)
        self._targets[op] = _Target(_picked(op, y), other if other is None else _picked(op, other))
        y *= scales.astype(np.float32)
        y += bias.astype(np.float32)
        return np.clip(y, *op.output_limits, out=y) if op.output_limits else y

    def _rounded(self, name: str, fit: Fit, request: Request | None) -> SolvedLayer:
        whole, indices = fit.weights.astype(np.float32).astype(float), None
        scales = np.ones(len(whole))
        if request:
            effort = next(each for most, each in _EFFORTS.items() if whole.size <= most)
            step = self._pool.step * step_share(request.coefficients)
            found = round_layer(fit.blocks, self._pool.vectors, request.coefficients, step, effort)
            whole, scales, indices = found.whole, found.scales, found.indices.transpose(0, 2, 1)
        change = fit.bias_change(whole * scales[:, None])
        if name in self._unbiased:
            change = np.zeros_like(change)
        return SolvedLayer(whole, scales, change, indices)


def _other_branch(graph: Graph, op: Operator, tensors: Tensors) -> np.ndarray | None:
    """Of a residual block, if `op` ends the later one."""
    add = graph.only_reader(op.output)
    others = add.inputs if add and add.kind == "ADD" and op.relu is None else []
    return next((tensors[x] for x in others if x in tensors and x.shape == op.output.shape), None)


def _picked(op: Operator, values: np.ndarray, count: int = 0) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])[fitted_rows(op, len(values), count)]
