"""A recurrence as a file holds it: a WHILE over builtin ops, whose size no number of steps changes.

The loop carries its output, a counter, the projected sequence and the state. A stateful layer
keeps its state in variables instead, which outlast a run.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from wp_graph.fixed_point import NO_ACTIVATION
from wp_graph.graph import NO_TENSOR, RESOURCE, Graph, Operator, Shape, Tensor
from wp_graph.recurrence.cells import CURVES, GATES, Cell, CellArithmetic, next_state
from wp_graph.recurrence.integers import HALF, MOST, SIXTH, UNIT_BITS, Bits, limit_code
from wp_graph.recurrence.scales import INPUT_BITS
from wp_graph.stored_forms import ANY_SCALES, StoredForm, like, on_grid, starts_with
from wp_graph.window import window_options

_PLAIN = {"FusedActivationFunction": NO_ACTIVATION}
_ANY_SCALES = _PLAIN | ANY_SCALES


def _int16(shape: Shape, bits: int) -> Tensor:
    return on_grid(shape, "int16", 2.0**-bits)


def _number(code: int, bits: int = UNIT_BITS) -> Tensor:
    return dataclasses.replace(_int16((1,), bits), data=np.array([code], np.int16))


def _bits(x: Tensor) -> int:
    return -round(math.log2(x.scale))


class _Body(StoredForm, CellArithmetic):
    """Each method adds the ops that compute its result."""

    def __init__(self, op: Operator) -> None:
        super().__init__()
        self._op = op
        self.one = _number(MOST)
        self.units = op.output.shape[-1]

    def product(self, h: Tensor, rows: slice = slice(None)) -> Tensor:
        return self.multiplied(h, self._op.inputs[1], self._op.inputs[2], rows)

    def multiplied(
        self, x: Tensor, weights: Tensor, bias: Tensor, rows: slice = slice(None)
    ) -> Tensor:
        """By a convolution, since older TFLMs have just one scale for a dense layer."""
        kernel = Tensor.constant("", weights.values[rows, None, None], "int8")
        kernel.scales, kernel.zero_points = weights.scales[rows], weights.zero_points[rows]
        sums = _int16((1, 1, 1, kernel.shape[0]), self._op.options["Bits"].sums)
        zeros = Tensor.constant("", np.zeros(sums.size), "int64")  # whose type picks the rounding
        options = _PLAIN | window_options(False, (1, 1), (1, 1))
        offsets = dataclasses.replace(sums, data=bias.values[None, None, None, rows])
        return self.add(self.emit("CONV_2D", [x, kernel, zeros], sums, **options), offsets)

    def split(self, x: Tensor, count: int) -> Sequence[Tensor]:
        parts = [like(x, (1, 1, 1, x.size // count)) for _ in range(count)]
        self.emit("SPLIT", [[3], x], parts[0], NumSplits=count)
        self.ops[-1].more_outputs = parts[1:]
        return parts

    def add(self, a: Tensor, b: Tensor) -> Tensor:
        return self.emit("ADD", [a, b], like(a), **_ANY_SCALES)

    def times(self, a: Tensor, b: Tensor, of: Tensor) -> Tensor:
        return self.emit("MUL", [a, b], like(of, max(a.shape, b.shape, key=len)), **_PLAIN)

    def complement(self, gate: Tensor) -> Tensor:
        return self.emit("SUB", [self.one, gate], like(gate), **_ANY_SCALES)

    def limited(self, x: Tensor, limit: float) -> Tensor:
        if not limit:  # the add before it saturates, and older TFLMs have no MINIMUM of int16
            return x
        most = limit_code(limit, bits := _bits(x))
        below = self.emit("MINIMUM", [x, _number(most, bits)], like(x))
        return self.emit("MAXIMUM", [below, _number(-most, bits)], like(x))

    def apply(self, function: str, x: Tensor) -> Tensor:
        if kind := {"sigmoid": "LOGISTIC", "tanh": "TANH"}.get(function):
            return self.emit(kind, [x], _int16(x.shape, UNIT_BITS))
        if function == "hard_sigmoid":
            x = self.add(self.times(x, _number(SIXTH), self.one), _number(HALF))
        if function == "linear":
            return x
        return self.emit("MAXIMUM", [x, _number(0, _bits(x))], like(x))


def as_loop(op: Operator) -> list[Operator]:
    x, y, bits = op.source, op.output, op.options["Bits"]
    sizes = (bits.state, bits.cell) if op.options["Cell"].kind == "lstm" else (bits.state,)
    states = [_int16((1, 1, 1, y.shape[3]), each) for each in sizes]
    zeros = [dataclasses.replace(s, data=np.zeros(s.shape, np.int16)) for s in states]
    carried = [like(y), Tensor.constant("", [0]), x, *([] if op.options["Stateful"] else zeros)]
    test, given = Tensor("", (1,), "bool"), [*map(like, carried)]
    less = Operator("LESS", [given[1], Tensor.constant("", [x.shape[2]])], test)
    graphs = [Graph(given, [less], [test]), _step(op, [*map(like, carried)], states)]
    filler = dataclasses.replace(like(y, (1,)), shape=(), data=np.zeros((), np.int8))
    return [
        Operator("FILL", [Tensor.constant("", y.shape), filler], carried[0]),
        Operator("WHILE", carried, y, more_outputs=[*map(like, carried[1:])], subgraphs=graphs),
    ]


def _step(op: Operator, given: list[Tensor], states: list[Tensor]) -> Graph:
    body = _Body(op)
    outputs, counter, sequence, *before = given
    kept = states if op.options["Stateful"] else []
    handles = [body.emit("VAR_HANDLE", [], Tensor("", (), RESOURCE)) for _ in kept]
    before += [body.emit("READ_VARIABLE", [v], s) for v, s in zip(handles, states, strict=False)]
    shape = (1, 1, 1, sequence.shape[3])
    x = body.emit("GATHER", [sequence, counter], like(sequence, shape), Axis=2)
    if op.inputs[3:]:  # its weights have the input's scale in them, which leaves a power of two
        steps = dataclasses.replace(x, scales=(2.0**-INPUT_BITS,))
        x = body.emit("RESHAPE", [x, shape], steps)
        x = body.emit("QUANTIZE", [x], _int16(shape, UNIT_BITS))
        x = body.multiplied(x, op.inputs[3], op.inputs[4])
    else:
        x = body.emit("QUANTIZE", [x], _int16(shape, op.options["Bits"].sums))
    after = next_state(body, op.options["Cell"], x, before[0], before[-1])[: len(states)]
    for handle, state in zip(handles, after, strict=False):
        body.emit("ASSIGN_VARIABLE", [handle, state], NO_TENSOR)
    y = body.emit("QUANTIZE", [after[0]], like(outputs, after[0].shape))
    if (rows := outputs.shape[2]) > 1:  # the oldest row goes, and the new one joins at the end
        bounds = [0, 0, 1, 0], outputs.shape, [1] * 4
        older = body.emit("STRIDED_SLICE", [outputs, *bounds], like(y, (1, 1, rows - 1, y.size)))
        y = body.emit("CONCATENATION", [older, y], like(outputs), Axis=2)
    counter = body.emit("ADD", [counter, [1]], like(counter), **_PLAIN)
    return Graph(given, body.ops, [y, counter, sequence, *after][: len(given)])


def from_loop(kind: str, fill: Operator, loop: Operator) -> Operator | None:
    """The op that `as_loop` makes just these two from, if there is one."""
    ops = loop.subgraphs[1].operators if len(loop.subgraphs) == 2 else []
    products = [pair for pair in itertools.pairwise(ops) if pair[0].kind == "CONV_2D"]
    given = products[:1] if any(op.kind == "RESHAPE" for op in ops) else []
    if not (products := products[len(given) :]) or len(loop.inputs) < 3:
        return None
    constants = _matrix(products) + (_matrix(given) if given else [])
    (rows, units), (first, _) = constants[0].shape, products[0]
    state, limit = first.source, next((op for op in ops if op.kind == "MINIMUM"), None)
    curved = [op.source for op in ops if op.kind == "TANH"]  # an LSTM's second is its cell state
    held = limit.output if limit else curved[1] if curved[1:] else state
    bits = Bits(*(_bits(tensor) for tensor in (first.output, state, held)))
    most = float(limit.inputs[1].values[0]) / 2**bits.cell if limit else 0.0
    gru = "gru_reset_before" if products[1:] else "gru"
    cell = {1: "simple", 3: gru}.get(rows // units, "lstm")
    options = {"Bits": bits, "Sequences": loop.output.shape[2] > 1, "Stateful": not loop.inputs[3:]}
    for curve, gate in itertools.product(CURVES, GATES):
        own = options | {"Cell": Cell(cell, curve, gate, most)}
        op = Operator(kind, [loop.inputs[2], *constants], loop.output, own)
        if starts_with([fill, loop], as_loop(op)):
            return op
    return None


def _matrix(products: list[tuple[Operator, Operator]]) -> list[Tensor]:
    """The weights and the bias of some convolutions, each with the add that follows it."""
    scales = tuple(scale for conv, _ in products for scale in conv.inputs[1].scales)
    rows = np.concatenate([conv.filter_rows() for conv, _ in products])
    bias = np.concatenate([add.inputs[-1].values.ravel() for _, add in products])
    weights = Tensor.constant("", rows, "int8", scales=scales, zero_points=(0,) * len(scales))
    return [weights, Tensor.constant("", bias, "int16")]
