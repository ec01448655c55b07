"""Recurrent layers: the fused LSTM, and the WHILE loop that a converter writes for any other."""

import math
from typing import Any

import numpy as np

from wp_graph.formats.importing import loops, moves
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.loops import SEQUENCE, UNKNOWN, Linear, NoCell
from wp_graph.graph import Graph, Tensor
from wp_graph.recurrence.cells import Cell

FUSED_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"
LSTM_OPERANDS = 13  # the input, and for each gate two matrices and a bias; then come its two states
_CURVES = {1: "relu", 4: "tanh"}  # by the option FusedActivationFunction


def states_of(b: Importer, x: View, cell: Cell, *weights: Any) -> Tensor:
    """The state after every step. `passes/last_step.py` drops those that nothing reads."""
    kernel, bias, recurrent, *own = weights
    steps, size = x.size // x.shape[-1], kernel.size + recurrent.size
    b.spend("weights", size)
    b.spend("multiply-adds", steps * size)
    sequence = b.tensor(x, (steps, x.shape[-1]))
    return b.recurrent(sequence, cell, kernel, bias, recurrent, sum(own), sequences=True)


def fused_lstm(b: Importer, x: View, *given: Any) -> View:
    op, parts = b.op, [*map(b.constant, given)]
    if len(op.inputs) != LSTM_OPERANDS + 2 or [each.ndim for each in parts] != [2] * 8 + [1] * 4:
        raise b.refuse("it has peepholes, a projection, layer norm or no input gate")
    curve = _CURVES.get(op.options["FusedActivationFunction"])
    if not curve or len(x.shape) != 3 or x.shape[op.options["TimeMajor"]] != 1:
        raise b.refuse("it has a batch, or an activation other than tanh and relu")
    b.is_approximate = op.inputs[1].is_quantized
    limit = min(op.options["CellClip"] or np.inf, op.inputs[-1].limits[1])
    cell = Cell("lstm", curve, limit=limit if 0 < limit < np.inf else 0.0)
    y = states_of(b, x, cell, np.vstack(parts[:4]), np.hstack(parts[8:]), np.vstack(parts[4:8]))
    return View(y, (*x.shape[:2], y.shape[-1]))


def loop(b: Importer, *inputs: Any) -> list[Any]:
    """Only the layer's output has a value. The check against LiteRT proves what is assumed here."""
    op, sequences = b.op, [each for each in inputs if isinstance(each, View)]
    try:
        if len(sequences) != 1 or not op.subgraphs:
            raise NoCell
        before, after = _step(b, op.subgraphs[1], inputs)
        states = {old: new for old, new in zip(before, after, strict=True) if type(old) is Linear}
        cell, weights, shown = loops.cell_of(states)
    except NoCell:
        raise b.refuse(
            "its loop is no LSTM, GRU or simple RNN that starts from zeros and has no mask"
        ) from None
    y = states_of(b, sequences[0], cell, *weights)
    steps, units = y.sample_shape
    whole = View(y, (steps, 1, units))

    def result(start: Any, inside: Any) -> Any:
        if inside is shown:
            return moves.part_of(b, whole, [-1])
        is_list = inside is UNKNOWN and getattr(start, "shape", ())[1:] == (1, units)
        return moves.part_of(b, whole, [slice(-len(start), None)]) if is_list else UNKNOWN

    return [*map(result, inputs, before)]


def _step(b: Importer, body: Graph, inputs: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    """The loop's variables before and after one pass."""

    def variable(start: Any, old: Tensor, new: Tensor) -> Any:
        if isinstance(start, View):
            return SEQUENCE
        if old is new or not isinstance(start, np.ndarray):
            return start
        if start.dtype.kind != "f" or start.ndim != 2:
            return UNKNOWN
        if start.any() or len(start) != 1:
            raise NoCell
        return Linear.of("state", start.size)

    def value(tensor: Tensor) -> Any:
        if tensor not in values:
            b.spend("weights", tensor.size)
            is_whole = tensor.dtype.startswith("int") and not tensor.is_quantized
            values[tensor] = np.asarray(tensor.values if is_whole else tensor.real(tensor.values))
        return values[tensor]

    before = [variable(*each) for each in zip(inputs, body.inputs, body.outputs, strict=True)]
    values, outer = dict(zip(body.inputs, before, strict=True)), b.op
    for b.op in body.operators:
        made = loops.result_of(b, [*map(value, b.op.inputs)])
        values.update(zip(b.op.outputs, made, strict=False))
    b.op = outer
    return before, [*map(value, body.outputs)]


def reverse(b: Importer, x: View, axes: Any) -> View:
    [axis, *others] = [b.axis(each, len(x.shape)) for each in np.ravel(b.whole_numbers(axes))]
    if others or math.prod(x.shape[:axis]) > 1:
        raise b.refuse("it reverses other than the steps of a sequence")
    sequence = b.tensor(x, (x.shape[axis], x.size // x.shape[axis]))
    return View(b.add("REVERSE", [sequence]), x.shape)
