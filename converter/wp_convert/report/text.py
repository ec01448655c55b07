"""A report as text. The web page shows the same sentences."""

import shutil
from collections.abc import Iterator
from typing import Any

from tabulate import tabulate

from wp_convert.report.numbers import EdgeReport, LayerReport, Numbers, RamChoice, StreamReport
from wp_convert.schedule import hops
from wp_convert.targets import Target

_SMALL_LUT_BYTES = 2048
_SHOWN_NUMBERS, _SHOWN_CHOICES, _SHOWN_LAYERS = 16, 5, 3
_LEAST_NAME = 15
_SPARE_COLUMNS = ("int8 bytes", "scratch", "ms", "bits", "op", "kernel")  # the first goes first
_WORK_OF_A_HOP = {
    hops.NEW_ROWS: "Each hop computes only new rows, up to the first layer that reads the whole "
    "window.",
    hops.EDGES: "Each hop also computes the window's edges again, for the padding of {}. With "
    "padding='valid' along the frames, only new rows would be left.",
    hops.WHOLE: "No row can be reused, so each hop runs the whole window, from {} on. Start the "
    "model with convolutions along the frames, or take a smaller --hop.",
    hops.LINES: "Windows do not overlap, so frames are used up as they come.",
    hops.STATEFUL: "The model keeps its own state.",
}


def text_report(report: Numbers) -> str:
    parts = ["\n".join(summary(report)), "\n".join([_layer_table(report), *_unpooled(report)])]
    if len(report.ram_choices) > 1:
        parts.append(_table([_ram_row(each, report) for each in shown_ram_choices(report)]))
    return "\n\n".join(parts)


def _table(rows: list[dict[str, Any]], **options: Any) -> str:
    return tabulate(rows, "keys", intfmt=",", floatfmt=".2f", **options)


def _layer_table(report: Numbers) -> str:
    """With as many columns as the terminal has room for. The JSON has them all."""
    width = shutil.get_terminal_size().columns
    rows = _layer_rows(report, max(width // 3, _LEAST_NAME))
    for column in _SPARE_COLUMNS:
        if len(_table(rows, disable_numparse=[0]).splitlines()[1]) > width:
            rows = [{key: value for key, value in row.items() if key != column} for row in rows]
    return _table(rows, disable_numparse=[0])


def _shortened(name: str, length: int) -> str:
    """Names differ at either end, so the middle goes."""
    name = "".join(c if c.isprintable() else "?" for c in name)
    half = (length - 3) // 2
    return name if len(name) <= length else f"{name[:half]}...{name[-half:]}"


def _unpooled(report: Numbers) -> Iterator[str]:
    for reason in filter(None, dict.fromkeys(layer.unpooled_reason for layer in report.layers)):
        names = [_shortened(x.name, 40) for x in report.layers if x.unpooled_reason == reason]
        yield f"Not pooled ({reason}): {_first_of(names, _SHOWN_LAYERS, ' and others')}."


def _layer_rows(report: Numbers, name_length: int) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [
        {
            "layer": _shortened(layer.name, name_length),
            "op": layer.op,
            "channels": channels_left(layer),
            "terms": layer.terms,
            "kernel": layer.kernel,
            "bits": layer.activation_bits,
            "int8 bytes": layer.bytes_before or None,
            "bytes": layer.bytes_after or None,
            "scratch": layer.scratch_bytes or None,
            **_time(report, layer.cycles),
        }
        for layer in report.layers
    ]
    if report.stream:
        rows.append({"layer": "state", "op": "copy", **_time(report, report.stream.moving_cycles)})
    total = {
        "layer": "total",
        "int8 bytes": sum(layer.bytes_before for layer in report.layers),
        "bytes": sum(layer.bytes_after for layer in report.layers),
        "scratch": max((layer.scratch_bytes for layer in report.layers), default=0),
    }
    return [*rows, total | _time(report, report.cycles)]


def _time(report: Numbers, cycles: int | None) -> dict[str, Any]:
    if not report.target:
        return {}
    return {"cycles": cycles, "ms": cycles and 1000 * cycles / report.target.board.hertz}


def _ram_row(choice: RamChoice, report: Numbers) -> dict[str, Any]:
    return {
        "--ram": choice.ram_bytes,
        **_time(report, choice.cycles),
        "time": f"{choice.cycles / (report.cycles or 1):.2f}x",
        "": "chosen" if choice.chosen else "",
    }


def channels_left(layer: LayerReport) -> str:
    count, removed = layer.channels or 0, layer.removed_filters
    return f"{count} of {count + removed}" if removed else str(count or "")


def whether_pooled(layer: LayerReport) -> str:
    return "yes" if layer.pooled else layer.unpooled_reason and f"no: {layer.unpooled_reason}"


def shown_ram_choices(report: Numbers) -> list[RamChoice]:
    """A few, with both ends and the chosen one among them."""
    last = len(report.ram_choices) - 1
    shown = {round(n * last / (_SHOWN_CHOICES - 1)) for n in range(_SHOWN_CHOICES)}
    return [each for n, each in enumerate(report.ram_choices) if n in shown or each.chosen]


def summary(report: Numbers) -> Iterator[str]:
    if report.target:
        yield from _on_board(report, report.target)
    if report.pool_size:
        yield (
            f"Pool: {report.pool_size} vectors of {report.group_size}, with {report.lut_bytes:,} "
            f"bytes of {report.lut_bits}-bit LUT. Convolution weights are "
            f"{_times(report.conv_compression)}."
        )
    else:
        yield "No layer is pooled, so the file has only builtin ops."
    yield (
        f"File: {report.file_bytes:,} bytes, {_times(report.twin_bytes / report.file_bytes)} than "
        f"as plain int8 ({report.twin_bytes:,}). TFLM arena: {report.tflm_arena_bytes:,} bytes."
    )
    if report.oldest_tflm:
        yield f"To run in TFLM, it needs a copy from after {report.oldest_tflm}."
    if banded := sum(bool(layer.band_rows) for layer in report.layers):
        yield f"To save RAM, {banded} of the layers run a band of rows at a time."
    yield f"The least RAM that would do is {report.least_ram_bytes:,} bytes (--ram)."
    if removed := sum(layer.removed_filters for layer in report.layers):
        yield f"{removed:,} filters were removed. The table shows the channels that are left."
    if report.size_slowdown:
        yield f"--optimize size takes an estimated {report.size_slowdown:.2f}x the cycles of speed."
    elif report.lut_bytes > max(report.file_bytes / 2, _SMALL_LUT_BYTES):
        yield "The LUT is most of this file; --optimize size shrinks it."
    if report.sample_rate:
        yield (
            f"The file starts at the spectra of samples at {report.sample_rate:,} Hz. wp-run and "
            "the library make those; for your own TFLM code, --project writes quantize_raw."
        )
    if report.score_ceiling:
        yield (
            f"A score above {report.input_record.threshold:.4g} is an anomaly (--threshold), and "
            f"it can reach {report.score_ceiling:.3g}. The file gives the misses, which wp-run and "
            "the library sum up."
        )
    yield from report.input_record.units()
    yield from report.input_record.names()
    yield from map(_edge, report.edges)


def _on_board(report: Numbers, target: Target) -> Iterator[str]:
    board = target.board
    whose = "the library takes " if report.stream or not board.chip else ""
    flash = _of_limit(report.flash_bytes, report.board_flash_bytes)
    ram = _of_limit(report.ram_bytes, report.board_ram_bytes)
    unit = "cycles" if board.core.timing else f"{board.core.modelled_as} instructions"
    time = f"{report.milliseconds:.1f} ms at {board.hertz / 1e6:g} MHz"
    yield (
        f"{report.board}: {whose}flash {flash} bytes, RAM {ram} (stack included), an estimated "
        f"{report.cycles:,} {unit} ({time}){' in WP_CONV' if target.uses_tflm else ''}."
    )
    yield f"That time is {board.timing_note}."
    if before := report.input:
        raw = "The front end" if report.sample_rate else "Quantizing int16 counts"
        parts = {"net_predict": before.float_cycles, raw: before.raw_cycles}
        for what, cycles in (parts | {"The anomaly score": before.score_cycles}).items():
            if cycles:
                time = f"{1000 * cycles / board.hertz:.2g} ms"
                yield f"{what} takes an estimated {cycles:,} cycles more ({time})."
    if report.stream:
        yield from _stream(report.stream)
    yield f"The flash is {report.code_bytes:,} of code and {report.weight_bytes:,} of weights."


def _stream(stream: StreamReport) -> Iterator[str]:
    frames = "frame" if stream.hop == 1 else f"{stream.hop:,} frames"
    yield (
        f"Stream: an answer after every {frames}, with {stream.state_bytes:,} bytes of state, "
        "which the RAM includes. The time is that of one answer."
    )
    remedy = " It cannot keep up; give a larger --hop." if stream.processor_share > 1 else ""
    yield (
        f"At {stream.frame_rate:g} frames a second (--frame-rate), it takes "
        f"{stream.processor_share:.1%} of the processor.{remedy}"
    )
    culprits = _first_of(stream.culprits, _SHOWN_LAYERS, " and others")
    yield _WORK_OF_A_HOP[stream.computes].format(culprits)


def _edge(edge: EdgeReport) -> str:
    scales = _first_of(edge.scales, _SHOWN_NUMBERS, ", ... (see --json)")
    offsets = _first_of(edge.offsets, _SHOWN_NUMBERS, ", ... (see --json)")
    if edge.side == "input":
        step = f"quantize (x - [{offsets}]) / [{scales}]"
    else:
        step = f"dequantize, and take y * [{scales}] + [{offsets}]"
    if edge.run > 1:
        step += f", where value i takes entry i / {edge.run} % {len(edge.scales)}"
    return (
        f"The {edge.side} {edge.name!r} has an edge, as int8 cannot hold its units. wp-run and "
        f"the firmware apply it; in your own TFLM code, {step}."
    )


def _first_of(values: list[Any], count: int, rest: str) -> str:
    return ", ".join(map(repr, values[:count])) + (rest if len(values) > count else "")


def _of_limit(used: int | None, limit: int | None) -> str:
    return f"{used:,} of {limit:,}" if limit else f"{used:,}"


def _times(ratio: float) -> str:
    return f"{ratio:.1f}x smaller" if ratio >= 1 else f"{1 / ratio:.1f}x larger"
