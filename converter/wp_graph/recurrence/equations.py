"""Reads the ops of one step as equations, and finds the recurrent cell that those are.

Authors and converters order, fuse and split a cell's ops in many ways. So each value is kept as a
weighted sum of the step's input, the states, and the results of products and activations. All those
ways then give the same sums. The caller checks the cell against the ops, which proves the rest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wp_graph.executor import run_operator
from wp_graph.graph import Operator, Tensor
from wp_graph.recurrence.cells import CURVES, GATES, Cell

MOVES = ("RESHAPE", "STRIDED_SLICE", "CONCATENATION", "TRANSPOSE", "GATHER", "CLIP")
_MATRICES = ("FULLY_CONNECTED", "CONV_2D")
_LINEAR = (*MOVES, *_MATRICES, "AFFINE", "RESCALE", "ADD", "SUB", "RELU")  # up to a fused ReLU
_FUNCTIONS = {"LOGISTIC": "sigmoid", "TANH": "tanh"}
_MOST_VALUES = 4096  # of a vector


class NoCell(Exception):
    pass


@dataclass(eq=False)
class Source:
    kind: str  # "input", "state", "product", or the name of an activation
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

    def __post_init__(self) -> None:
        self.matrices = {source: each for source, each in self.matrices.items() if each.any()}

    def through(self, matrix: np.ndarray) -> "Linear":
        return Linear({s: matrix @ m for s, m in self.matrices.items()}, matrix @ self.offset)

    def scaled(self, factor: Any, offset: Any = 0.0) -> "Linear":
        factor, offset = (np.broadcast_to(np.ravel(a), self.offset.shape) for a in (factor, offset))
        matrices = {source: factor[:, None] * each for source, each in self.matrices.items()}
        return Linear(matrices, factor * self.offset + offset)

    def plus(self, other: "Linear") -> "Linear":
        both = {s: self.matrices.get(s, 0) + m for s, m in other.matrices.items()}
        return Linear(self.matrices | both, self.offset + other.offset)

    def gate(self) -> Source | None:
        """If it reads nothing but one."""
        return next((s for s in self.matrices if s.kind in GATES and len(self.matrices) == 1), None)


class Equations:
    def __init__(
        self,
        ops: Sequence[Operator],
        states: Sequence[Tensor],
        old_state: Callable[[Tensor], Linear | None],
    ) -> None:
        """`old_state` gives the value of a tensor that only holds parts of the `states`."""
        self._makers, self._old_state = {op.output: op for op in ops}, old_state
        self._values: dict[Tensor, Linear] = {}
        self.from_state = set(states)
        for op in ops:
            if not self.from_state.isdisjoint(op.inputs):
                self.from_state.add(op.output)

    def of(self, y: Tensor, is_weighted: bool = False) -> Linear:
        """What a matrix reads, and does not depend on the state, is the cell's input."""
        if y not in self._values:
            op = self._makers.get(y)
            if y.size > _MOST_VALUES:
                raise NoCell
            if old := self._old_state(y):
                self._values[y] = old
            elif op and (y in self.from_state or _is_projecting(op, is_weighted)):
                is_weighted = op.kind in _MATRICES or (is_weighted and op.kind in MOVES)
                given = [self.of(x, is_weighted) for x in op.sources]
                self._values[y] = _rectified(_result(op, given), op.relu)
            else:
                self._values[y] = Linear.of("input", y.size, y)
        return self._values[y]


def _is_projecting(op: Operator, is_weighted: bool) -> bool:
    is_vector = op.kind in _LINEAR and op.relu is None and op.output.size == op.output.shape[-1]
    return op.kind == "RESHAPE" or (not is_weighted and (is_vector or op.kind in MOVES))


def _result(op: Operator, given: list[Linear]) -> Linear:
    size = op.output.size
    if op.kind == "MUL" and [x.size for x in op.sources] == [size, size]:
        return Linear.of("product", size, *given)
    if op.kind in _FUNCTIONS:
        return Linear.of(_FUNCTIONS[op.kind], size, *given)
    if op.kind not in _LINEAR or (op.kind in _MATRICES and size > op.output.shape[-1]):
        raise NoCell

    def run(rows: list[np.ndarray]) -> np.ndarray:
        pairs = zip(rows, op.sources, strict=True)
        operands = [each.reshape(-1, *x.shape).astype(np.float32) for each, x in pairs]
        return run_operator(replace(op, relu=None, clip=None), operands).reshape(-1, size)

    bias, matrices = run([0 * x.offset for x in given]), {}
    for s in dict.fromkeys(source for x in given for source in x.matrices):
        columns = [x.matrices.get(s, np.zeros((len(x.offset), s.size))).T for x in given]
        matrices[s] = (run(columns) - bias).T
    return Linear(matrices, run([x.offset for x in given])[0])


def _rectified(x: Linear, ceiling: float | None) -> Linear:
    if ceiling is None:
        return x
    if ceiling == np.inf:
        return Linear.of("relu", len(x.offset), x)
    return Linear.of("hard_sigmoid", len(x.offset), x.scaled(6 / ceiling, -3)).scaled(ceiling)


class Found(NamedTuple):
    cell: Cell
    weights: tuple[np.ndarray, ...]  # the projection's, its bias, and those two for the state
    inputs: list[Tensor]  # whose values the first of those reads, one after another
    shown: Linear  # the state that is the layer's output


def cell_of(states: dict[Linear, Linear]) -> Found:
    """From what each state becomes in a step. Raises NoCell."""
    if len(states) == 1:
        [(h, new)] = states.items()
        if _products(new):
            return _gru(h, new)
        curve, new = _function(new, CURVES)
        return _found(Cell("simple", curve), h, [new])
    for h, c in zip(states, reversed(states), strict=True):
        if len(states) == 2 and len(products := _products(states[h])) == 1:
            return _lstm(h, c, products[0], _products(states[c]))
    raise NoCell


class Product(NamedTuple):
    gate: Linear
    other: Linear
    matrix: np.ndarray  # through which a sum reads it


def _lstm(h: Linear, c: Linear, shown: Product, products: list[Product]) -> Found:
    if len(products) != 2:
        raise NoCell
    kept, admitted = sorted(products, key=lambda each: {*each.other.matrices} != {*c.matrices})
    gate, admit = _function(admitted.gate, GATES)
    curve, new = _function(admitted.other, CURVES)
    blocks = [admit, _function(kept.gate, GATES)[1], new, _function(shown.gate, GATES)[1]]
    return _found(Cell("lstm", curve, gate), h, blocks)


def _gru(h: Linear, blend: Linear) -> Found:
    """However it is written, one end of its gate gives the old state, and the other the new."""
    first = _products(blend)[0].gate
    if not (source := first.gate()):
        raise NoCell

    def at(end: int) -> Linear:
        total = _without_products(blend)
        for gate, other, matrix in _products(blend):
            factor = gate.offset + end * sum(each.sum(1) for each in gate.matrices.values())
            total = total.plus(other.scaled(factor.round()).through(matrix))
        return total

    keeps_at_one = at(1).matrices.keys() == h.matrices.keys()
    keep = source.arguments[0].through(np.abs(first.matrices[source]).round())
    curve, new = _function(at(int(not keeps_at_one)), CURVES)
    if len(_products(new)) != 1:
        raise NoCell
    [(reset, recalled, matrix)] = _products(new)
    kind = "gru" if np.array_equal(matrix, np.eye(len(matrix))) else "gru_reset_before"
    recalled = recalled.through(matrix)
    blocks = [keep.scaled(1 if keeps_at_one else -1), _function(reset, GATES)[1]]
    blocks.append(_without_products(new).plus(recalled))
    return _found(Cell(kind, curve, source.kind), h, blocks, recalled.offset)


def _products(x: Linear) -> list[Product]:
    pairs = [(s.arguments, matrix) for s, matrix in x.matrices.items() if s.kind == "product"]
    return [Product(a, b, m) if a.gate() else Product(b, a, m) for (a, b), m in pairs]


def _without_products(x: Linear) -> Linear:
    return Linear({s: each for s, each in x.matrices.items() if s.kind != "product"}, x.offset)


def _function(x: Linear, known: tuple[str, ...]) -> tuple[str, Linear]:
    """Its name and its argument, if `x` picks from its results."""
    if len(x.matrices) == 1 and (source := next(iter(x.matrices))).kind in known:
        return source.kind, source.arguments[0].through(x.matrices[source].round())
    if "linear" not in known:
        raise NoCell
    return "linear", x


def _found(cell: Cell, h: Linear, blocks: list[Linear], reset_bias: Any = ()) -> Found:
    """`reset_bias` is the part of the last block's bias that a GRU's reset gate scales."""
    [own], units = h.matrices, len(h.offset)
    inputs = [*dict.fromkeys(s for block in blocks for s in block.matrices if s is not own)]
    if {s.kind for s in inputs} != {"input"} or {len(block.offset) for block in blocks} != {units}:
        raise NoCell

    def matrix(source: Source) -> np.ndarray:
        return np.vstack([x.matrices.get(source, np.zeros((units, source.size))) for x in blocks])

    bias = np.concatenate([block.offset for block in blocks])
    own_bias = np.pad(np.array(reset_bias, float), (len(bias) - len(reset_bias), 0))
    weights = np.hstack([*map(matrix, inputs)]), bias - own_bias, matrix(own), own_bias
    return Found(cell, weights, [source.arguments[0] for source in inputs], h)
