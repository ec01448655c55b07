"""The order in which a family's channels should go, and the error that their going leaves.

Let H be the covariance of a layer's input channels, and G the sensitivity of the model's outputs to
them. If the others stand in for channel c as well as they can, an error of G_cc / (H⁻¹)_cc is left,
as in Optimal Brain Surgeon (Hassibi and Stork, 1993).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wp_graph.channels import Family, families_of
from wp_graph.executor import Arrays, Tensors, run_operator, walk
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.pooling.layers import can_pool
from wp_graph.pooling.regression import MAX_BLOCK, ridge_share

_PIXELS = 10_000  # that a covariance is taken over
_STEPS = 64  # a wider family loses several channels in each
_LEAST_POWER = 1e-4  # of the mean, since a channel that never varies here may yet do so


class Moments(NamedTuple):
    """Of the channels that a layer reads."""

    means: np.ndarray
    covariance: np.ndarray  # with a ridge

    @classmethod
    def of(cls, x: np.ndarray, channels: int) -> "Moments":
        pixels = _some_pixels(x, channels)
        means = pixels.mean(axis=0, dtype=float)
        centred = pixels - means.astype(np.float32)
        covariance = (centred.T @ centred).astype(float) / len(pixels)
        powers = np.diag(covariance)
        ridge = ridge_share(channels, len(pixels)) * powers + _LEAST_POWER * (powers.mean() or 1)
        return cls(means, covariance + np.diag(ridge))

    def reading_only(self, op: Operator, kept: Sequence[int]) -> tuple[Operator, np.ndarray]:
        """`op` with the `kept` channels standing in for the rest, and the bias that it needs."""
        slopes = np.linalg.solve(self.covariance[np.ix_(kept, kept)], self.covariance[list(kept)])
        old = op.filter_rows().reshape(len(op.bias()), -1, len(self.means))
        new = np.zeros_like(old)
        new[..., kept] = old @ slopes.T
        bias = op.bias() + op.filter_scales() * ((old - new).sum(axis=1) @ self.means)
        return op.with_filters(op.filter_scales(), op.bias(), new), bias


class Ranking(NamedTuple):
    order: np.ndarray  # of a family's channels, from the first to go
    errors: np.ndarray  # once 0, 1, 2 and so on have gone
    readers: dict[Operator, Moments]

    def stand_ins(self, count: int) -> dict[Operator, Operator]:
        """For each reader, one that does without the first `count` channels of the order."""
        found = {}
        for op, moments in self.readers.items():
            changed, bias = moments.reading_only(op, self.order[count:].tolist())
            found[op] = changed.with_filters(op.filter_scales(), bias)
        return found


def removable_families(graph: Graph) -> list[Family]:
    """Those of a float graph whose readers can be fitted again."""
    return [
        family
        for family in families_of(graph)
        if family.channels <= MAX_BLOCK and all(map(can_pool, family.makers + family.readers))
    ]


def rank_channels(graph: Graph, families: Sequence[Family], inputs: Tensors) -> list[Ranking]:
    widths = {op: family.channels for family in families for op in family.readers}
    moments: dict[Operator, Moments] = {}
    passing: dict[Operator, np.ndarray] = {}  # how often two channels both get past its ReLU

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        if op in widths:
            moments[op] = Moments.of(operands[0], widths[op])
        y = run_operator(op, operands)
        if op.output_limits and y.shape[-1] <= MAX_BLOCK:
            pixels, (low, high) = _some_pixels(y, y.shape[-1]), op.output_limits
            passes = ((low < pixels) & (pixels < high)).astype(np.float32)
            passing[op] = passes.T @ passes / len(passes)
        return y

    walk(graph, dict(inputs), step)
    sensitivities = _sensitivities(graph, families, passing)
    rankings = []
    for family in families:
        inverses = np.linalg.inv([moments[op].covariance for op in family.readers])
        order = _greedy_order(inverses, np.array([sensitivities[op] for op in family.readers]))
        rankings.append(Ranking(*order, {op: moments[op] for op in family.readers}))
    return rankings


def _some_pixels(x: np.ndarray, channels: int) -> np.ndarray:
    pixels = x.reshape(-1, channels)
    return pixels[np.random.default_rng(0).choice(len(pixels), min(len(pixels), _PIXELS), False)]


def _sensitivities(
    graph: Graph, families: Sequence[Family], passing: dict[Operator, np.ndarray]
) -> dict[Operator, np.ndarray]:
    """To each reader's input, up to a factor, from the outputs backwards (Botev et al., 2017).

    A tensor that no family holds is taken to matter alike in all its channels.
    """
    widths = {tensor: family.channels for family in families for tensor in family.tensors}
    of_tensors: dict[Tensor, np.ndarray] = {}
    of_inputs: dict[Operator, np.ndarray] = {}
    for op in reversed(graph.operators):
        if op.source not in widths:
            continue
        matrix = of_tensors.pop(op.output, np.eye(widths.get(op.output, op.output.shape[-1])))
        if op in passing and passing[op].shape == matrix.shape:
            matrix = matrix * passing[op]
        if isinstance(KINDS[op.kind], Filters):
            rows = op.filter_rows() * op.filter_scales()[:, None]
            if KINDS[op.kind].channels(op) == "mixed":
                taps = -1, widths[op.source]
                matrix = of_inputs[op] = rows.reshape(taps).T @ (matrix @ rows).reshape(taps)
            else:
                matrix = matrix * (rows @ rows.T)
        for x in op.sources:
            of_tensors[x] = of_tensors.get(x, 0) + matrix
    return of_inputs


def _greedy_order(inverses: np.ndarray, sensitivities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From H⁻¹ and G of each reader. The channels that are left take over from those that go."""
    left = np.arange(inverses.shape[1])
    most = -(-len(left) // _STEPS)
    order: list[int] = []
    errors = [0.0]
    while len(left):
        costs = (np.diagonal(sensitivities, 0, 1, 2) / np.diagonal(inverses, 0, 1, 2)).sum(axis=0)
        gone, kept = np.split(np.argsort(costs, kind="stable"), [most])
        residual = np.linalg.inv(inverses[:, gone][:, :, gone])
        added = np.sum(residual * sensitivities[:, gone][:, :, gone])
        errors += list(errors[-1] + added * np.arange(1, len(gone) + 1) / len(gone))
        order += left[gone].tolist()
        slopes = residual @ inverses[:, gone][:, :, kept]
        inverses = inverses[:, kept] - slopes.swapaxes(1, 2) @ inverses[:, gone]
        inverses = inverses[:, :, kept]
        sensitivities = sensitivities[:, kept] - slopes.swapaxes(1, 2) @ sensitivities[:, gone]
        sensitivities = sensitivities[:, :, kept] - sensitivities[:, :, gone] @ slopes
        left = left[kept]
    return np.array(order), np.array(errors)
