"""Makes the report of a file, and of the plan that its code is written from."""

from dataclasses import replace

import numpy as np

from wp_convert.report import Report
from wp_convert.report.numbers import (
    LayerReport,
    RamChoice,
    edge_reports,
    input_report,
    oldest_tflm,
    stream_report,
)
from wp_convert.schedule.plan import Plan, shares_lut
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph, Operator, Remembered, Tensor
from wp_graph.meanings import score_ceiling, task_of
from wp_graph.weights import int8_constants
from wp_graph.window import Window, window_options
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.options import encode
from wp_graph.wp_conv.pool import NO_POOL

_WITH_WEIGHTS = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "TRANSPOSE_CONV")


def report_of(plan: Plan, twin: Graph, file_bytes: int, twin_bytes: int) -> Report:
    graph, convs = plan.graph, list(plan.convs.values())
    pool = convs[0].pool if convs else NO_POOL
    lut_bytes = sum(len(conv.pool.lut) for conv in convs[: 1 if shares_lut(plan.convs) else None])
    layers, conv_before, conv_after = [], 0, lut_bytes
    for op, source in zip(graph.operators, twin.operators, strict=True):
        conv = plan.convs.get(op)
        is_weighted = bool(conv or source.unpooled_reason)
        if is_weighted and op.kind not in ("FULLY_CONNECTED", "RECURRENT"):
            conv_before += source.inputs[1].size
            conv_after += conv.index_bytes if conv else source.inputs[1].size
        constants = [t.data for t in source.inputs if t.data is not None] if is_weighted else []
        if op.kind != "RESHAPE":
            before = sum(array.nbytes for array in constants)
            layers.append(_layer(plan, op, source.unpooled_reason, before, source.removed_filters))
    uses = [np.bincount(conv.indices.ravel(), minlength=pool.size) for conv in convs]
    report = Report(
        layers=layers,
        pool_size=pool.size,
        group_size=pool.group_size,
        lut_bits=pool.lut_bits,
        lut_bytes=lut_bytes,
        file_bytes=file_bytes,
        twin_bytes=twin_bytes,
        conv_compression=conv_before / conv_after if conv_after else 1.0,
        tflm_arena_bytes=plan.tflm_arena_bytes(),
        pool=pool.vectors.tolist(),
        pool_use=np.sum(uses, axis=0).tolist() if uses else [],
        meanings=list(task_of(graph).meanings),
        edges=edge_reports(graph),
        findings=[finding.text for finding in twin.findings],
        class_names=list(graph.input_record.class_names),
        input_record=graph.input_record,
        sample_rate=graph.sample_rate,
        score_ceiling=score_ceiling(graph),
        oldest_tflm=oldest_tflm(graph),
    )
    return _with_totals(report, plan)


def file_report(plan: Plan, model: bytes) -> Report:
    """Of a .tflite that is converted already, whose twin is not at hand."""
    operators = [_as_in_twin(op, plan.convs.get(op)) for op in plan.graph.operators]
    twin = replace(plan.graph, operators=operators, remembered=Remembered())
    return report_of(plan, twin, len(model), len(write_model(twin) if plan.convs else model))


def replanned(report: Report, plan: Plan) -> Report:
    """For another plan of the same file. It keeps what the file does not record."""
    ops = [op for op in plan.graph.operators if op.kind != "RESHAPE"]
    layers = [
        _layer(plan, op, old.unpooled_reason, old.bytes_before, old.removed_filters)
        for op, old in zip(ops, report.layers, strict=True)
    ]
    slowdown = report.size_slowdown if plan.total_cycles == report.cycles else None
    return _with_totals(replace(report, layers=layers, size_slowdown=slowdown), plan)


def _layer(
    plan: Plan, op: Operator, unpooled_reason: str, before: int, removed: int
) -> LayerReport:
    conv, step = plan.convs.get(op), plan.own_steps.get(op)
    cycles = plan.cycles(step) if step and plan.options.board else None
    return LayerReport(
        name=op.name,
        op=op.kind.lower(),
        pooled=conv is not None,
        unpooled_reason=unpooled_reason,
        kernel=conv.schedule.kernel if conv else "int8" if step else "fused",
        activation_bits=conv.activation_bits if conv else 8,
        bytes_before=before,
        bytes_after=len(encode(conv, not shares_lut([op]))) if conv else before,
        scratch_bytes=step.scratch_bytes if step else 0,
        ram_bytes=step.live_bytes if step else 0,
        cycles=cycles,
        milliseconds=cycles and 1000 * cycles / plan.target.board.hertz,
        terms=conv.terms if conv else None,
        channels=op.output.shape[-1] if before else None,
        removed_filters=removed,
        band_rows=(step and step.band_rows) or None,
    )


def _with_totals(report: Report, plan: Plan) -> Report:
    options = plan.options
    if not options.board:
        return replace(report, least_ram_bytes=plan.least_ram_bytes)
    board = plan.target.board
    return replace(
        report,
        board=plan.target.name,
        target=plan.target,
        flash_bytes=plan.flash_bytes,
        weight_bytes=plan.weight_bytes,
        code_bytes=plan.flash_bytes - plan.weight_bytes,
        board_flash_bytes=options.flash if board.is_bare else board.free_flash_bytes,
        ram_bytes=plan.ram_bytes,
        least_ram_bytes=plan.least_ram_bytes,
        board_ram_bytes=options.ram if board.is_bare else board.free_ram_bytes,
        cycles=plan.total_cycles,
        milliseconds=1000 * plan.total_cycles / board.hertz,
        stream=stream_report(plan, options.frame_rate),
        input=input_report(plan),
        ram_choices=[
            RamChoice(ram, cycles, 1000 * cycles / board.hertz, ram == plan.ram_bytes)
            for ram, cycles in plan.ram_curve()
        ],
    )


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
    return replace(op, inputs=inputs, unpooled_reason="int8 in the file")


def _blank_inputs(op: Operator, weights: tuple[int, ...]) -> list[Tensor]:
    ones = np.ones(op.output.shape[-1])
    return [op.source, *int8_constants(op.source, np.zeros(weights, np.int8), ones, 0 * ones)]
