"""Makes one op of two products of tensors with a softmax between them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from wp_graph.graph import Graph, Operator, Shape, Tensor, refusal
from wp_graph.operators import KINDS

_MOVES = ("RESHAPE", "TRANSPOSE")
_BY_ROW, _BY_COLUMN = (0, 2, 1, 3), (0, 3, 1, 2)  # from [1, head, row, column]


def with_attention_joined(graph: Graph) -> Graph:
    """For a float graph with nothing folded. No other product of two tensors can be converted."""
    if all(op.kind != "MATMUL" for op in graph.operators):
        return graph
    ops = [each for op in graph.operators for each in _as_attention(graph, op) or [op]]
    graph = dataclasses.replace(graph, operators=ops)
    for op in ops:
        op.inputs = [next(t for t in _unmoved(graph, x) if t.shape == x.shape) for x in op.inputs]
        if op.kind in _MOVES and (x := _unmoved(graph, op.output)[0]) is not op.output:
            op.kind, op.inputs = "RESHAPE", [x]
    graph.operators = graph.used_operators()
    if product := next((op for op in graph.operators if op.kind == "MATMUL"), None):
        raise refusal(
            product.layer,
            "it multiplies two tensors, and not as softmax(scale * queries @ keys) @ values; use "
            "attention with no mask and no bias, whose weights nothing else reads",
        )
    return graph


class _Origin(NamedTuple):
    """Each value of `tensor`, times `factor`, goes to its place among `places` in a later one."""

    tensor: Tensor
    factor: float
    places: np.ndarray


def _origins(graph: Graph, x: Tensor, *kinds: str) -> list[_Origin]:
    """`x`, and ever earlier tensors that it is made from by moves and by ops of these kinds."""
    found = [_Origin(x, 1.0, np.arange(x.size).reshape(x.shape))]
    while (op := graph.maker(found[-1].tensor)) and op.kind in (*_MOVES, *kinds):
        _, factor, places = found[-1]
        if op.kind == "TRANSPOSE":
            places = places.transpose(np.argsort(op.inputs[1].values))
        factor *= op.options.get("Factor", 1.0)
        found.append(_Origin(op.source, factor, places.reshape(op.source.shape)))
    return found


def _in_order(places: np.ndarray) -> bool:
    return bool((np.diff(places.ravel()) == 1).all())


def _unmoved(graph: Graph, x: Tensor) -> list[Tensor]:
    """The tensors that have its values in its order, the earliest first."""
    return [each.tensor for each in _origins(graph, x)[::-1] if _in_order(each.places)]


def _as_attention(graph: Graph, last: Operator) -> list[Operator] | None:
    if last.kind != "MATMUL":
        return None
    (weights, values), (_, heads, tokens, depth) = last.inputs, last.output.shape
    shares, _, places = _origins(graph, weights, "CLIP")[-1]
    softmax = graph.maker(shares)
    is_rows = _in_order(places) and shares.shape[-1] == weights.shape[-1]
    if not softmax or softmax.kind != "SOFTMAX" or not is_rows:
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

    def operand(x: Tensor, order: Shape) -> tuple[Tensor, float]:
        origins = _origins(graph, x, "RESCALE")
        unscaled, factor, _ = [each for each in origins if _in_order(each.places)][-1]
        return by_token(unscaled, x.shape, order), factor

    scores, scale, places = _origins(graph, softmax.source, "RESCALE", "CLIP")[-1]
    first = graph.maker(scores)
    is_swapped = not _in_order(places) or scores.shape != weights.shape  # keys @ queries
    places = places.swapaxes(-1, -2) if is_swapped else places
    if first and first.kind == "MATMUL" and _in_order(places) and places.shape == weights.shape:
        pair = [*map(operand, first.inputs, (_BY_ROW, _BY_COLUMN))]
        (queries, query_factor), (keys, key_factor) = pair[::-1] if is_swapped else pair
        scale *= query_factor * key_factor
    elif tokens == 1:  # a weighted average, whose scores are its keys for a query of ones
        keys, scale = by_token(softmax.source, weights.shape, _BY_COLUMN), 1.0
        row = add("STRIDED_SLICE", keys, (0, 0, 0), (1, 1, heads), (1, 1, 1))
        queries = add("CURVE", row, Formula="0 * x + 1")
    else:
        return None
    values = by_token(values, values.shape, _BY_ROW)
    y = add("ATTENTION", queries, keys, values, Heads=heads, Scale=scale)
    add("TRANSPOSE", add("RESHAPE", y, shape=(1, tokens, heads, depth)), _BY_ROW)
    ops[-1].output = last.output
    return ops
