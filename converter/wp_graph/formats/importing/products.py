"""Products of matrices. `passes/attention.py` makes one op of those that have no weights."""

import math
from typing import Any

import numpy as np

from wp_graph.formats.importing.filters import dense
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.moves import broadcast
from wp_graph.formats.importing.transposes import Value, computed, plain, reshaped, transposed


def swapped(b: Importer, x: Any) -> Any:
    """Each of its matrices, transposed."""
    if isinstance(x, np.ndarray):
        return x.swapaxes(-1, -2)
    rank = len(x.shape)
    return transposed(b, x, (*range(rank - 2), rank - 1, rank - 2))


def product(b: Importer, x: Any, y: Any) -> Value:
    """x @ y, where either may be weights."""
    if isinstance(y, np.ndarray):
        return dense(b, computed(b, x), swapped(b, y))
    if isinstance(x, np.ndarray):
        return swapped(b, dense(b, swapped(b, y), x))
    outer = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    pair = [plain(b, broadcast(b, each, (*outer, *each.shape[-2:]))) for each in (x, y)]
    made = b.add("MATMUL", [b.tensor(each, (math.prod(outer), *each.shape[-2:])) for each in pair])
    b.spend("multiply-adds", made.size * x.shape[-1])
    return View(made, (*outer, *made.shape[-2:]))


def einsum(b: Importer, equation: str, *operands: Any) -> Value:
    given, _, wanted = equation.replace(" ", "").partition("->")
    if len(operands) != 2 or not wanted:
        raise b.refuse("it is no product of two operands, with its result named")
    words, sizes = given.split(","), dict[str, int]()
    for number, x in enumerate(operands):
        if "..." in words[number]:
            unnamed = "76543210"[len(words[number]) + 5 - len(x.shape) :]
            words[number], wanted = (w.replace("...", unnamed) for w in (words[number], wanted))
        sizes.update(zip(words[number], x.shape, strict=True))
    first, second = words
    both = [axis for axis in first if axis in second]
    outer, summed = [a for a in both if a in wanted], [a for a in both if a not in wanted]
    rows, columns = ([axis for axis in word if axis not in both] for word in words)

    def matrices(x: Any, word: str, *runs: list[str]) -> Any:
        order = [word.index(axis) for run in runs for axis in run]
        shape = [math.prod(sizes[axis] for axis in run) for run in runs]
        if isinstance(x, np.ndarray):
            return x.transpose(order).reshape(shape)
        return reshaped(transposed(b, x, order), shape)

    left = matrices(operands[0], first, outer, rows, summed)
    y = product(b, left, matrices(operands[1], second, outer, summed, columns))
    axes = outer + rows + columns
    return transposed(b, reshaped(y, [sizes[axis] for axis in axes]), [*map(axes.index, wanted)])
