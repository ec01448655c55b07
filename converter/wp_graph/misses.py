"""Finds the misses that a float graph's anomaly score sums up, and what their int8 grids need."""

import dataclasses
from typing import NamedTuple

import numpy as np

from wp_common.anomalies import Score
from wp_graph.executor import run
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.parts import SCALINGS, scaling_of
from wp_graph.quantization import grid_of

_NETWORK = ("CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV", "RECURRENT")
_PROBE_SIZES = np.array([0.5, 1, 2, 4], np.float32)
# The room for a miss, in usual misses. With more, a step would be over half of one.
_LEAST_ROOM, _MOST_ROOM = 16, 64
_MOST_UNEVEN = 2  # the most that a grid widens for a channel that counts less than the others


class Misses(NamedTuple):
    tensor: Tensor
    score: Score | None  # if the output is one that the library can compute


def misses_behind(graph: Graph, output: Tensor) -> Misses | None:
    """The last tensor whose signs do not matter to `output`, if there is no network in between.

    Files spell a score in many ways, so it is known by what it computes.
    """
    tensor, steps = output, list[Operator]()
    while tensor.is_float and (op := graph.maker(tensor)) and len({*op.sources}) == 1:
        if (op.kind in _NETWORK and tensor.shape[-1] > 1) or op.options.get("Stateful"):
            return None
        tensor, steps = op.source, [dataclasses.replace(op, clip=None), *steps]
        if tensor.size > output.size:
            probes = np.random.default_rng(0).normal(size=(tensor.size, len(_PROBE_SIZES)))
            probes = (probes * _PROBE_SIZES).T
            [scores] = run(Graph([tensor], steps, [output]), [np.concatenate([probes, -probes])])
            scores, mirrored = scores.reshape(2, len(probes), -1)
            if np.allclose(scores, mirrored, 1e-5, 0) and np.ptp(scores, axis=0).any():
                return Misses(tensor, _score_that_gives(scores, probes))
    return None


def _score_that_gives(scores: np.ndarray, misses: np.ndarray) -> Score | None:
    for form in (Score(1, 1.0), Score(2, 1.0), Score(2, 1.0, is_root=True)):
        factors = scores / form.of(misses)
        if scores.shape[1] == 1 and np.ptp(factors) < 1e-4 * factors.mean():
            return dataclasses.replace(form, factor=float(factors[-1, 0]))
    return None


def spike_size(misses: np.ndarray, score: Score, threshold: float) -> float:
    """One miss of this size has, by itself, twice the highest score of these normal samples.

    It is also so large that the score can pass any threshold.
    """
    sizes = np.abs(misses.reshape(len(misses), -1), dtype=float)
    usual = np.sqrt(np.mean(sizes**2))
    spike = (2 * np.max(np.sum(sizes**score.power, axis=1))) ** (1 / score.power)
    even = (threshold / score.of(np.ones_like(sizes[:1])).item()) ** (1 / score.degree)
    return float(max(np.clip(spike, _LEAST_ROOM * usual, _MOST_ROOM * usual), 2 * even))


def room_for(graph: Graph, misses: Tensor, size: float) -> dict[Tensor, float]:
    """How far each tensor's range must widen, for a spike to get from the input to the misses."""
    found: dict[Tensor, float] = {}

    def is_on_the_way(tensor: Tensor, room: np.ndarray, holds_misses: bool) -> bool:
        op = graph.maker(tensor)
        reached = [not op]
        if op and op.kind not in (*_NETWORK, "DEPTHWISE_CONV_2D"):
            before = room / np.maximum(_gains(op), 1e-30)
            is_view = holds_misses and not KINDS[op.kind].has_own_grid
            reached = [is_on_the_way(x, np.resize(before, x.size), is_view) for x in op.sources]
        if holds_misses or any(reached):
            found[tensor] = float(min(room.max(), _MOST_UNEVEN * room.min()))
        return any(reached)

    is_on_the_way(misses, np.full(misses.size, size), holds_misses=True)
    return found


def rounding_noise(graph: Graph, tensor: Tensor) -> float:
    """The variance that int8 grids add to a value, since the last layer of the network."""
    op = graph.maker(tensor)
    is_rounded = not op or KINDS[op.kind].has_own_grid
    noise = grid_of(tensor).scale ** 2 / 12 if is_rounded else 0.0
    if op and op.kind in (*SCALINGS, "ADD", "SUB", "RESHAPE", "TRANSPOSE"):
        noise += np.mean(_gains(op) ** 2) * sum(rounding_noise(graph, x) for x in op.sources)
    return float(noise)


def _gains(op: Operator) -> np.ndarray:
    """For each value of its output."""
    return np.resize(np.abs(scaling_of(op)[0]) if op.kind in SCALINGS else 1.0, op.output.size)
