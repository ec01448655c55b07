"""Makes one op of two products of tensors with a softmax between them."""

import dataclasses
from typing import Any

import numpy as np

from wp_graph.graph import Graph, Operator, Shape, Tensor, refusal
from wp_graph.operators import KINDS

_BY_TOKEN, _KEYS_BY_TOKEN = (0, 2, 1, 3), (0, 3, 1, 2)


def with_attention_joined(graph: Graph) -> Graph:
    """For a float graph with nothing folded. No other product of two tensors can be converted."""
    if all(op.kind != "MATMUL" for op in graph.operators):
        return graph
    ops = [each for op in graph.operators for each in _as_attention(graph, op) or [op]]
    graph = dataclasses.replace(graph, operators=ops)
    for op in ops:
        op.inputs = [_unmoved(graph, x, x.shape) for x in op.inputs]
        if op.kind in ("RESHAPE", "TRANSPOSE") and (x := _unmoved(graph, op.output)) != op.output:
            op.kind, op.inputs = "RESHAPE", [x]
    graph.operators = graph.used_operators()
    if product := next((op for op in graph.operators if op.kind == "MATMUL"), None):
        raise refusal(
            product.layer,
            "it multiplies two tensors, and not as softmax(scale * queries @ keys) @ values; use "
            "attention with no mask and no bias, whose weights nothing else reads",
        )
    return graph


def _behind(graph: Graph, x: Tensor, *kinds: str) -> tuple[Tensor, float]:
    """What `x` is made from by reshapes and these ops, and the factor between the two."""
    factor = 1.0
    while (op := graph.maker(x)) and op.kind in ("RESHAPE", *kinds):
        x, factor = op.source, factor * op.options.get("Factor", 1.0)
    return x, factor


def _as_attention(graph: Graph, last: Operator) -> list[Operator] | None:
    if last.kind != "MATMUL":
        return None
    (weights, values), (_, heads, tokens, depth) = last.inputs, last.output.shape
    softmax = graph.maker(_behind(graph, weights, "CLIP")[0])
    if not softmax or softmax.kind != "SOFTMAX" or softmax.source.shape[-1] != weights.shape[-1]:
        return None
    ops: list[Operator] = []

    def add(kind: str, *inputs: Any, shape: Shape = (1,), **options: Any) -> Tensor:
        name = last.layer if kind == "ATTENTION" else f"{last.layer}.{len(ops)}"
        tensors = [x if isinstance(x, Tensor) else Tensor.constant("", x) for x in inputs]
        ops.append(Operator(kind, tensors, Tensor(name, shape, "float32"), options, layer=name))
        ops[-1].output.shape = KINDS[kind].shape(ops[-1])
        return ops[-1].output

    def by_token(x: Tensor, shape: Shape, order: Shape) -> Tensor:
        x = add("TRANSPOSE", add("RESHAPE", x, shape=shape), order)
        return add("RESHAPE", x, shape=(*x.shape[:2], x.size // x.shape[1]))

    scores, scale = _behind(graph, softmax.source, "RESCALE", "CLIP")
    first = graph.maker(scores)
    if first and first.kind == "MATMUL" and scores.shape == weights.shape:
        (a, query_factor), (b, key_factor) = (_behind(graph, x, "RESCALE") for x in first.inputs)
        queries = by_token(a, first.inputs[0].shape, _BY_TOKEN)
        keys = by_token(b, first.inputs[1].shape, _KEYS_BY_TOKEN)
        scale *= query_factor * key_factor
    elif tokens == 1:  # a weighted average, whose scores are its keys for a query of ones
        keys, scale = by_token(softmax.source, weights.shape, _KEYS_BY_TOKEN), 1.0
        row = add("STRIDED_SLICE", keys, (0, 0, 0), (1, 1, heads), (1, 1, 1))
        queries = add("CURVE", row, Formula="0 * x + 1")
    else:
        return None
    values = by_token(values, values.shape, _BY_TOKEN)
    y = add("ATTENTION", queries, keys, values, Heads=heads, Scale=scale)
    add("TRANSPOSE", add("RESHAPE", y, shape=(1, tokens, heads, depth)), _BY_TOKEN)
    ops[-1].output = last.output
    return ops


def _unmoved(graph: Graph, x: Tensor, shape: Shape = ()) -> Tensor:
    """The earliest tensor with the same values in the same order, and in any `shape` given."""
    places, found = np.arange(x.size), x
    while (op := graph.maker(x)) and op.kind in ("RESHAPE", "TRANSPOSE"):
        if op.kind == "TRANSPOSE":
            places = places.reshape(x.shape).transpose(np.argsort(op.inputs[1].values))
        x = op.source
        if (np.diff(places.ravel()) == 1).all() and shape in ((), x.shape):
            found = x
    return found
