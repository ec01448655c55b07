"""Moves between a graph's WP_CONV operators and their decoded options."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from wp_convert.format.graph import WP_CONV, Graph, Operator, Tensor
from wp_convert.format.options import PooledConv, decode, encode


def decode_convs(graph: Graph) -> dict[Operator, PooledConv]:
    return {op: decode(op) for op in graph.operators if op.kind == WP_CONV}


def with_convs(graph: Graph, convs: Mapping[Operator, PooledConv], shared_lut: bool) -> Graph:
    """A copy of `graph` in which each operator of `convs` is that WP_CONV."""
    luts: dict[bytes, Tensor] = {}

    def replaced(op: Operator) -> Operator:
        conv, inputs = convs[op], op.inputs[:1]
        if shared_lut:
            lut = Tensor.constant("lut", np.frombuffer(conv.pool.lut, np.uint8), "uint8")
            inputs.append(luts.setdefault(conv.pool.lut, lut))
        return Operator(WP_CONV, inputs, op.output, custom_options=encode(conv, not shared_lut))

    operators = [replaced(op) if op in convs else op for op in graph.operators]
    return dataclasses.replace(graph, operators=operators)
