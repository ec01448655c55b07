"""The report of a .tflite that is converted already."""

import dataclasses

import numpy as np

from wp_convert.conversion import report_of
from wp_convert.report import Report
from wp_convert.schedule.layout import SAME_KERNEL
from wp_convert.schedule.plan import make_plan
from wp_convert.targets import find_target
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.graph import Operator, Tensor
from wp_graph.weights import int8_constants
from wp_graph.window import Window, window_options
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs

_WITH_WEIGHTS = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV")


def file_report(
    model: bytes,
    board: str,
    as_library: bool,
    ram: int | None,
    flash: int | None,
    hop: int | None = None,
    frame_rate: float | None = None,
) -> Report:
    """Planned as the library is, or else as the project."""
    graph, target = read_model(model), find_target(board)
    convs, graph.ram_limit = decode_convs(graph), ram or graph.ram_limit
    graph.hop = (hop or graph.hop) if as_library else None
    kernel = SAME_KERNEL if as_library or target.board.arduino else None
    plan = make_plan(graph, convs, target, kernel, flash=flash)
    operators = [_as_in_twin(op, convs.get(op)) for op in graph.operators]
    twin = dataclasses.replace(graph, operators=operators, ram_limit=None)
    shared_lut = any(len(op.inputs) > 1 for op in convs)
    twin_bytes = len(write_model(twin) if convs else model)
    sizes = len(model), twin_bytes
    return report_of(twin, graph, plan, shared_lut, *sizes, board, flash, frame_rate)


def _as_in_twin(op: Operator, conv: PooledConv | None) -> Operator:
    """An op of the size that it has in the twin. Only sizes are read, so the values are blank."""
    if conv:
        w = conv.window
        steps = (w.stride_y, w.stride_x), (w.dilation_y, w.dilation_x)
        valid = Window.over(op.source.shape[1:], w.filters, (w.height, w.width), *steps, same=False)
        inputs = _blank_inputs(op, (w.filters, w.height, w.width, w.channels))
        return Operator("CONV_2D", inputs, op.output, window_options(w != valid, *steps))
    if op.kind not in _WITH_WEIGHTS:
        return op
    is_stripped = op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D")  # of its bias's scales
    inputs = _blank_inputs(op, op.inputs[1].shape) if is_stripped else op.inputs
    return dataclasses.replace(op, inputs=inputs, unpooled_reason="int8 in the file")


def _blank_inputs(op: Operator, weights: tuple[int, ...]) -> list[Tensor]:
    ones = np.ones(op.output.shape[-1])
    return [op.source, *int8_constants(op.source, np.zeros(weights, np.int8), ones, 0 * ones)]
