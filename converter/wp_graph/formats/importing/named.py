"""The ops that all formats name alike, but for case and underscores. Each format lists its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from wp_graph.formats.importing import arithmetic
from wp_graph.formats.importing.importer import Importer
from wp_graph.formulas import named_formula, plain_key

_ACTIVATIONS = ("EXP", "GELU", "HARD_SWISH", "LOGISTIC", "QUANTIZE", "TANH", "NEG", "SQUARE", "ABS")
_KINDS = {plain_key(kind): kind for kind in (*_ACTIVATIONS, *arithmetic.CLAMPS)}
_KINDS |= {"sigmoid": "LOGISTIC", "hardsilu": "HARD_SWISH", "negative": "NEG", "absolute": "ABS"}
_SLOPES = ("alpha", "Alpha", "negative_slope")
_USUAL_SLOPE = 0.01  # only ONNX may leave it out


def by_name(b: Importer, name: str, settings: Mapping[str, Any], *inputs: Any) -> Any:
    """None if it is no such op."""
    if formula := named_formula(name, settings):
        return arithmetic.curve(b, *inputs, formula)
    match key := plain_key(name):
        case _ if key in _KINDS:
            return arithmetic.activation(b, *inputs, _KINDS[key])
        case "leakyrelu":
            slope = next((settings[each] for each in _SLOPES if each in settings), _USUAL_SLOPE)
            return arithmetic.leaky_relu(b, *inputs, slope)
        case "prelu":
            return arithmetic.prelu(b, inputs[0], b.constant(inputs[1]))
        case "silu" | "swish":
            scaled = arithmetic.affine(b, *inputs, settings.get("alpha", 1.0), 0)
            gate = arithmetic.activation(b, scaled, "LOGISTIC")
            return arithmetic.combined(b, "MUL", *inputs, gate)
        case "pow" | "power":
            return arithmetic.power(b, *inputs)
        case "squareddifference":
            return arithmetic.activation(b, arithmetic.combined(b, "SUB", *inputs), "SQUARE")
        case "greater" | "greaterequal" | "greaterorequal":
            return _exceeds(b, *inputs, or_equals=key != "greater")
        case "less" | "lessequal" | "lessorequal":
            return _exceeds(b, *inputs[::-1], or_equals=key != "less")
        case "where" | "select" | "selectv2":
            return _chosen(b, *inputs)
    return None


def _exceeds(b: Importer, *pair: Any, or_equals: bool) -> Any:
    """1 where it holds, and else 0."""
    step = "1 + minimum(sign(x), 0)" if or_equals else "maximum(sign(x), 0)"
    return arithmetic.curve(b, arithmetic.combined(b, "SUB", *pair), step)


def _chosen(b: Importer, holds: Any, first: Any, second: Any) -> Any:
    fails = arithmetic.combined(b, "SUB", np.ones(()), holds)
    parts = (arithmetic.combined(b, "MUL", *pair) for pair in ((holds, first), (fails, second)))
    return arithmetic.combined(b, "ADD", *parts)
