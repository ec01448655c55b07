"""Moves between the pooled ops of an int8 graph and what the kernels see of them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from wp_graph.graph import WP_CONV, Graph, Operator, Tensor
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.options import decode, encode


def conv_of(op: Operator) -> PooledConv:
    """For a WP_CONV, or a convolution that holds its pooling."""
    if not (held := op.pooling):
        return decode(op)
    given = held.indices, np.asarray(held.negated), held.levels[:7], held.activation_bits
    return PooledConv.of(op, held.pool, *given, held.coefficients)


def decode_convs(graph: Graph) -> dict[Operator, PooledConv]:
    return {op: conv_of(op) for op in graph.operators if op.pooling or op.kind == WP_CONV}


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
