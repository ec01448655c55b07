"""Recurrent layers: the fused LSTM, and the WHILE loop that a converter writes for any other."""

from typing import Any

import numpy as np

from wp_graph.formats.importing import filters, moves
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.transposes import Value, plain
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.tflite import loops
from wp_graph.formats.tflite.constants import constant_of
from wp_graph.formats.tflite.loops import SEQUENCE, UNKNOWN, Linear, NoCell
from wp_graph.formats.tflite.ops import OPS
from wp_graph.graph import Graph, Tensor
from wp_graph.recurrence.cells import Cell

FUSED_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"
LSTM_OPERANDS = 13  # the input, and for each gate two matrices and a bias; then come its two states
_CURVES = {1: "relu", 4: "tanh"}  # by the option FusedActivationFunction


@OPS.of(FUSED_LSTM)
def fused_lstm(n: Node, x: Value, *parts: np.ndarray) -> View:
    b, op = n.b, n.op
    if len(op.inputs) != LSTM_OPERANDS + 2 or [each.ndim for each in parts] != [2] * 8 + [1] * 4:
        raise b.refuse("it has peepholes, a projection, layer norm or no input gate")
    curve = _CURVES.get(op.options["FusedActivationFunction"])
    if not curve or len(x.shape) != 3 or x.shape[op.options["TimeMajor"]] != 1:
        raise b.refuse("it has a batch, or an activation other than tanh and relu")
    b.is_approximate = op.inputs[1].is_quantized
    limit = min(op.options["CellClip"] or np.inf, op.inputs[-1].limits[1])
    cell = Cell("lstm", curve, limit=limit if 0 < limit < np.inf else 0.0)
    y = filters.recurrent(
        b, x, cell, np.vstack(parts[:4]), np.hstack(parts[8:]), np.vstack(parts[4:8])
    )
    return View(y, (*x.shape[:2], y.shape[-1]))


@OPS.of("WHILE", any_inputs=True)
def loop(n: Node, *given: Any) -> list[Any]:
    """Only the layer's output has a value. The check against LiteRT proves what is assumed here."""
    b, op = n.b, n.op
    inputs = [plain(b, each) for each in given]
    sequences = [each for each in inputs if isinstance(each, View)]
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
    y = filters.recurrent(b, sequences[0], cell, *weights)
    steps, units = y.sample_shape
    whole = View(y, (steps, 1, units))

    def result(start: Any, inside: Any) -> Any:
        if inside is shown:
            return moves.part_of(b, whole, [-1])
        is_list = inside is UNKNOWN and getattr(start, "shape", ())[1:] == (1, units)
        return moves.part_of(b, whole, [slice(-len(start), None)]) if is_list else UNKNOWN

    return [*map(result, inputs, before)]


def _step(b: Importer, body: Graph, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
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
            values[tensor] = constant_of(b, tensor)
        return values[tensor]

    before = [variable(*each) for each in zip(inputs, body.inputs, body.outputs, strict=True)]
    values = dict(zip(body.inputs, before, strict=True))
    for op in body.operators:
        made = loops.result_of(Node(b, op), [*map(value, op.inputs)])
        values.update(zip(op.outputs, made, strict=False))
    return before, [*map(value, body.outputs)]
