"""Puts together again what an exporter wrote as a chain of nodes."""

from dataclasses import replace

import numpy as np

from wp_graph.formats.onnx.reading import OPSET, OnnxModel
from wp_graph.graph import Operator, Tensor

ONLY_IN_CHAINS = ("ReduceL2",)
_TINY = 1e-6  # no more than this may be the floor of a norm


def with_chains_joined(model: OnnxModel) -> OnnxModel:
    """For a model that has been traced. Nodes that nothing reads any more are left in."""
    makers: dict[Tensor, Operator] = {}
    for op in model.operators:
        op = _unexpanded(op, makers)
        makers[op.output] = _as_unit_length(op, makers) or op
    return replace(model, operators=list(makers.values()))


def _unexpanded(op: Operator, makers: dict[Tensor, Operator]) -> Operator:
    """`x * gate.expand_as(x)` needs no copies of the gate."""
    for number, x in enumerate(op.inputs if op.kind in ("Add", "Sub", "Mul", "Div") else ()):
        other, maker = op.inputs[1 - number], makers.get(x)
        is_whole = other.data is None and other.shape == op.output.shape
        if maker and maker.kind == "Expand" and is_whole:
            inputs = [maker.inputs[0] if each is x else each for each in op.inputs]
            return op if other is x else replace(op, inputs=inputs)
    return op


def _as_unit_length(op: Operator, makers: dict[Tensor, Operator]) -> Operator | None:
    """x / max(norm(x), tiny)"""
    norm = makers.get(op.inputs[1]) if op.kind == "Div" else None
    if norm and norm.kind == "Clip":
        given = [x.data if x.name else None for x in norm.inputs[1:]]
        low, high = norm.options.get("min", given[0] if given else None), norm.options.get("max")
        has_ceiling = any(x.name for x in norm.inputs[2:]) or (high or np.inf) < 1e30
        is_floor = low is not None and low <= _TINY and not has_ceiling
        norm = makers.get(norm.inputs[0]) if is_floor else None
    if not norm or norm.kind != "ReduceL2" or norm.inputs[0] is not op.inputs[0]:
        return None
    x, kept = op.output.shape, norm.output.shape
    axes = [axis for axis, n in enumerate(kept) if len(kept) == len(x) and n != x[axis]]
    if len(axes) != 1:
        return None
    options = {OPSET: op.options[OPSET], "axis": axes[0]}
    return replace(op, kind="LpNormalization", inputs=op.inputs[:1], options=options)
