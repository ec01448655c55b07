"""Recurrent layers, with their weights laid out for wp::Recurrent."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from wp_convert.lower.calls import SCRATCH, At, InState, Step, Struct, single_call
from wp_convert.lower.kernel_model import LoopCounts
from wp_convert.lower.lowering import lowers
from wp_convert.schedule.buffers import aligned
from wp_convert.targets import Board
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import Operator
from wp_graph.operators.recurrent import output_multiplier
from wp_graph.recurrence.integers import HALF, limit_code, sigmoid_table
from wp_graph.recurrence.scales import Matrix, input_factor, matrices_of

_FUNCTIONS = {"simple": "simple_rnn", "lstm": "lstm", "gru": "gru", "gru_reset_before": "gru"}


@lowers("RECURRENT")
def recurrence(op: Operator, board: Board) -> Iterator[Step]:
    x, cell, bits, (own, given) = op.source, op.options["Cell"], op.options["Bits"], matrices_of(op)
    steps, units, function = x.shape[-2], op.output.shape[-1], _FUNCTIONS[cell.kind]
    width, gates, features = aligned(units, 4), cell.blocks - 1, x.shape[-1] if given else 0
    is_hard, states = cell.gate == "hard_sigmoid", width * (1 + (cell.kind == "lstm"))
    has_table = cell.curve == "tanh" or (gates and not is_hard)
    limit = limit_code(0 if cell.is_bounded else cell.limit, bits.cell)
    fields = (
        *(_rows(own, units), _rows(given, units) if given else "nullptr", _biases(op)),
        *(_sigmoid_lines() if has_table else "nullptr", steps, units, features),
        *(_constant(cell.kind), _constant(cell.curve), int(is_hard), int(op.options["Sequences"])),
        *(*bits, x.zero_point, input_factor(op), limit, output_multiplier(op), OutputRange.of(op)),
    )
    events = _input_events(op, bool(given)) + _product_events(op, width)
    events += {
        f"{function}_step": steps,
        f"{function}_unit": steps * width,
        "hard_gate" if is_hard else "gate": steps * gates * width,
        "tanh_state" if cell.curve == "tanh" else "plain_state": steps * states,
        "shown_state": op.output.size,
    }
    is_kept = op.options["Stateful"]
    values = width * (cell.blocks + (function == "gru")) + aligned(features, 4)
    pointers = At(x), At(op.output), SCRATCH, InState() if is_kept else "nullptr"
    step = single_call(op, function, Struct("Recurrent", fields), *pointers, **events)
    step.state_bytes = 2 * states if is_kept else 0
    step.scratch_bytes = 2 * (values + states) - step.state_bytes
    yield step


def projection_events(op: Operator) -> tuple[LoopCounts, LoopCounts]:
    """Of taking the input: with the op's own projection, and from a layer before it."""
    return _input_events(op, True), _input_events(op, False)


def _input_events(op: Operator, projects: bool) -> LoopCounts:
    steps, rows = op.source.shape[-2], op.inputs[1].shape[0]
    if not projects:
        return Counter(projected_value=steps * rows, projected_step=steps)
    features = op.source.shape[-1]
    return Counter(widened=steps * features) + _product_events(op, aligned(features, 4))


def _product_events(op: Operator, width: int) -> LoopCounts:
    rows = op.source.shape[-2] * op.options["Cell"].blocks * aligned(op.output.shape[-1], 4)
    kind = "recurrent_weight" if width % 16 else "unrolled_recurrent_weight"
    return Counter({"recurrent_row": rows, kind: rows * width})


def _constant(name: str) -> str:
    return f"wp::Recurrent::k{name.title().replace('_', '')}"


def _in_blocks(values: np.ndarray, units: int) -> np.ndarray:
    """[block, unit, column], with the units padded to fours."""
    blocks = values.reshape(len(values) // units, units, -1)
    return np.pad(blocks, ((0, 0), (0, -units % 4), (0, 0)))


def _rows(matrix: Matrix, units: int) -> np.ndarray:
    """As wp::Recurrent has them."""
    weights = np.pad(matrix.weights, ((0, 0), (0, -matrix.weights.shape[1] % 4)))
    factors = _in_blocks(matrix.factors * 2**32, units).reshape(-1, 4)
    words = _in_blocks(weights, units).reshape(len(factors), 4, -1, 4)[..., [0, 2, 1, 3]]
    words = np.ascontiguousarray(words.swapaxes(1, 2)).reshape(len(factors), -1).view("<i4")
    return np.hstack([words, factors]).astype(np.int32)


def _biases(op: Operator) -> np.ndarray:
    """Those of both matrices are one, but for that which a GRU's reset gate scales."""
    (own, given), units = matrices_of(op), op.output.shape[-1]
    bias, apart = own.bias + (given.bias if given else 0), own.bias[:0]
    if op.options["Cell"].kind == "gru":
        bias[-units:] -= (apart := own.bias[-units:])
    return _in_blocks(np.append(bias, apart), units).astype(np.int16)


def _sigmoid_lines() -> np.ndarray:
    values = sigmoid_table().astype(np.uint32)
    return values - 2 * HALF | np.diff(values, append=values[-1]) << 16
