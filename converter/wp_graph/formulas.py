"""Functions of one value as text, such as "x * tanh(x)", which NumPy and Keras both compute."""

import ast
import operator
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

_SIGNS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
# These have the same names in NumPy and in keras.ops.
_OF_ONE = (
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "reciprocal"),
    *("sin", "cos", "tan", "arctan", "sinh", "cosh", "tanh", "arcsinh"),
)
_OTHERS = ("abs", "sign", "maximum", "minimum", "power", "logaddexp")

# By the names that all formats give them, but for case and underscores.
_NAMED = {
    **{name: f"{name}(x)" for name in (*_OF_ONE, "erf", "sign") if name not in ("exp", "tanh")},
    "asinh": "arcsinh(x)",
    "atan": "arctan(x)",
    "celu": "maximum(x, 0) + {alpha} * expm1(minimum(x, 0) / {alpha})",
    "elu": "maximum(x, 0) + {alpha} * expm1(minimum(x, 0))",
    "hardtanh": "minimum(maximum(x, -1), 1)",
    "logsigmoid": "-logaddexp(-x, 0)",
    "mish": "x * tanh(logaddexp(x, 0))",
    "rsqrt": "1 / sqrt(x)",
    "selu": "{gamma} * (maximum(x, 0) + {alpha} * expm1(minimum(x, 0)))",
    "softplus": "logaddexp(x, 0)",
    "softshrink": "x - minimum(maximum(x, -{threshold}), {threshold})",
    "softsign": "x / (1 + abs(x))",
    "squareplus": "(x + sqrt(x * x + {b})) / 2",
    "tanhshrink": "x - tanh(x)",
}
_DEFAULTS = {"alpha": 1.0, "threshold": 0.5, "b": 4.0}
_SELU_DEFAULTS = {"alpha": 1.6732632423543772, "gamma": 1.0507009873554805}


def plain_key(name: str) -> str:
    return name.lower().replace("_", "")


def named_formula(name: str, settings: Mapping[str, Any] | None = None) -> str | None:
    key = plain_key(name)
    defaults = _SELU_DEFAULTS if key == "selu" else _DEFAULTS
    numbers = {each: float((settings or {}).get(each, usual)) for each, usual in defaults.items()}
    return _NAMED[key].format(**numbers) if key in _NAMED else None


def composed(outer: str, inner: str) -> str:
    return outer if inner == "x" else re.sub(r"\bx\b", f"({inner})", outer)


def _erf(x: np.ndarray) -> np.ndarray:
    """To 2e-7: Abramowitz and Stegun, 7.1.26. NumPy has none."""
    t = 1 / (1 + 0.3275911 * np.abs(x))
    series = 1.421413741 + t * (-1.453152027 + t * 1.061405429)
    series = t * (0.254829592 + t * (-0.284496736 + t * series))
    return np.copysign(1 - series * np.exp(-x * x), x)


def evaluate(formula: str, x: Any, library: Any = np) -> Any:
    """A saved model holds formulas, so nothing in one is ever run as code."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name("x"):
                return x
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                return -value(operand)
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name(name), arguments, []) if name in (*_OF_ONE, *_OTHERS, "erf"):
                function = _erf if (library, name) == (np, "erf") else getattr(library, name)
                return function(*map(value, arguments))
        raise ValueError(f"{ast.unparse(node)!r} has no place in a formula")

    return value(ast.parse(formula, mode="eval").body)
