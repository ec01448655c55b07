"""The equations of each cell, written once for all the kinds of number that they run on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

# Each kind's blocks of rows, in Keras's order. "gru" is Keras's reset_after=True.
BLOCKS = {"simple": "h", "lstm": "ifco", "gru": "zrh", "gru_reset_before": "zrh"}
GATES = ("sigmoid", "hard_sigmoid")  # the latter is clip(x / 6 + 1 / 2, 0, 1)
CURVES = ("tanh", "relu", "linear")


class Cell(NamedTuple):
    kind: str
    curve: str = "tanh"
    gate: str = "sigmoid"
    limit: float = 0.0  # if not 0, of the size of an LSTM's cell state, or of any other open state

    @property
    def blocks(self) -> int:
        return len(BLOCKS[self.kind])

    @property
    def is_bounded(self) -> bool:
        """All of its state stays within 1, whatever the input."""
        return self.curve == "tanh" and self.kind != "lstm"


class CellArithmetic:
    """What a step is computed with. This one is for floats, in NumPy or in `keras.ops`."""

    one: Any = 1.0

    def __init__(self, weights: Any, bias: Any, library: Any = np) -> None:
        """`weights` are [unit, row]."""
        self._weights, self._bias, self._library = weights, bias, library
        self.units: int = weights.shape[0]

    def product(self, h: Any, rows: slice = slice(None)) -> Any:
        """Of the state and those rows of the recurrent matrix, with their bias."""
        return h @ self._weights[:, rows] + self._bias[rows]

    def split(self, x: Any, count: int) -> Sequence[Any]:
        size = x.shape[-1] // count
        return [x[:, part * size : (part + 1) * size] for part in range(count)]

    def add(self, a: Any, b: Any) -> Any:
        return a + b

    def times(self, a: Any, b: Any, of: Any) -> Any:
        """In fixed point, the result has the format of `of`."""
        return a * b

    def complement(self, gate: Any) -> Any:
        return 1 - gate

    def limited(self, x: Any, limit: float) -> Any:
        return self._library.clip(x, -limit, limit) if limit else x

    def apply(self, function: str, x: Any) -> Any:
        match function:
            case "sigmoid":  # by way of tanh, which overflows for no input
                return self._library.tanh(x * 0.5) * 0.5 + 0.5
            case "hard_sigmoid":
                return self._library.clip(x / 6 + 0.5, 0.0, 1.0)
            case "tanh":
                return self._library.tanh(x)
        return self._library.maximum(x, 0.0) if function == "relu" else x


def next_state(n: CellArithmetic, cell: Cell, x: Any, h: Any, c: Any) -> tuple[Any, Any]:
    """The next state. `x` is the projection of one step's input, and only an LSTM uses `c`."""

    def held(state: Any) -> Any:
        return state if cell.is_bounded else n.limited(state, cell.limit)

    if cell.kind == "simple":
        return held(n.times(n.one, n.apply(cell.curve, n.add(x, n.product(h))), h)), c
    if cell.kind == "lstm":
        admit, keep, new, show = n.split(n.add(x, n.product(h)), 4)
        kept = n.times(n.apply(cell.gate, keep), c, c)
        admitted = n.times(n.apply(cell.gate, admit), n.apply(cell.curve, new), c)
        c = held(n.add(kept, admitted))
        return n.times(n.apply(cell.gate, show), n.apply(cell.curve, c), h), c
    count = 3 if cell.kind == "gru" else 2
    given, own = n.split(x, 3), n.split(n.product(h, slice(count * n.units)), count)
    keep, reset = (n.apply(cell.gate, n.add(given[block], own[block])) for block in (0, 1))
    if cell.kind == "gru":
        recalled = n.times(reset, own[2], own[2])
    else:
        recalled = n.product(n.times(reset, h, h), slice(2 * n.units, None))
    new = n.apply(cell.curve, n.add(given[2], recalled))
    return held(n.add(n.times(keep, h, h), n.times(n.complement(keep), new, h))), c
