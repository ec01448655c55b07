"""Puts together again what an exporter wrote as a chain of nodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wp_graph.formats.onnx.reading import OPSET, OnnxModel
from wp_graph.graph import Operator, Tensor
from wp_graph.operators import KINDS

ONLY_IN_CHAINS = ("Erf", "Pow", "ReduceL2")
_FAR = np.geomspace(8, 1e6, 64)
_X = np.concatenate([-_FAR, np.linspace(-8, 8, 257), _FAR])
_LONGEST_CHAIN = 12
_TINY = 1e-6  # no more than this may be the floor of a norm


def _curve(kind: str, x: np.ndarray) -> np.ndarray:
    return KINDS[kind].real(x, None)  # type: ignore[attr-defined]


def _erf(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 0, _curve("GELU", x * 2**0.5) * 2**0.5 / x - 1)


def _clip(x: np.ndarray, low: Any = None, high: Any = None, **ends: Any) -> np.ndarray:
    low, high = ends.get("min", low), ends.get("max", high)
    return np.clip(x, -np.inf if low is None else low, high)


_STEPS: dict[str, Callable[..., np.ndarray]] = {
    **{"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide, "Pow": np.power},
    **{"Erf": _erf, "Tanh": np.tanh, "Clip": _clip},
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: np.clip(alpha * x + beta, 0, 1),
}
# The two forms of GELU are within 0.0005 of each other.
_CURVES = {"Gelu": (_curve("GELU", _X), 5e-4), "HardSwish": (_curve("HARD_SWISH", _X), 1e-6)}


def with_chains_joined(model: OnnxModel) -> OnnxModel:
    """For a model that has been traced. Nodes that nothing reads any more are left in."""
    makers: dict[Tensor, Operator] = {}
    curves: dict[Tensor, dict[Tensor, np.ndarray]] = {}
    for op in model.operators:
        op = _unexpanded(op, makers)
        makers[op.output] = _as_unit_length(op, makers) or _as_curve(op, curves) or op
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
        ends = _step(norm, [np.array([0.0, 1e30])])
        is_floor = ends is not None and ends[0] <= _TINY and ends[1] == 1e30
        norm = makers.get(norm.inputs[0]) if is_floor else None
    if not norm or norm.kind != "ReduceL2" or norm.inputs[0] is not op.inputs[0]:
        return None
    x, kept = op.output.shape, norm.output.shape
    axes = [axis for axis, n in enumerate(kept) if len(kept) == len(x) and n != x[axis]]
    if len(axes) != 1:
        return None
    options = {OPSET: op.options[OPSET], "axis": axes[0]}
    return replace(op, kind="LpNormalization", inputs=op.inputs[:1], options=options)


def _as_curve(op: Operator, curves: dict[Tensor, dict[Tensor, np.ndarray]]) -> Operator | None:
    """A chain is known by its values, however it is spelt.

    `curves` has each tensor as a function of those before it, where that goes value by value.
    """
    if op.kind not in _STEPS or not op.output.is_float:
        return None
    known = [{**curves.get(x, {}), x: _X} for x in op.inputs if x.name and x.data is None]
    found = curves[op.output] = {}
    for source in list(known[0])[-_LONGEST_CHAIN:]:
        is_shared = source.shape == op.output.shape and all(source in each for each in known)
        y = _step(op, [each[source] for each in known]) if is_shared else None
        if y is not None:
            found[source] = y
            for kind, (curve, error) in _CURVES.items():
                if np.allclose(y, curve, rtol=1e-6, atol=error):
                    options = {OPSET: op.options[OPSET]}
                    return replace(op, kind=kind, inputs=[source], options=options)
    return None


def _step(op: Operator, computed: list[np.ndarray]) -> np.ndarray | None:
    """None unless all its other inputs are single numbers."""
    is_computed = [bool(x.name) and x.data is None for x in op.inputs]
    if sum(is_computed) != len(computed) or any(
        x.data is not None and x.data.size != 1 for x in op.inputs
    ):
        return None
    given = iter(computed)
    inputs = [
        next(given) if is_given else x.values.item() if x.name else None
        for x, is_given in zip(op.inputs, is_computed, strict=True)
    ]
    return _STEPS[op.kind](*inputs, **{k: v for k, v in op.options.items() if k != OPSET})
