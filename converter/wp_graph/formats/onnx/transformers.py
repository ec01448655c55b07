"""The nodes for normalization and attention."""

from typing import Any

import numpy as np

from wp_graph.formats.importing import products
from wp_graph.formats.importing.arithmetic import affine, normalized
from wp_graph.formats.importing.norms import standardized
from wp_graph.formats.importing.transposes import Value, reshaped, transposed
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.onnx.moves import NODES

_SWAPPED = (0, 2, 1, 3)


@NODES.of("LayerNormalization", "RMSNormalization")
def layer_norm(n: Node, x: Value, gains: np.ndarray, offsets: Any = None) -> Value:
    settings = n.option("axis", -1), n.option("epsilon", 1e-5), n.kind == "LayerNormalization"
    return affine(n.b, standardized(n.b, x, *settings), gains, 0 if offsets is None else offsets)


@NODES.of("GroupNormalization", "InstanceNormalization")
def group_norm(n: Node, x: Value, *terms: np.ndarray) -> Value:
    """Before opset 21 a group has one gain and one offset, and since then each channel has."""
    groups = n.option("num_groups", x.shape[1])
    sets = reshaped(x, (x.shape[0], groups, x.size // x.shape[0] // groups))
    y = reshaped(standardized(n.b, sets, 2, n.option("epsilon", 1e-5), True), x.shape)
    shape = -1, *[1] * (len(x.shape) - 2)
    return affine(n.b, y, *(each.repeat(x.shape[1] // len(each)).reshape(shape) for each in terms))


@NODES.of("Einsum", any_inputs=True)
def einsum(n: Node, *operands: Any) -> Value:
    return products.einsum(n.b, n.option("equation"), *operands)


@NODES.of("Attention", any_inputs=True)
def attention(n: Node, *inputs: Any) -> Value:
    """With three axes, each token has all its heads in a row."""
    if n.option("is_causal") or n.option("softcap") or any(x is not None for x in inputs[3:]):
        raise n.refuse("it has a mask, a cache or a cap")
    is_flat, heads = len(n.shape) == 3, n.option("q_num_heads")

    def by_head(x: Value) -> Value:
        return transposed(n.b, reshaped(x, (*x.shape[:2], heads, x.shape[2] // heads)), _SWAPPED)

    queries, keys, values = map(by_head, inputs[:3]) if is_flat else inputs[:3]
    scores = products.product(n.b, queries, products.swapped(n.b, keys))
    weights = normalized(n.b, scores, "SOFTMAX", n.option("scale", queries.shape[-1] ** -0.5))
    y = products.product(n.b, weights, values)
    return reshaped(transposed(n.b, y, _SWAPPED), n.shape) if is_flat else y
