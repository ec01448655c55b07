"""The scales of a recurrence in int16. Whatever the input, no gate sees a sum overflow."""

import math
from typing import Any, NamedTuple

import numpy as np

from wp_graph.graph import Operator, Tensor, refusal
from wp_graph.quantization import Quantization
from wp_graph.recurrence.cells import Cell
from wp_graph.recurrence.integers import LEAST_BITS, MOST, MOST_BITS, UNIT_BITS, Bits, limit_code

INPUT_BITS = 8  # an op with input weights takes each step of its int8 input as 2**-8
_STATE_HEADROOM = 1.25  # over the largest that calibration saw
_SUM_HEADROOM = 1.1  # for the rounding of the weights, and of a projection's scale
_FLAT = 11  # past this, TFLM's sigmoid and tanh no longer change
_LARGEST_PROJECTION = 64  # that gets room, where tanh lets a larger one saturate
_LARGEST_CELL = 127  # likewise: a few units count on and on, and would leave the rest no steps
_FACTOR_BITS = 15  # that TFLM's int16 convolution keeps of a factor


class Matrix(NamedTuple):
    """In the sums' format, a row gives its bias and its dot product times its factor."""

    weights: np.ndarray
    factors: np.ndarray
    bias: np.ndarray


def matrices_of(op: Operator) -> tuple[Matrix, Matrix | None]:
    """Of an int8 op: the recurrent one, and that of the input if the op projects it itself."""

    def matrix(weights: Tensor, bias: Tensor, bits: int) -> Matrix:
        factors = np.array(weights.scales) * 2.0 ** (op.options["Bits"].sums - bits)
        return Matrix(weights.values, factors, bias.values.astype(np.int32))

    own = matrix(op.inputs[1], op.inputs[2], op.options["Bits"].state)
    return own, matrix(op.inputs[3], op.inputs[4], UNIT_BITS) if op.inputs[3:] else None


def input_factor(op: Operator) -> int:
    """From a step of the int8 input to what the input weights read, or else to the sums' format."""
    if op.inputs[3:]:
        return 1 << UNIT_BITS - INPUT_BITS
    return round(op.source.scale * 2 ** op.options["Bits"].sums)


def most_steps(zero_point: int) -> int:
    return max(128 + zero_point, 127 - zero_point)


def limited_cell(op: Operator) -> Cell:
    """That of a calibrated float op. Without tanh it gets a limit, which makes the sums finer."""
    if (cell := op.options["Cell"]).curve == "tanh":
        return cell
    return cell._replace(limit=min(_largest_state(op), cell.limit or np.inf))


def _largest_state(op: Operator) -> float:
    if not op.output.inner_range:
        raise refusal(op.layer, "its state has no range; call wp.calibrate(model, x)")
    return max(_STATE_HEADROOM * op.output.inner_range[1], 1.0)


def chosen_bits(op: Operator, projected: np.ndarray | float) -> Bits:
    """For a calibrated float op, whose input may give each row as much as `projected`."""

    def bits_for(largest: float) -> int:
        if largest > MOST >> LEAST_BITS:
            cause = f"its state or its sums reach {largest:.3g}, which int16 cannot hold"
            raise refusal(op.layer, f"{cause}; normalize its input, or use the activation tanh")
        return min(int(math.log2(MOST / max(largest, 1))), MOST_BITS)

    _, weights, bias = op.inputs
    cell = limited_cell(op)
    largest = _LARGEST_CELL if cell.curve == "tanh" else np.inf
    held = UNIT_BITS if cell.is_bounded else bits_for(min(_largest_state(op), largest))
    state, most = (UNIT_BITS, 1.0) if cell.curve == "tanh" else (held, cell.limit)
    own = largest_sums(weights.values, most, bias.values)
    return Bits(bits_for(_SUM_HEADROOM * np.max(projected + own)), state, held)


def largest_sums(weights: np.ndarray, largest: float, bias: np.ndarray) -> np.ndarray:
    """That each row can give, even once its weights are rounded."""
    sizes = np.abs(weights)
    return (sizes + np.minimum(sizes, sizes.max(1)[:, None] / 254)).sum(1) * largest + np.abs(bias)


def room_for_projection(cell: Cell, real: np.ndarray, steps: int, bias: np.ndarray) -> np.ndarray:
    """For each row of weights, on an input of so many steps."""
    most = largest_sums(real, steps, bias)
    if cell.curve != "tanh":
        return most
    needed = np.maximum(np.abs(bias) + _FLAT, 512 * _row_scales(real))  # for a factor under 1/2
    return np.minimum(most, np.maximum(needed, _LARGEST_PROJECTION))


def _row_scales(real: np.ndarray) -> np.ndarray:
    sizes = np.abs(real)
    return np.maximum(sizes.max(axis=1) / 127, sizes.sum(axis=1) / MOST)  # for sums of 32 bits


def projected_grid(op: Operator, grid: Quantization) -> tuple[Quantization, Bits]:
    """A whole number of the sums' steps, so that widening to int16 is one multiply."""
    bits = chosen_bits(op, grid.scale * most_steps(grid.zero_point))
    return grid._replace(scale=math.ceil(grid.scale * 2**bits.sums) / 2**bits.sums), bits


def quantized_matrix(real: np.ndarray, bias: np.ndarray, given: int, sums: int) -> list[Tensor]:
    """The weights and the bias, for a vector and for sums with so many bits after the point."""
    unit = 2.0 ** (sums - given)
    scales = _held(_row_scales(real) * unit) / unit
    grids: dict[str, Any] = {"scales": tuple(scales.tolist()), "zero_points": (0,) * len(real)}
    return [
        Tensor.constant("", np.round(real / scales[:, None]), "int8", **grids),
        Tensor.constant("", np.round(bias * 2**sums), "int16"),
    ]


def _held(factors: np.ndarray) -> np.ndarray:
    """The next that TFLM holds exactly, and that are whole in the kernel's 32-bit multiply."""
    exponents = np.maximum(np.frexp(factors)[1] - _FACTOR_BITS, -32)
    return np.ldexp(np.maximum(np.ceil(np.ldexp(factors, -exponents)), 1), exponents)


def require_exact(op: Operator) -> None:
    """The kernel and the executor give TFLM's bytes only for such scales as are chosen here."""
    x, bits, cell = op.source, op.options["Bits"], op.options["Cell"]
    own, given = matrices_of(op)
    widest = input_factor(op) * most_steps(x.zero_point)

    def reach(m: Matrix, largest: int) -> np.ndarray:
        products = np.abs(m.weights.astype(float)).sum(axis=1) * largest
        is_held = (m.factors == _held(m.factors)) & (m.factors < 0.5) & (products < 2**31)
        return np.where(is_held, np.ceil(products * m.factors) + np.abs(m.bias), np.inf)

    state = MOST + 1 if cell.curve == "tanh" else limit_code(cell.limit, bits.cell)
    projected = reach(given, widest) if given else widest
    if given and cell.curve == "tanh" and np.isfinite(projected).all():
        projected = np.minimum(projected, np.abs(given.bias) + _FLAT * 2**bits.sums)
    usual = range(LEAST_BITS, MOST_BITS + 1)
    if not (
        bits.sums in usual
        and (bits.cell == UNIT_BITS if cell.is_bounded else bits.cell in usual)
        and bits.state == (UNIT_BITS if cell.curve == "tanh" else bits.cell)
        and (given or input_factor(op) == x.scale * 2**bits.sums)
        and (reach(own, state) + projected).max() <= MOST
        and cell.limit >= 0
    ):
        raise ValueError("its scales are not those of a recurrent layer")
