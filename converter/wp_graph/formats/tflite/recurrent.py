"""Recurrent layers: the fused LSTM, and the WHILE loop that a converter writes for any other."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from wp_graph.builder import float_tensor
from wp_graph.formats.importing import filters, moves
from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.transposes import Value, plain
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.tflite import constants
from wp_graph.formats.tflite.constants import constant_of
from wp_graph.formats.tflite.ops import OPS
from wp_graph.graph import Graph, Tensor
from wp_graph.recurrence.cells import Cell
from wp_graph.recurrence.equations import Equations, Found, Linear, NoCell, cell_of

FUSED_LSTM = "UNIDIRECTIONAL_SEQUENCE_LSTM"
LSTM_OPERANDS = 13  # the input, and for each gate two matrices and a bias; then come its two states
_CURVES = {1: "relu", 4: "tanh"}  # by the option FusedActivationFunction
_UNKNOWN = object()  # a counter, or the list of outputs


class _Sequence(NamedTuple):
    """The whole input, inside the loop."""

    frame: Tensor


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
    y, *_ = filters.recurrent(
        b, x, cell, np.vstack(parts[:4]), np.hstack(parts[8:]), np.vstack(parts[4:8])
    )
    return View(y, (*x.shape[:2], y.shape[-1]))


@OPS.of("WHILE", any_inputs=True)
def loop(n: Node, *given: Any) -> list[Any]:
    """Only the layer's output and its last state have values."""
    b, op = n.b, n.op
    inputs = [plain(b, each) for each in given]
    sequences = [each for each in inputs if isinstance(each, View) and len(each.shape) > 2]
    try:
        if len(sequences) != 1 or not op.subgraphs:
            raise NoCell
        found, before = _cell_in(b, op.subgraphs[1], inputs)
    except NoCell:
        raise b.refuse(
            "its loop is no LSTM, GRU or simple RNN that starts from zeros or from an input, and "
            "has no mask"
        ) from None
    states = sorted(before, key=lambda place: before[place] is not found.shown)
    starts = [inputs[place] for place in states]
    y, *ends = filters.recurrent(b, sequences[0], found.cell, *found.weights, starts=starts)
    steps, units = y.sample_shape
    whole = View(y, (steps, 1, units))

    def result(place: int, start: Any) -> Any:
        if place in before:
            return ends[states.index(place)]
        is_list = start is not sequences[0] and getattr(start, "shape", ())[1:] == (1, units)
        return moves.part_of(b, whole, [slice(-len(start), None)]) if is_list else _UNKNOWN

    return [*itertools.starmap(result, enumerate(inputs))]


def _cell_in(b: Importer, body: Graph, inputs: list[Any]) -> tuple[Found, dict[int, Linear]]:
    """And its old states, by their places among the loop's variables."""
    step, values, states = Importer(), dict[Tensor, Any](), dict[int, Tensor]()
    step.place = b.place
    for place, (start, old, new) in enumerate(zip(inputs, body.inputs, body.outputs, strict=True)):
        if (is_given := isinstance(start, View) and len(start.shape) > 2) or old is new:
            values[old] = _Sequence(float_tensor("", old.shape[-1:])) if is_given else start
        elif len(getattr(start, "shape", ())) == 2 and (old.is_float or old.is_quantized):
            states[place] = float_tensor("", (start.size,))
            values[old] = View(states[place], start.shape)
        else:
            values[old] = _UNKNOWN
    for op in body.operators:
        given = [values[x] if x in values else constant_of(b, x) for x in op.inputs]
        values.update(zip(op.outputs, _in_a_step(Node(step, op), given), strict=False))
        b.is_approximate |= any(tensor.is_quantized for tensor in op.inputs)
    before = {x: Linear.of("state", x.size) for x in states.values()}
    after = [plain(step, values[body.outputs[place]]) for place in states]
    if not all(isinstance(each, View) for each in after):
        raise NoCell
    equations = Equations(step.operators, [*before], before.get)
    pairs = zip(before.values(), after, strict=True)
    found = cell_of({old: equations.of(new.tensor) for old, new in pairs})
    return found, {place: before[x] for place, x in states.items()}


def _in_a_step(n: Node, given: list[Any]) -> list[Any]:
    x = given[0] if given else _UNKNOWN
    if n.kind == "SHAPE" and isinstance(x, Value | np.ndarray):
        return [np.array(x.shape, np.int32)]
    if given and all(isinstance(each, np.ndarray) for each in given):
        return constants.fold(n, *given)
    if isinstance(x, _Sequence) and n.kind in ("GATHER", "SLICE", "STRIDED_SLICE"):
        return [View(x.frame, (1,) * (len(n.shape) - 1) + x.frame.sample_shape)]
    if isinstance(x, _Sequence) or n.kind in ("CAST", "QUANTIZE", "DEQUANTIZE"):
        return [x]
    if n.kind in OPS and all(isinstance(each, Value | np.ndarray) for each in given):
        return OPS.apply(n, given)
    return [_UNKNOWN] * len(n.op.outputs)
