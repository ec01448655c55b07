"""A pooled model -> its .tflite, its twin and the report."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.errors import warn
from wp_common.files import PathLike, write_files
from wp_common.streams import check_frame_rate, check_hop
from wp_convert.report import Report
from wp_convert.report.numbers import (
    LayerReport,
    RamChoice,
    edge_reports,
    input_report,
    stream_report,
)
from wp_convert.schedule.hops import stream_of
from wp_convert.schedule.plan import DoesNotFit, Plan, check_ram, make_plan
from wp_convert.targets import F207, Target, find_target
from wp_graph.counts import set_raw_scale
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.meanings import name_channels, name_classes, task_of
from wp_graph.passes import quantizing
from wp_graph.storing import as_stored
from wp_graph.wp_conv.conv import KERNELS, PooledConv
from wp_graph.wp_conv.graphs import decode_convs, with_convs
from wp_graph.wp_conv.options import encode
from wp_graph.wp_conv.pool import NO_POOL, Pool

CHOICES = {
    "kernel": ("auto", *KERNELS),
    "optimize": ("speed", "size"),
    "lut": ("auto", "inline", "shared"),
}
_SCRATCH_WITHOUT_BOARD = 32 << 10


@dataclass
class Conversion:
    model: bytes
    twin: bytes  # the same network in builtin ops, which any TFLite runtime opens
    report: Report

    def save(self, path: PathLike, twin: PathLike | None = None) -> None:
        write_files({Path(path): self.model} | ({Path(twin): self.twin} if twin else {}))


def convert(
    model: Any,
    *,
    board: str | None = None,
    activation_bits: int | None = None,
    kernel: str = "auto",
    optimize: str = "speed",
    lut: str = "auto",
    ram: int | None = None,
    flash: int | None = None,
    class_names: Sequence[str] | None = None,
    hop: int | None = None,
    frame_rate: float | None = None,
    raw_scale: float | Sequence[float] | None = None,
    channel_names: Sequence[str] = (),
) -> Conversion:
    """Convert a model that was fine-tuned with `WeightPoolCallback`, or the file that holds one.

        conversion = wp_convert.convert("model.h5", board="nucleo_f207zg")
        conversion.save("model.tflite")
        print(conversion.report)

    The arguments are those of `wp-convert`. A model that does not fit is refused.
    """
    check_options(activation_bits, kernel, optimize, lut, ram)
    check_flash(flash, board)
    check_stream(hop, frame_rate)
    target = find_target(board) if board else None
    twin = twin_of(model)
    twin.ram_limit, convs = ram, decode_convs(twin)
    twin.hop = hop or twin.hop
    stream_of(twin, convs)  # refuses a hop that cannot work, even with no board to plan it for
    set_raw_scale(twin, raw_scale)
    name_channels(twin, channel_names)
    if class_names is not None:
        name_classes(twin, class_names)
    shared_lut = lut == "shared" or (lut == "auto" and len(convs) > 1)
    if activation_bits:
        convs = {
            op: dataclasses.replace(c, activation_bits=activation_bits) for op, c in convs.items()
        }

    def planned(compact: bool) -> tuple[Graph, Plan]:
        return plan_twin(twin, convs, target, kernel, compact, shared_lut, flash)

    graph, plan = planned(optimize == "size")
    if target:
        try:
            plan.require_fit(flash)
        except DoesNotFit as fault:
            if fault.peak_layer is None and _fits(smaller := planned(True)[1], flash):
                raise fault.with_remedy(
                    f"give --optimize size, which takes {smaller.flash_bytes:,}"
                ) from None
            raise
    elif ram:
        plan.require_ram()
    final = with_convs(graph, plan.convs, shared_lut)
    # With no WP_CONV in it, runtimes other than TFLM can open the file, and they need it whole.
    content = file_of(final) if plan.convs else write_model(final)
    twin_content = write_model(dataclasses.replace(twin, ram_limit=None))
    sizes = len(content), len(twin_content)
    report = report_of(twin, graph, plan, shared_lut, *sizes, board, flash, frame_rate)
    for finding in twin.findings:
        warn(finding)
    if optimize == "size":
        report.size_slowdown = max(plan.total_cycles, 1) / max(planned(False)[1].total_cycles, 1)
    return Conversion(content, twin_content, report)


def _fits(plan: Plan, flash: int | None) -> bool:
    with contextlib.suppress(DoesNotFit):
        plan.require_fit(flash)
        return True
    return False


def check_options(
    activation_bits: int | None, kernel: str, optimize: str, lut: str, ram: int | None = None
) -> None:
    for name, value in (("kernel", kernel), ("optimize", optimize), ("lut", lut)):
        if value not in CHOICES[name]:
            raise WeightPoolError(f"{name} is {value!r}; give one of {', '.join(CHOICES[name])}.")
    if activation_bits not in (None, *range(1, 9)):
        raise WeightPoolError(f"activation_bits is {activation_bits!r}; give 1 to 8.")
    check_ram(ram)


def check_stream(hop: int | None, frame_rate: float | None) -> None:
    check_hop(hop)
    check_frame_rate(frame_rate)


def check_flash(flash: int | None, board: str | None) -> None:
    check_ram(flash, "flash")
    if flash and not board:
        raise WeightPoolError("--flash counts code, which depends on the core; give --board too.")


def plan_twin(
    twin: Graph,
    convs: Mapping[Operator, PooledConv],
    target: Target | None,
    kernel: str,
    compact: bool,
    shared_lut: bool,
    flash: int | None = None,
) -> tuple[Graph, Plan]:
    """The graph in which `convs` are WP_CONVs, and its plan."""
    pool = _pool_of(convs)
    # Direct tables read the LUT only to learn the pool, so its smallest form will do.
    small_lut = pool.sparse and kernel in ("auto", "tiled")
    pool = dataclasses.replace(pool, compact=compact, small_lut=small_lut)
    convs = {op: dataclasses.replace(conv, pool=pool) for op, conv in convs.items()}
    graph = with_convs(twin, convs, shared_lut)
    pairs = zip(graph.operators, twin.operators, strict=True)
    convs = {op: convs[source] for op, source in pairs if source in convs}
    if target:
        return graph, make_plan(graph, convs, target, kernel, flash=flash)
    return graph, make_plan(graph, convs, Target(F207, True), kernel, _SCRATCH_WITHOUT_BOARD)


def file_of(graph: Graph) -> bytes:
    return write_model(_stripped(graph))


def rehearse(pooled: Any, **options: Any) -> Report:
    """What `convert` will report, or refuse, once `pooled` is trained. The model stays as it is."""
    import wp_keras
    from wp_keras.graphs.tracing import trace
    from wp_keras.ranges import keepers_of

    rng, weights = np.random.default_rng(0), pooled.get_weights()
    try:
        prepare = (
            wp_keras.cluster
            if wp_keras.is_pooled(pooled) or not keepers_of(pooled)
            else wp_keras.calibrate
        )
        prepare(pooled, [rng.random((4, *x.shape)) for x in trace(pooled).inputs])
        with warnings.catch_warnings(action="ignore", category=WeightPoolWarning):
            return convert(pooled, **options).report
    finally:
        pooled.set_weights(weights)


def cycles_by_bits(pooled: Any, **options: Any) -> dict[str, list[int]]:
    """Each pooled layer's estimated cycles at 1 to 8 bits, for `wp_keras.search_bits`."""
    options["board"] = options.get("board") or F207.name
    cycles: dict[str, list[int]] = {}
    for bits in range(1, 9):
        options["activation_bits"] = bits
        for layer in convert(pooled, **options).report.layers:
            if layer.pooled:
                cycles.setdefault(layer.name, [0] * 8)[bits - 1] += layer.cycles or 0
    return cycles


def _pool_of(convs: Mapping[Operator, PooledConv]) -> Pool:
    return next((conv.pool for conv in convs.values()), NO_POOL)


def twin_of(model: Any) -> Graph:
    """Of a Keras model, its file, or a calibrated float graph."""
    if not isinstance(model, Graph):
        # TensorFlow takes seconds to import, and those who only read a .tflite do not need it.
        import wp_keras
        from wp_keras.graphs.equivalence import trained_graph

        model = trained_graph(
            wp_keras.load_model(model) if isinstance(model, str | Path) else model
        )
    return quantizing.twin_of(model)


def _stripped(graph: Graph) -> Graph:
    """Without the scales of convolutions' biases, which TFLM works out for itself."""

    def stripped(op: Operator) -> Operator:
        if op.kind not in ("CONV_2D", "DEPTHWISE_CONV_2D"):
            return op
        return dataclasses.replace(
            op, inputs=[*op.inputs[:2], Tensor.constant("", op.inputs[2].data)]
        )

    return dataclasses.replace(graph, operators=[*map(stripped, as_stored(graph).operators)])


def report_of(
    twin: Graph,
    graph: Graph,
    plan: Plan,
    shared_lut: bool,
    file_bytes: int,
    twin_bytes: int,
    board: str | None,
    flash: int | None,
    frame_rate: float | None = None,
) -> Report:
    pool = _pool_of(plan.convs)
    lut_bytes = sum(
        len(conv.pool.lut) for conv in list(plan.convs.values())[: 1 if shared_lut else None]
    )
    layers, conv_before, conv_after = [], 0, lut_bytes
    for op, source in zip(graph.operators, twin.operators, strict=True):
        if op.kind == "RESHAPE":
            continue
        conv, step = plan.convs.get(op), plan.own_steps.get(op)
        weighted = conv is not None or bool(source.unpooled_reason)
        before = sum(t.data.nbytes for t in source.inputs if t.data is not None) * weighted
        if weighted and op.kind not in ("FULLY_CONNECTED", "RECURRENT"):
            conv_before += source.inputs[1].size
            conv_after += conv.index_bytes if conv else source.inputs[1].size
        cycles = plan.cycles(step) if step and board else None
        layers.append(
            LayerReport(
                op.name,
                op.kind.lower(),
                conv is not None,
                source.unpooled_reason,
                conv.schedule.kernel if conv else "int8" if step else "fused",
                conv.activation_bits if conv else 8,
                before,
                len(encode(conv, not shared_lut)) if conv else before,
                step.scratch_bytes if step else 0,
                step.live_bytes if step else 0,
                cycles,
                cycles and 1000 * cycles / plan.target.board.hertz,
                conv.terms if conv else None,
                source.removed_filters,
                (step and step.band_rows) or None,
            )
        )
    unbounded = dataclasses.replace(graph, ram_limit=None)
    arena = make_plan(unbounded, plan.convs, Target(F207, True), max_scratch=1 << 30).arena_bytes
    arena = min(arena, plan.arena_bytes) if plan.suits_any_core else arena
    sizes = (
        lut_bytes,
        file_bytes,
        twin_bytes,
        conv_before / conv_after if conv_after else 1.0,
        arena,
    )
    use = [np.bincount(c.indices.ravel(), minlength=pool.size) for c in plan.convs.values()]
    pictures = (pool.vectors.tolist(), np.sum(use, axis=0).tolist() if use else [])
    report = Report(layers, pool.size, pool.group_size, pool.lut_bits, *sizes, *pictures)
    report.meanings, report.findings = list(task_of(graph).meanings), list(twin.findings)
    report.edges, report.least_ram_bytes = edge_reports(graph), plan.least_ram_bytes
    report.class_names, report.sample_rate = list(graph.class_names), graph.sample_rate
    if board:
        report.board, report.flash_bytes, report.ram_bytes = board, plan.flash_bytes, plan.ram_bytes
        chip = plan.target.board
        free = chip.free_flash_bytes, chip.free_ram_bytes
        room = (flash, graph.ram_limit) if chip.is_bare else free
        report.board_flash_bytes, report.board_ram_bytes = room
        report.cycles, report.stream = plan.total_cycles, stream_report(plan, frame_rate)
        report.milliseconds = 1000 * plan.total_cycles / chip.hertz
        report.input = input_report(plan)
        report.weight_bytes = plan.weight_bytes
        report.code_bytes = plan.flash_bytes - plan.weight_bytes
        report.ram_choices = [
            RamChoice(ram, cycles, 1000 * cycles / chip.hertz, ram == plan.ram_bytes)
            for ram, cycles in plan.ram_curve()
        ]
    return report
