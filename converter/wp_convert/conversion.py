"""The driver: a pooled model -> its .tflite, its twin and the report."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.errors import warn
from wp_common.files import PathLike, write_files
from wp_convert.options import Options
from wp_convert.report import Report
from wp_convert.report.files import report_of
from wp_convert.schedule.hops import stream_of
from wp_convert.schedule.plan import DoesNotFit, Plan, make_plan, shares_lut
from wp_convert.targets import F207, BoardName
from wp_graph.counts import count_scales
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.inputs import update_record
from wp_graph.passes import quantizing
from wp_graph.storing import as_stored
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs, with_convs
from wp_graph.wp_conv.pool import Pool


@dataclass
class Conversion:
    model: bytes
    twin: bytes  # the same network in builtin ops, which any TFLite runtime opens
    report: Report

    def save(self, path: PathLike, twin: PathLike | None = None) -> None:
        """A file in the way gets a backup, since it may be all that is left of some training."""
        files = {Path(path): self.model} | ({Path(twin): self.twin} if twin else {})
        write_files(files, kept=files)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()

    def __repr__(self) -> str:
        return f"<Conversion: {len(self.model):,} bytes, for {self.report.board or 'any board'}>"


def convert(
    model: Any,
    board: BoardName | None = None,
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
    pixel_range: Sequence[float] | None = None,
    clock: float | None = None,
    fit: str | None = None,
    resizing: str | None = None,
    force: bool = False,
    threshold: float | None = None,
) -> Conversion:
    """Convert a model that was fine-tuned with `WeightPoolCallback`, or the file that holds one.

        conversion = wp_convert.convert("model.h5", board="nucleo_f207zg")
        conversion.save("model.tflite")
        print(conversion.report)

    The arguments are those of `wp-convert`. A model that does not fit is refused.
    """
    arguments = dict(locals())  # most have the names of the record's fields
    arguments["columns"] = arguments.pop("channel_names")
    del arguments["model"], arguments["force"]
    return convert_with(model, Options(**arguments), force)


def convert_with(model: Any, options: Options, force: bool = False) -> Conversion:
    twin = described_twin(model, options)
    for finding in twin.findings:
        if finding.is_of_int8 and not force:
            raise WeightPoolError(f"{finding.text} To convert it anyway, give --force.")
        warn(finding.text)
    plan = fitting_plan(twin, options)
    content, twin_content = _planned_file(plan), write_model(twin)
    report = report_of(plan, twin, len(content), len(twin_content))
    if options.is_for_size:
        fast = plan_twin(twin, replace(options, optimize="speed"))
        report.size_slowdown = max(plan.total_cycles, 1) / max(fast.total_cycles, 1)
    return Conversion(content, twin_content, report)


def described_twin(model: Any, options: Options) -> Graph:
    """With all that the options say of its input and its classes."""
    twin = twin_of(model)
    update_record(twin, options.input_record())
    stream_of(twin, decode_convs(twin))  # refuses a hop that cannot work, even with no board
    if twin.front_end:
        twin.front_end.by_channel()  # refuses a sensor's, if its counts have no units
    elif twin.input_record.raw_scale:
        count_scales(twin)  # refuses counts that do not span the input's range
    return twin


def require_fit(model: Any, options: Options) -> None:
    fitting_plan(described_twin(model, options), options)


def fitting_plan(twin: Graph, options: Options) -> Plan:
    plan = plan_twin(twin, options)
    if not (misfit := plan.misfit()):
        return plan
    if misfit.peak_layer is None and not options.is_for_size:
        packed = plan_twin(twin, options, must_pack=True)
        smaller = plan_twin(twin, replace(options, optimize="size"))
        if not packed.misfit() and (smaller.misfit() or packed.total_cycles < smaller.total_cycles):
            return packed
        if not smaller.misfit():
            remedy = f"give --optimize size, which takes {smaller.flash_bytes:,}"
            raise DoesNotFit(misfit.cause, remedy, misfit.excess)
    raise misfit


def plan_twin(
    twin: Graph,
    options: Options,
    convs: Mapping[Operator, PooledConv] | None = None,
    must_pack: bool = False,
) -> Plan:
    """Its graph has a WP_CONV for each pooled op. `convs` stand in for those that the ops hold."""
    storing = replace(options, optimize="size") if must_pack else options
    convs = _as_asked(decode_convs(twin) if convs is None else convs, storing)
    shared_lut = options.lut == "shared" or (options.lut == "auto" and len(convs) > 1)
    graph = with_convs(twin, convs, shared_lut)
    pairs = zip(graph.operators, twin.operators, strict=True)
    convs = {op: convs[source] for op, source in pairs if source in convs}
    return make_plan(graph, convs, replace(options, hop=options.hop or twin.hop), options.kernel)


def _as_asked(convs: Mapping[Operator, PooledConv], options: Options) -> dict[Operator, PooledConv]:
    if not convs:
        return {}
    pool = stored_pool(next(iter(convs.values())).pool, options)
    bits = options.activation_bits
    return {
        op: replace(conv, pool=pool, activation_bits=bits or conv.activation_bits)
        for op, conv in convs.items()
    }


def stored_pool(pool: Pool, options: Options) -> Pool:
    # Direct tables read the LUT only to learn the pool, so its smallest form will do.
    small_lut = pool.sparse and options.kernel in ("auto", "tiled")
    return replace(pool, compact=options.is_for_size, small_lut=small_lut)


def _planned_file(plan: Plan) -> bytes:
    graph = with_convs(plan.graph, plan.convs, shares_lut(plan.convs))
    graph.remembered = plan.options.to_remember(plan.convs.values())
    # With no WP_CONV in it, runtimes other than TFLM can open the file, and they need it whole.
    return file_of(graph) if plan.convs else write_model(graph)


def file_of(graph: Graph) -> bytes:
    return write_model(_stripped(graph))


def rehearse(pooled: Any, **options: Any) -> Report:
    """What `convert` will report, or refuse, once `pooled` is trained. The model stays as it is."""
    checked = Options.from_keywords(options)
    import wp_keras
    from wp_keras.graphs.tracing import trace
    from wp_keras.ranges import keepers_of

    rng, weights = np.random.default_rng(0), pooled.get_weights()
    needs_pool = wp_keras.is_pooled(pooled) or not keepers_of(pooled)
    prepare = wp_keras.cluster if needs_pool else wp_keras.calibrate
    try:
        prepare(pooled, [rng.random((4, *x.shape)) for x in trace(pooled).inputs])
        with warnings.catch_warnings(action="ignore", category=WeightPoolWarning):
            return convert_with(pooled, checked, force=True).report
    finally:
        pooled.set_weights(weights)


def cycles_by_bits(pooled: Any, **options: Any) -> dict[str, list[int]]:
    """Each pooled layer's estimated cycles at 1 to 8 bits, for `wp_keras.search_bits`."""
    checked = Options.from_keywords(options | {"board": options.get("board") or F207.name})
    twin = described_twin(pooled, checked)
    cycles: dict[str, list[int]] = {}
    for bits in range(1, 9):
        plan = fitting_plan(twin, replace(checked, activation_bits=bits))
        for op in plan.convs:
            cycles.setdefault(op.name, [0] * 8)[bits - 1] += plan.cycles(plan.own_steps[op]) or 0
    return cycles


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
        return replace(op, inputs=[*op.inputs[:2], Tensor.constant("", op.inputs[2].data)])

    return replace(graph, operators=[*map(stripped, as_stored(graph).operators)])
