"""Which layers of a float graph can be pooled, and what a pooled one looks like."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from wp_graph.graph import Graph, Operator
from wp_graph.pooling.clustering import find_pool
from wp_graph.pooling.settings import PoolSettings
from wp_graph.pooling.terms import largest_entry, nearest_sums
from wp_graph.wp_conv.pool import Pool, Pooling


class Poolable(NamedTuple):
    name: str
    is_dense: bool
    channels: int
    weights: int
    filters: int

    def suits(self, group_size: int, pool_dense: bool, pool_first: bool) -> bool:
        return (pool_dense or not self.is_dense) and (pool_first or self.channels >= group_size)


class Request(NamedTuple):
    """How a layer is to be pooled."""

    coefficients: tuple[int, ...]
    activation_bits: int = 8


class SharedPool(NamedTuple):
    vectors: np.ndarray
    step: float  # takes them to weights of unit power
    lut_bits: int = 8

    def pooling(self, op: Operator, indices: np.ndarray, request: Request) -> Pooling:
        """`indices` are [filter, term, tap and group]."""
        shape = -1, *op.filter_bank().shape[1:3], -(-op.source.shape[-1] // self.vectors.shape[1])
        pool = Pool(self.vectors.astype(np.int64), self.lut_bits)
        return Pooling(pool, indices.reshape(shape), *request)


def can_pool(op: Operator) -> bool:
    return op.kind in ("CONV_2D", "FULLY_CONNECTED") and op.unpooled_reason in ("", "dense")


def poolable_layers(graph: Graph) -> list[Poolable]:
    found = {}
    for op in filter(can_pool, graph.operators):
        bank, is_dense = op.filter_bank(), op.kind == "FULLY_CONNECTED"
        found[op.layer] = Poolable(op.layer, is_dense, bank.shape[3], bank.size, len(bank))
    return list(found.values())


def unit_vectors(bank: np.ndarray, group_size: int) -> np.ndarray:
    """The weight vectors, with each filter brought to unit power: what the pool must stand for."""
    powers = np.mean(np.square(bank), axis=(1, 2, 3), keepdims=True)
    units = (bank / np.sqrt(powers + 1e-30)).astype(np.float32)
    return np.pad(units, [(0, 0)] * 3 + [(0, -bank.shape[3] % group_size)]).reshape(-1, group_size)


def pool_for(
    graph: Graph,
    layers: Collection[str],
    settings: PoolSettings,
    coefficients: tuple[int, ...],
    seed: int = 0,
) -> SharedPool:
    """One whose sums stay within int8 with these `coefficients`."""
    banks = {op.layer: op.filter_bank() for op in graph.operators if can_pool(op)}
    vectors = [unit_vectors(banks[name], settings.group_size) for name in banks if name in layers]
    bound = largest_entry(coefficients)
    return SharedPool(*find_pool(np.concatenate(vectors), settings, seed, bound), settings.lut_bits)


def roughly_pooled(op: Operator, pool: SharedPool, request: Request) -> Operator:
    """With the size and the speed of the pooled op, and none of its accuracy."""
    bank, terms = op.filter_bank(), len(request.coefficients)
    units = unit_vectors(bank, pool.vectors.shape[1]) / np.float32(pool.step)
    nearest = nearest_sums(units, pool.vectors.astype(np.float32), (1,), 1)
    pooling = pool.pooling(op, nearest.reshape(len(bank), 1, -1).repeat(terms, 1), request)
    whole = pooling.sums(bank.shape[3]).astype(float)
    sizes = np.sqrt(np.square(bank).sum((1, 2, 3)) / np.maximum(np.square(whole).sum((1, 2, 3)), 1))
    pooled = op.with_filters(op.filter_scales() * sizes, op.bias(), whole)
    return dataclasses.replace(pooled, pooling=pooling)
