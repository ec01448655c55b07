"""Reads the body of a WHILE as equations, and finds the recurrent cell that those are.

Converters order, fuse and split a cell's ops in many ways. So each value is kept as a weighted sum
of the step's input, the states, and the results of products and activations. All those ways then
give the same sums.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wp_graph.fixed_point import FUSED_RANGES, NO_ACTIVATION
from wp_graph.formats.importing import arithmetic
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.tflite import constants
from wp_graph.formats.tflite.ops import FUSED_TANH
from wp_graph.graph import Shape
from wp_graph.recurrence.cells import CURVES, GATES, Cell

_MOST_VALUES = 4096  # of a vector in a loop
_UNCHANGING = (*constants.RESHAPES, "CAST", "QUANTIZE", "DEQUANTIZE")
_FUNCTIONS = {"LOGISTIC": "sigmoid", "TANH": "tanh"}
SEQUENCE, UNKNOWN = object(), object()  # the whole input; a counter, or the list of outputs


class NoCell(Exception):
    pass


@dataclass(eq=False)
class Source:
    kind: str  # "input", "state", "product", "clamp", or the name of an activation
    size: int
    arguments: tuple[Any, ...] = ()


@dataclass(eq=False)
class Linear:
    """The sum of each matrix times its source, and the offset."""

    matrices: dict[Source, np.ndarray]
    offset: np.ndarray

    @classmethod
    def of(cls, kind: str, size: int, *arguments: Any) -> "Linear":
        if size > _MOST_VALUES:
            raise NoCell
        return cls({Source(kind, size, arguments): np.eye(size)}, np.zeros(size))

    @property
    def shape(self) -> Shape:
        return 1, len(self.offset)

    def through(self, matrix: np.ndarray) -> "Linear":
        return Linear({s: matrix @ m for s, m in self.matrices.items()}, matrix @ self.offset)

    def scaled(self, factor: Any, offset: Any = 0.0) -> "Linear":
        factor, offset = (np.broadcast_to(np.ravel(a), self.offset.shape) for a in (factor, offset))
        matrices = {source: factor[:, None] * each for source, each in self.matrices.items()}
        return Linear(matrices, factor * self.offset + offset)

    def plus(self, other: "Linear") -> "Linear":
        both = {s: self.matrices.get(s, 0) + m for s, m in other.matrices.items()}
        return Linear(self.matrices | both, self.offset + other.offset)

    def picked(self) -> tuple[Source | None, np.ndarray]:
        """The source whose values it only picks from, if there is one, and the matrix for that."""
        [(source, matrix), *others] = self.matrices.items()
        picks = np.eye(source.size)[matrix.argmax(axis=1)]
        is_plain = np.allclose(matrix, picks, atol=1e-5) and np.abs(self.offset).max() < 1e-5
        return source if is_plain and not others else None, picks


def result_of(n: Node, inputs: list[Any]) -> list[Any]:
    """Of an op in a loop."""
    b, op = n.b, n.op
    x = inputs[0] if inputs else UNKNOWN
    if op.kind == "SHAPE" and isinstance(x, Linear | np.ndarray):
        return [np.array(x.shape, np.int32)]
    if inputs and all(isinstance(each, np.ndarray) for each in inputs):
        return constants.fold(n, *inputs)
    if op.kind in _UNCHANGING:
        b.is_approximate |= op.output.is_quantized
        return [x]
    if x is SEQUENCE and op.kind in ("GATHER", "SLICE", "STRIDED_SLICE"):
        return [Linear.of("input", op.inputs[0].shape[-1])]
    if not all(isinstance(each, Linear | np.ndarray) for each in inputs):
        return [UNKNOWN] * len(op.outputs)
    b.is_approximate |= any(tensor.is_quantized for tensor in op.inputs)
    if op.kind in ("SPLIT", "SPLIT_V"):
        whole = inputs[op.kind == "SPLIT"]
        return [*map(whole.through, np.split(np.eye(whole.shape[1]), len(op.outputs)))]
    y, fused = _unfused(n, *inputs), op.options.get("FusedActivationFunction", NO_ACTIVATION)
    if isinstance(y, Linear):
        b.spend("weights", sum(matrix.size for matrix in y.matrices.values()))
        y = _applied("tanh", y) if fused == FUSED_TANH else _clamped(y, *FUSED_RANGES[fused])
    return [y]


def _unfused(n: Node, *inputs: Any) -> Any:
    op, first = n.op, inputs[0]
    x, other = (inputs * 2)[:2][:: 1 if isinstance(first, Linear) else -1]
    is_constant = isinstance(other, np.ndarray)
    match op.kind:
        case "FULLY_CONNECTED" if x is first and is_constant:
            return x.through(other).scaled(1.0, n.b.constant(inputs[2]) if inputs[2:] else 0.0)
        case "BATCH_MATMUL" if x is first and is_constant:
            return x.through(other if op.options["AdjY"] else other.T)
        case "ADD":
            return x.scaled(1.0, other) if is_constant else x.plus(other)
        case "SUB" if is_constant:
            return x.scaled(1.0, -other) if x is first else x.scaled(-1.0, other)
        case "SUB":
            return x.plus(other.scaled(-1.0))
        case "MUL":
            return x.scaled(other) if is_constant else Linear.of("product", x.shape[1], x, other)
        case "DIV" if x is first and is_constant:
            return x.scaled(1 / other)
        case "MINIMUM" if is_constant:
            return _clamped(x, -np.inf, float(other.min()))
        case "MAXIMUM" if is_constant:
            return _clamped(x, float(other.max()), np.inf)
        case "SLICE" | "STRIDED_SLICE" if len(inputs[1]) == 2:
            return x.through(np.eye(x.shape[1])[constants.slices(n, x.shape, *inputs[1:])[1]])
    if op.kind in arithmetic.CLAMPS:
        return _clamped(x, *arithmetic.CLAMPS[op.kind])
    return _applied(_FUNCTIONS[op.kind], x) if op.kind in _FUNCTIONS else UNKNOWN


def _applied(function: str, x: Linear) -> Linear:
    return Linear.of(function, x.shape[1], x)


def _clamped(x: Linear, low: float, high: float) -> Linear:
    if (low, high) == (-np.inf, np.inf):
        return x
    source, picks = x.picked()
    if source and source.kind in ("clamp", "relu"):
        inner, least, most = source.arguments
        x, low, high = inner.through(picks), max(low, least), min(high, most)
    if 0 < (span := high - low) < np.inf:
        return _applied("hard_sigmoid", x.scaled(6 / span, -6 * low / span - 3)).scaled(span, low)
    return Linear.of("relu" if (low, high) == (0, np.inf) else "clamp", x.shape[1], x, low, high)


class Found(NamedTuple):
    """As `Builder.recurrent` takes it, and which of the states is the layer's output."""

    cell: Cell
    weights: tuple[np.ndarray, ...]
    shown: Linear


def cell_of(states: dict[Linear, Any]) -> Found:
    """From what each state becomes in a step. Raises NoCell."""
    if not all(isinstance(each, Linear) for each in states.values()) or len(states) > 2:
        raise NoCell
    for h, c in zip(states, reversed(states), strict=True):
        if h is not c and len(products := _products(states[h])) == 1:
            return _lstm(h, c, products[0], _products(states[c]))
        if h is c and len(products := _products(states[h])) == 2:
            return _gru(h, products)
        if h is c:
            curve, new = _function(states[h], CURVES)
            return Found(Cell("simple", curve), _weights(h, [new]), h)
    raise NoCell


Pair = tuple[Linear, Linear]


def _lstm(h: Linear, c: Linear, shown: Pair, products: list[Pair]) -> Found:
    keep, others = _kept(c, products)
    (gate, admit), new = _gated(others)
    curve, new = _function(new, CURVES)
    blocks = [admit, _function(keep, GATES)[1], new, _gated(shown)[0][1]]
    return Found(Cell("lstm", curve, gate), _weights(h, blocks), h)


def _gru(h: Linear, products: list[Pair]) -> Found:
    keep, others = _kept(h, products)
    is_complement = others[0].matrices.keys() == keep.matrices.keys()
    curve, new = _function(others[is_complement], CURVES)
    if len(inner := [source for source in new.matrices if source.kind == "product"]) != 1:
        raise NoCell
    (gate, reset), recalled = _gated(inner[0].arguments)
    rest = Linear({s: m for s, m in new.matrices.items() if s is not inner[0]}, new.offset)
    matrix, blocks = new.matrices[inner[0]], [_function(keep, GATES)[1], reset]
    kind = "gru" if np.array_equal(matrix, np.eye(len(matrix))) else "gru_reset_before"
    recalled = recalled.through(matrix)
    kernel, bias, recurrent, own = _weights(h, [*blocks, rest.plus(recalled)])
    own[-len(matrix) :] = recalled.offset
    return Found(Cell(kind, curve, gate), (kernel, bias - own, recurrent, own), h)


def _products(x: Linear) -> list[Pair]:
    return [(s.arguments[0], s.arguments[1]) for s in x.matrices if s.kind == "product"]


def _kept(state: Linear, products: list[Pair]) -> tuple[Linear, Pair]:
    """Of two products: the gate on the old state, and the factors of the other."""
    for pair, others in zip(products, products[::-1], strict=True) if len(products) == 2 else ():
        for old, gate in (pair, pair[::-1]):
            if old.picked()[0] in state.matrices:
                return gate, others
    raise NoCell


def _gated(pair: Any) -> tuple[tuple[str, Linear], Linear]:
    """The function and the argument of the factor that is a gate, and the other factor."""
    source = pair[0].picked()[0]
    gate, other = pair if source and source.kind in GATES else pair[::-1]
    return _function(gate, GATES), other


def _function(x: Linear, known: tuple[str, ...]) -> tuple[str, Linear]:
    source, picks = x.picked()
    if source and source.kind in known:
        return source.kind, source.arguments[0].through(picks)
    if "linear" not in known:
        raise NoCell
    return "linear", x


def _weights(h: Linear, blocks: list[Linear]) -> tuple[np.ndarray, ...]:
    kernels, recurrents = [], []
    for block in blocks:
        given = [matrix for source, matrix in block.matrices.items() if source.kind == "input"]
        own = [matrix for source, matrix in block.matrices.items() if source in h.matrices]
        if not (given and own) or len(given + own) != len(block.matrices):
            raise NoCell
        kernels.append(sum(given))
        recurrents.append(own[0])
    bias = np.concatenate([block.offset for block in blocks])
    return np.vstack(kernels), bias, np.vstack(recurrents), np.zeros_like(bias)
