"""What each layer would take in time, file and flash: as int8, and at each number of terms."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wp_convert.conversion import file_of, plan_twin
from wp_convert.lower.calls import SPLICE
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.loops import code_bytes
from wp_convert.lower.ops.recurrent import projection_events
from wp_convert.lower.steps import SUPPORTED, step_of
from wp_convert.options import Options
from wp_convert.schedule.hops import stream_of
from wp_convert.schedule.ram_scheduler import AMPLE
from wp_convert.targets import F207, LIBRARY_DEFAULT, BoardName, find_target
from wp_graph.graph import Graph, Operator
from wp_graph.passes.quantizing import unpruned_twin
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs, with_convs
from wp_graph.wp_conv.options import encode

INT8 = 0  # in place of a number of terms
_CMSIS_NN_CYCLES = 5.5  # a multiply-add; TFLM's int8 layers are taken to run on CMSIS-NN
_BYTES_A_FILTER = 9  # bias, mantissa and exponent
_USUAL_POOLED_CODE = (
    "conv_tiled_direct",
    "view_layer",
    "tiled_by_cubes",
    "cube_words",
    "wp_gather_narrow4",
    "unpack_indices6",
)


class Price(NamedTuple):
    cycles: int
    file_bytes: int
    flash_bytes: int


def layer_prices(
    plain: Graph, pooled: Graph, codes: Mapping[int, tuple[int, ...]], options: Options
) -> tuple[dict[str, dict[int, Price]], int]:
    """By layer, as INT8, and by terms too if `pooled` has it at one term. `plain` pools none.

    `codes` has the coefficients for each number of terms. The LUT is not counted, and dead filters
    are. Also returns the cycles of moving a stream's state. Its cycles are those of one answer.
    """
    sums: dict[str, dict[int, Any]] = defaultdict(lambda: defaultdict(lambda: np.zeros(3, int)))
    twin = unpruned_twin(pooled)
    hop = twin.hop = options.hop or twin.hop
    # With no board the plan is for TFLM, which would run a stream's whole windows.
    board = options.board or (LIBRARY_DEFAULT.name if twin.is_stream else None)
    chip, uses_tflm = find_target(board or F207.name)
    # The search compares the best times. What is then given up to save RAM is alike for all.
    ram, one_term = options.ram or (AMPLE if board else None), decode_convs(twin)
    priced = Options(board, kernel=options.kernel, optimize=options.optimize, lut="shared", ram=ram)
    for terms, coefficients in codes.items():
        convs = {op: _with_terms(conv, coefficients) for op, conv in one_term.items()}
        plan = plan_twin(twin, priced, convs)
        for op, source in zip(plan.graph.operators, twin.operators, strict=True):
            if conv := plan.convs.get(op):
                step = plan.own_steps[op]
                cycles = (plan.cycles(step) or 0) - cycles_of(step.events, chip)
                [alone] = with_convs(Graph([], [op], []), {op: conv}, True).operators
                size = _file_bytes(dataclasses.replace(alone, inputs=alone.inputs[:1]))
                flash = size if uses_tflm else len(encode(conv, False))
                sums[source.layer][terms] += (cycles, size, flash)
    twin = unpruned_twin(plain)
    twin.hop = hop
    for op in twin.operators:  # the weights of dead channels may be too large for the fast kernels
        if op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D"):
            for constant in op.inputs[1:]:
                constant.data = np.ones_like(constant.values)
    stream = None if uses_tflm else stream_of(twin, {})
    moves = [op for op in stream.graph.operators if op.kind == SPLICE] if stream else []
    rest: dict[str, Any] = defaultdict(lambda: np.zeros(3, int))  # that no terms change
    for op in twin.operators:
        own = stream.ops.get(op) if stream else op
        cycles = cycles_of(step_of(own, chip).events, chip) if own and op.kind in SUPPORTED else 0
        if (name := op.options.get("Projection")) in sums:  # a recurrence has taken that layer in
            spent, spared = (cycles_of(events, chip) for events in projection_events(op))
            size = op.inputs[3].size + _BYTES_A_FILTER * op.inputs[3].shape[0]
            sums[name][INT8] += (spent - spared, size, size)
            cycles -= spent - spared
        if not op.unpooled_reason:
            rest[op.layer] += (cycles, 0, 0)
            continue
        weights, size = op.inputs[1], _file_bytes(op)
        filters = weights.shape[weights.channel_axis]
        if uses_tflm:
            cycles = round(_CMSIS_NN_CYCLES * op.output.size * weights.size / filters)
        flash = size if uses_tflm else weights.size + _BYTES_A_FILTER * filters
        sums[op.layer][INT8] += (cycles, size, flash)
    prices = {
        name: {
            terms: Price(*(price + rest[name]).tolist())
            for terms, price in sums.get(name, {INT8: 0}).items()
        }
        for name in [*sums, *rest]
    }
    return prices, sum(cycles_of(step_of(op, chip).events, chip) for op in moves)


def pooled_code_bytes(board: BoardName | None) -> int:
    """About what the first pooled layer adds to a compact program."""
    if not board:
        return 0
    chip, uses_tflm = find_target(board)
    return 0 if uses_tflm else code_bytes(_USUAL_POOLED_CODE, chip.compact.core)


def _with_terms(conv: PooledConv, coefficients: tuple[int, ...]) -> PooledConv:
    indices = np.repeat(conv.indices.astype(np.uint8), len(coefficients), axis=0)
    return dataclasses.replace(conv, indices=indices, coefficients=coefficients)


def _file_bytes(op: Operator) -> int:
    return len(file_of(Graph(op.inputs[:1], [op], [op.output])))
