"""Operators that go through a sequence: the recurrence of an LSTM, a GRU or a simple RNN."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from wp_graph.fixed_point import OutputRange, apply_multiplier, split_multiplier
from wp_graph.graph import Operator, Range, Shape, Tensor
from wp_graph.operators.definition import Function, Int8Builder, OpDefinition, defines
from wp_graph.operators.moves import Move
from wp_graph.quantization import Quantization, grid_of
from wp_graph.recurrence import scales
from wp_graph.recurrence.cells import CellArithmetic, next_state
from wp_graph.recurrence.integers import UNIT_BITS, Fixed, Integers
from wp_graph.recurrence.loop import as_loop, from_loop

_MOST_ROW = 65_535  # units or features, as the kernel counts them
State = tuple[Any, Any]


@defines("RECURRENT")
class Recurrent(OpDefinition):
    """Its inputs are the projected sequence, the recurrent matrix as [row, unit], and its bias.

    The projection, which has the input weights of all gates, is a dense layer before it. Unless
    that is pooled, the int8 op takes it in, as two more inputs. It is then neither stored nor
    rounded to int8, and the option Projection has its layer's name.

    The other options are the Cell, Sequences (it gives every step's state, and not just the last),
    Stateful (each sample goes on from the one before), and in int8 the Bits.

    Until `recurrence/closing.py` has run, further inputs may hold the state that it starts from.
    With the option ShowsCell, it then gives an LSTM's cell state.
    """

    layout = "image"
    least_chunk = 256  # each step is dozens of calls of NumPy, whatever the samples

    def operands(self, op: Operator) -> list[Tensor]:
        return op.sources

    def shape(self, op: Operator) -> Shape:
        (x, weights, bias, *own), (*outer, steps, width) = op.inputs, op.source.shape
        own = [] if x.is_float else own
        rows, units = weights.shape
        given = [tensor.shape for tensor in own] or [(width, width), (width,)]
        is_whole = bias.size == op.options["Cell"].blocks * units == rows
        if math.prod(outer) > 1 or not is_whole or given != [(rows, width), (rows,)]:
            raise ValueError("its weights do not suit its input")
        if max(units, width * bool(own)) > _MOST_ROW:
            raise ValueError(f"it has more than {_MOST_ROW:,} units or features")
        if not x.is_float:
            scales.require_exact(op)
        if op.options["Sequences"]:
            return (*outer, steps, units)
        return (1, units) if x.is_float else (1, 1, 1, units)

    def in_float(self, op: Operator) -> Function:
        states, part = _float_states(op), int("ShowsCell" in op.options)
        return lambda *x: np.stack(_shown(op, len(x[0]), [each[part] for each in states(*x)]), 1)

    def in_integers(self, op: Operator) -> Function:
        (own, projection), bits = scales.matrices_of(op), op.options["Bits"]
        numbers, factor = Integers(*own, bits.sums), scales.input_factor(op)
        limits, multiplier = OutputRange.of(op), output_multiplier(op)
        projector = Integers(*projection, bits.sums) if projection else None

        def given(codes: np.ndarray) -> Fixed:
            x = Fixed((codes.astype(np.int32) - op.source.zero_point) * factor, bits.sums)
            return projector.product(x) if projector else x

        def start(count: int) -> State:
            zeros = np.zeros((count, op.output.shape[-1]), np.int32)
            return Fixed(zeros, bits.state), Fixed(zeros, bits.cell)

        def function(x: np.ndarray) -> np.ndarray:
            shown = np.stack(_shown(op, len(x), [h.values for h, _ in states(x)]), 1)
            return limits.place(apply_multiplier(shown, *multiplier))

        states = _stepper(op, numbers, start, given)
        return function

    def inner_range(self, op: Operator, operands: list[np.ndarray]) -> Range | None:
        if (cell := op.options["Cell"]).is_bounded:
            return None
        sizes = [np.abs(state[cell.kind == "lstm"]).max() for state in _float_states(op)(*operands)]
        return -float(np.max(sizes)), float(np.max(sizes))

    def input_grid(self, op: Operator, grid: Quantization) -> Quantization:
        return scales.projected_grid(op, grid)[0]

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        options, given = dict(op.options), []
        options["Cell"] = scales.limited_cell(op)
        if dense := quantizer.taken_in(op):
            x, options["Projection"] = quantizer.operand(dense.source), dense.layer
            real = dense.filter_rows() * dense.filter_scales()[:, None] * x.scale
            steps = scales.most_steps(x.zero_point)
            most = scales.room_for_projection(options["Cell"], real, steps, dense.bias())
            bits = scales.chosen_bits(op, most)
            real *= 2**scales.INPUT_BITS
            given = scales.quantized_matrix(real, dense.bias(), UNIT_BITS, bits.sums)
        else:
            x = quantizer.operand(op.source)
            grid, bits = scales.projected_grid(op, grid_of(op.source))
            if (x.scale, x.zero_point) != grid:  # its maker could not take that grid
                x = quantizer.emit("QUANTIZE", [x], grid)
        weights, bias = (tensor.values for tensor in op.inputs[1:])
        own = scales.quantized_matrix(weights, bias, bits.state, bits.sums)
        y = quantizer.emit(self.name, [x, *own, *given], **options, Bits=bits)
        quantizer.twin.operators[-1].unpooled_reason = "recurrent"
        return y

    def takes_in(self, maker: Operator) -> bool:
        is_plain = not maker.pooling and not maker.output_limits
        return maker.kind == "FULLY_CONNECTED" and is_plain

    def stored(self, op: Operator) -> list[Operator]:
        return as_loop(op)

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        is_loop = [op.kind for op in ops[:2]] == ["FILL", "WHILE"]
        return from_loop(self.name, *ops[:2]) if is_loop else None


@defines("REVERSE")
class Reverse(Move):
    """Turns a sequence round. A file has a slice that steps backwards, which any TFLM runs."""

    def in_float(self, op: Operator) -> Function:
        return lambda x: x[..., ::-1, :]

    def stored(self, op: Operator) -> list[Operator]:
        bounds = [Tensor.constant("", each) for each in _backwards(op.source.shape)]
        return [Operator("STRIDED_SLICE", [op.source, *bounds], op.output)]

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        op = ops[0]
        if op.kind != "STRIDED_SLICE" or any(op.options.values()) or len(op.source.shape) != 4:
            return None
        bounds = [tensor.values.tolist() for tensor in op.inputs[1:]]
        is_reversal = bounds == _backwards(op.source.shape) and op.source.shape[:2] == (1, 1)
        return Operator(self.name, op.inputs[:1], op.output) if is_reversal else None


def _backwards(shape: Shape) -> list[list[int]]:
    return [[0, 0, shape[2] - 1, 0], [*shape[:2], -shape[2] - 1, shape[3]], [1, 1, -1, 1]]


def output_multiplier(op: Operator) -> tuple[np.ndarray, np.ndarray]:
    return split_multiplier(2.0 ** -op.options["Bits"].state / op.output.scale)


def _stepper(
    op: Operator, numbers: CellArithmetic, start: Callable[[int], State], given: Callable[..., Any]
) -> Callable[..., Iterator[State]]:
    """Gives the state after each step. If the op is stateful, all samples are one sequence."""
    kept, (steps, width) = start(1), op.source.shape[-2:]

    def states(x: np.ndarray, *starts: np.ndarray) -> Iterator[State]:
        nonlocal kept
        x = x.reshape((1, -1, width) if op.options["Stateful"] else (-1, steps, width))
        kept = kept if op.options["Stateful"] else start(len(x))
        if starts:
            kept = starts[0][:, 0], starts[-1][:, 0]
        for step in np.ascontiguousarray(x.swapaxes(0, 1)):
            yield (kept := next_state(numbers, op.options["Cell"], given(step), *kept))

    return states


def _float_states(op: Operator) -> Callable[..., Iterator[State]]:
    weights, bias = (tensor.values.astype(np.float32) for tensor in op.inputs[1:3])

    def start(count: int) -> State:
        return (zeros := np.zeros((count, weights.shape[1]), np.float32)), zeros

    return _stepper(op, CellArithmetic(np.ascontiguousarray(weights.T), bias), start, lambda x: x)


def _shown(op: Operator, count: int, states: list[np.ndarray]) -> list[np.ndarray]:
    """Those of `states` that are the op's output, each with a row for every sample."""
    steps = op.source.shape[-2]
    if op.options["Stateful"]:
        states = list(np.reshape(states, (count, steps, -1)).swapaxes(0, 1))
    return states if op.options["Sequences"] else states[-1:]
