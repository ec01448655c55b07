"""Ops that work value by value, and those that normalize each pixel."""

import math
from collections.abc import Iterator, Sequence

from wp_convert.lower.calls import SCRATCH, WINDOW, At, Step, Struct, single_call, unsupported
from wp_convert.lower.lowering import by_broadcast, by_pixel, lowers
from wp_convert.targets import Board
from wp_graph.fixed_point import OutputRange, split_multiplier
from wp_graph.graph import Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation, activation_table
from wp_graph.operators.arithmetic import plane_of, prelu_multipliers
from wp_graph.operators.normalizing import deepest_logit, logit_multiplier, softmax_table
from wp_graph.short_factors import add_multipliers

_ACTIVATIONS = [name for name, kind in KINDS.items() if isinstance(kind, Activation)]
_FEW_SCORES = 64  # for which a compact library spares the softmax's table


@lowers(*_ACTIVATIONS, rows=by_pixel, in_place=True)
def activation(op: Operator, board: Board) -> Iterator[Step]:
    x = op.source
    yield single_call(op, "map", activation_table(op), x.size, At(x), At(op.output), mapped=x.size)


@lowers("ADD", "SUB", rows=by_broadcast, in_place=True)
def add(op: Operator, board: Board) -> Iterator[Step]:
    (a, b), out = op.inputs, op.output
    if plane := plane_of(op):
        arguments = (Struct("LinearAdd", plane), out.size, At(a), At(b), At(out))
        yield single_call(op, "add_linear", *arguments, linear_addend=out.size)
        return
    signs = (1, -1 if op.kind == "SUB" else 1)
    if b.scale > a.scale:
        a, b, signs = b, a, signs[::-1]
    factors = add_multipliers((a.scale, b.scale, out.scale), op.kind == "SUB")[1:]
    step = _binary(op, "Add", a, b, (*signs, *map(split_multiplier, factors)), SCRATCH)
    step.events.update(add_table=1, added=out.size)
    step.scratch_bytes = 1024
    yield step


@lowers("MUL", rows=by_broadcast, in_place=True)
def multiply(op: Operator, board: Board) -> Iterator[Step]:
    a, b = op.inputs
    step = _binary(op, "Multiply", a, b, [split_multiplier(a.scale * b.scale / op.output.scale)])
    step.events.update(product=op.output.size)
    yield step


@lowers("MAGNITUDE", rows=by_broadcast, in_place=True)
def magnitude(op: Operator, board: Board) -> Iterator[Step]:
    (a, b), y = op.inputs, op.output
    yield single_call(op, "magnitude", a.zero_point, y.size, At(a), At(b), At(y), root=y.size)


@lowers("PRELU", rows=by_broadcast, in_place=True)
def prelu(op: Operator, board: Board) -> Iterator[Step]:
    x, slopes = op.inputs
    step = _binary(op, "Prelu", x, slopes, prelu_multipliers(op))
    step.events.update(sloped=op.output.size)
    yield step


def _binary(
    op: Operator, struct: str, a: Tensor, b: Tensor, factors: Sequence[object], *more: object
) -> Step:
    """The kernel has the name of its struct."""
    axes = _broadcast(op, a, b)
    parameters = Struct(struct, (axes, a.zero_point, b.zero_point, *factors, OutputRange.of(op)))
    arguments = parameters, At(a), At(b), At(op.output), *more
    return single_call(op, struct.lower(), *arguments, binary_run=op.output.size // axes[0][2])


def _broadcast(op: Operator, a: Tensor, b: Tensor) -> tuple[list[int], ...]:
    """Sizes and strides over three axes, with neighbours that broadcast alike made one."""
    rank = len(op.output.shape)
    shapes = [(1,) * (rank - len(tensor.shape)) + tensor.shape for tensor in (a, b)]
    sizes: list[int] = []
    spans: list[tuple[bool, ...]] = []
    for size, *own in zip(op.output.shape, *shapes, strict=True):
        span = tuple(length > 1 for length in own)
        if spans and spans[-1] == span:
            sizes[-1] *= size
        elif size > 1:
            sizes.append(size)
            spans.append(span)
    if len(sizes) > 3:
        raise unsupported(op, "broadcast over four axes")
    spans = [(False, False)] * (3 - len(sizes)) + spans
    sizes = [1] * (3 - len(sizes)) + sizes
    lengths = [
        [size if span[i] else 1 for size, span in zip(sizes, spans, strict=True)] for i in (0, 1)
    ]
    return sizes, *([math.prod(own[k + 1 :]) * (own[k] > 1) for k in range(3)] for own in lengths)


@lowers("SOFTMAX", rows=by_pixel, in_place=True)
def softmax(op: Operator, board: Board) -> Iterator[Step]:
    if board.core.is_compact and op.output.size <= _FEW_SCORES and WINDOW not in op.options:
        scales = logit_multiplier(op), deepest_logit(op)
        yield _over_channels(op, "computed_softmax", scales, "softmax_row", "exp")
    else:
        yield _over_channels(op, "softmax", [softmax_table(op)], "softmax_row", "softmax_value")


@lowers("LOG_SOFTMAX", rows=by_pixel, in_place=True)
def log_softmax(op: Operator, board: Board) -> Iterator[Step]:
    constants = softmax_table(op), logit_multiplier(op)
    yield _over_channels(op, "log_softmax", constants, "log_row", "log_value")


@lowers("L2_NORMALIZATION", rows=by_pixel, in_place=True)
def unit_length(op: Operator, board: Board) -> Iterator[Step]:
    yield _over_channels(op, "unit_length", [op.source.zero_point], "unit_row", "unit_value")


def _over_channels(
    op: Operator, function: str, constants: Sequence[object], pixel_loop: str, value_loop: str
) -> Step:
    x, depth = op.source, op.output.shape[-1]
    events = {pixel_loop: x.size // depth, value_loop: x.size}
    arguments = *constants, x.size // depth, depth, At(x), At(op.output)
    return single_call(op, function, *arguments, **events)
