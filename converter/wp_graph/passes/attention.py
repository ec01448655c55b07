"""Makes one op of two products of tensors with a softmax between them."""

import dataclasses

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
    for place, op in enumerate(ops):
        ops[place] = _as_reshape(graph, op) or op
    graph.operators = graph.used_operators()
    if op := next((op for op in graph.operators if op.kind == "MATMUL"), None):
        raise refusal(
            op.layer,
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
    weights, values = last.inputs
    softmax = graph.maker(_behind(graph, weights, "CLIP")[0])
    if not softmax or softmax.kind != "SOFTMAX" or softmax.source.shape[-1] != weights.shape[-1]:
        return None
    scores, scale = _behind(graph, softmax.source, "RESCALE", "CLIP")
    if (
        not (first := graph.maker(scores))
        or first.kind != "MATMUL"
        or scores.shape != weights.shape
    ):
        return None
    ops: list[Operator] = []

    def add(kind: str, inputs: list[Tensor], shape: Shape = (1,), **options: float) -> Tensor:
        name = last.layer if kind == "ATTENTION" else f"{last.layer}.{len(ops)}"
        ops.append(
            op := Operator(kind, inputs, Tensor(name, shape, "float32"), options, layer=name)
        )
        op.output.shape = KINDS[kind].shape(op)
        return op.output

    def by_token(x: Tensor, shape: Shape, order: Shape) -> Tensor:
        x = add("TRANSPOSE", [add("RESHAPE", [x], shape), Tensor.constant("", order)])
        return add("RESHAPE", [x], (*x.shape[:2], x.size // x.shape[1]))

    inputs = []
    for x, order in zip(first.inputs, (_BY_TOKEN, _KEYS_BY_TOKEN), strict=True):
        unscaled, factor = _behind(graph, x, "RESCALE")
        inputs.append(by_token(unscaled, x.shape, order))
        scale *= factor
    _, heads, tokens, depth = last.output.shape
    inputs.append(by_token(values, values.shape, _BY_TOKEN))
    y = add("ATTENTION", inputs, Heads=heads, Scale=scale)
    add(
        "TRANSPOSE",
        [add("RESHAPE", [y], (1, tokens, heads, depth)), Tensor.constant("", _BY_TOKEN)],
    )
    ops[-1].output = last.output
    return ops


def _as_reshape(graph: Graph, last: Operator) -> Operator | None:
    """If the moves that end with `last` put each value back where it was."""
    places, found = np.arange(last.output.size), None
    op: Operator | None = last
    while op and op.kind in ("RESHAPE", "TRANSPOSE"):
        if op.kind == "TRANSPOSE":
            places = places.reshape(op.output.shape).transpose(np.argsort(op.inputs[1].values))
        if (np.diff(places.ravel()) == 1).all():
            found = Operator("RESHAPE", [op.source], last.output, layer=last.layer)
        op = graph.maker(op.source)
    return found
