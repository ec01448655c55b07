"""The report of a conversion: its numbers, and their rendering as text."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from tabulate import tabulate

from wp_convert.report.inputs import InputReport
from wp_convert.report.streams import StreamReport
from wp_convert.targets import Target, find_target
from wp_graph.graph import Graph

_SMALL_LUT_BYTES = 2048
_SHOWN_NUMBERS, _SHOWN_CHOICES = 16, 6


@dataclass
class LayerReport:
    name: str
    op: str
    pooled: bool
    why_not: str  # of a layer that has weights and is not pooled
    kernel: str
    activation_bits: int
    bytes_before: int  # as int8 weights and int32 biases
    bytes_after: int
    scratch_bytes: int
    ram_bytes: int  # of all tensors that live while it runs, and its scratch
    cycles: int | None
    milliseconds: float | None
    terms: int | None = None  # of a pooled layer
    removed_filters: int = 0  # that could not change the output
    band_rows: int | None = None  # the most that it computes at a time, unless it does all at once

    @property
    def verdict(self) -> str:
        return "yes" if self.pooled else self.why_not and f"no: {self.why_not}"


@dataclass
class Tradeoff:
    """What the search expects of another choice of terms."""

    loss: float  # in the budget's units
    file_bytes: int
    milliseconds: float  # on the report's board, or else the F207
    chosen: bool = False


@dataclass
class RamChoice:
    """What the same model takes with another `ram`."""

    ram_bytes: int
    cycles: int
    milliseconds: float
    chosen: bool = False


@dataclass
class EdgeReport:
    """model's units = scales[k] * dequantized value i + offsets[k], for k = i // run % count."""

    side: str  # "input" or "output"
    name: str
    scales: list[float]
    offsets: list[float]
    run: int = 1

    def __str__(self) -> str:
        def listed(numbers: list[float]) -> str:
            shown = ", ".join(map(repr, numbers[:_SHOWN_NUMBERS]))
            return f"[{shown}{', ... (see --json)' * (len(numbers) > _SHOWN_NUMBERS)}]"

        scales, offsets = listed(self.scales), listed(self.offsets)
        step = (
            f"quantize (x - {offsets}) / {scales}"
            if self.side == "input"
            else f"dequantize, and take y * {scales} + {offsets}"
        )
        if self.run > 1:
            step += f", where value i takes entry i / {self.run} % {len(self.scales)}"
        return (
            f"The {self.side} {self.name!r} has an edge, as int8 cannot hold its units. wp-run and "
            f"the firmware apply it; in your own TFLM code, {step}."
        )


def edge_reports(graph: Graph) -> list[EdgeReport]:
    return [
        EdgeReport(
            side, tensor.name, list(tensor.edge.scales), list(tensor.edge.offsets), tensor.edge.run
        )
        for side, tensors in (("input", graph.inputs), ("output", graph.outputs))
        for tensor in tensors
        if tensor.edge
    ]


@dataclass
class Report:
    layers: list[LayerReport]
    pool_size: int
    group_size: int
    lut_bits: int
    lut_bytes: int
    file_bytes: int
    twin_bytes: int
    conv_compression: float  # the convolutions' int8 weights over indices, LUT and unpooled ones
    tflm_arena_bytes: int
    pool: list[list[int]]
    pool_use: list[int]  # how many indices name each vector
    board: str | None = None
    flash_bytes: int | None = None
    ram_bytes: int | None = None
    board_flash_bytes: int | None = None
    board_ram_bytes: int | None = None
    cycles: int | None = None
    milliseconds: float | None = None
    size_slowdown: float | None = None  # of --optimize size: its cycles over those of speed
    tradeoffs: list[Tradeoff] = field(default_factory=list)  # after a search for a budget
    meanings: list[str] = field(default_factory=list)  # of the outputs
    edges: list[EdgeReport] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # what fit saw to be wrong
    least_ram_bytes: int = 0  # that `ram` may be: with a board the firmware's, or else the arena's
    class_names: list[str] = field(default_factory=list)
    code_bytes: int | None = None  # of `flash_bytes`
    weight_bytes: int | None = None  # the rest of them
    ram_choices: list[RamChoice] = field(default_factory=list)  # from the least to the fastest
    stream: StreamReport | None = None  # then `cycles` are those of one answer
    input: InputReport | None = None
    sample_rate: int | None = None  # of the sound, if the model starts with AudioFeatures

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def table(self) -> tuple[list[str], list[list[Any]]]:
        headers = ["layer", "op", "pooled", "terms", "kernel", "bits", "int8 bytes", "bytes"]
        headers += ["scratch", "cycles", "ms"] if self.board else ["scratch"]
        rows: list[list[Any]] = [
            [
                "".join(c if c.isprintable() else "?" for c in layer.name),
                layer.op,
                layer.verdict,
                layer.terms,
                layer.kernel,
                layer.activation_bits,
                layer.bytes_before or None,
                layer.bytes_after or None,
                layer.scratch_bytes or None,
                layer.cycles,
                layer.milliseconds,
            ][: len(headers)]
            for layer in self.layers
        ]
        if self.stream:
            moving = self.stream.moving_cycles
            share = moving / max(self.cycles or 0, 1) * (self.milliseconds or 0)
            rows.append(["state", "copy", "", None, "", None, None, None, None, moving, share])
        totals = [sum(row[column] or 0 for row in rows) for column in (6, 7)]
        peak = max(layer.scratch_bytes for layer in self.layers)
        last = ["total", "", "", None, "", None, *totals, peak, self.cycles, self.milliseconds]
        return headers, [*rows, last[: len(headers)]]

    def summary(self) -> list[str]:
        lines = [
            f"Pool: {self.pool_size} vectors of {self.group_size}, with {self.lut_bytes:,} bytes "
            f"of {self.lut_bits}-bit LUT. Convolution weights are {_times(self.conv_compression)}."
            if self.pool_size
            else "No layer is pooled, so the file has only builtin ops.",
            f"File: {self.file_bytes:,} bytes, {_times(self.twin_bytes / self.file_bytes)} than as "
            f"plain int8 ({self.twin_bytes:,}). TFLM arena: {self.tflm_arena_bytes:,} bytes.",
        ]
        if self.board:
            lines.append(self._on_board(find_target(self.board)))
        lines += self.input.lines() if self.input else []
        lines += self.stream.lines() if self.stream else []
        if self.code_bytes is not None and self.weight_bytes is not None:
            lines.append(
                f"The flash is {self.code_bytes:,} of code and {self.weight_bytes:,} of weights."
            )
        if banded := sum(bool(layer.band_rows) for layer in self.layers):
            lines.append(f"To save RAM, {banded} of the layers run a band of rows at a time.")
        lines.append(f"The least RAM that would do is {self.least_ram_bytes:,} bytes (--ram).")
        if pruned := [layer for layer in self.layers if layer.removed_filters]:
            counts = [f"{layer.removed_filters} of {layer.name!r}" for layer in pruned]
            lines.append(f"Removed filters that cannot change the output: {', '.join(counts)}.")
        if self.size_slowdown:
            lines.append(
                f"--optimize size takes an estimated {self.size_slowdown:.2f}x the cycles of speed."
            )
        elif self.lut_bytes > max(self.file_bytes / 2, _SMALL_LUT_BYTES):
            lines.append("The LUT is most of this file; --optimize size shrinks it.")
        if self.sample_rate:
            lines.append(
                f"The file starts at the features of sound at {self.sample_rate:,} Hz. wp-run and "
                "the library make those; for your own TFLM code, --project writes quantize_raw."
            )
        return [*lines, *map(str, self.edges)]

    def _on_board(self, target: Target) -> str:
        def share(used: int | None, room: int | None) -> str:
            return f"{used:,} of {room:,}" if room else f"{used:,}"

        board, whose = (
            target.board,
            "the library takes " * (not target.board.chip or bool(self.stream)),
        )
        if board.core.timing:
            time = f"{self.cycles:,} cycles ({self.milliseconds:.1f} ms"
        else:
            time = f"{self.cycles:,} {board.core.modelled_as} instructions "
            time += f"({self.milliseconds:.1f} ms with one a cycle"
        if not board.chip:
            time += f" at {board.hertz / 1e6:g} MHz, with no wait for flash"
        return (
            f"{self.board}: {whose}flash {share(self.flash_bytes, self.board_flash_bytes)} bytes, "
            f"RAM {share(self.ram_bytes, self.board_ram_bytes)} (stack included), an estimated "
            f"{time}){' in WP_CONV' * target.uses_tflm}."
        )

    def __str__(self) -> str:
        headers, rows = self.table()
        table = tabulate(rows, headers, intfmt=",", floatfmt=".2f", disable_numparse=[0])
        parts = [table, "", *self.summary()]
        if len(self.ram_choices) > 1:
            parts += [
                "",
                tabulate(
                    self.ram_table(),
                    ["--ram", "cycles", "ms", "time", ""],
                    intfmt=",",
                    floatfmt=".2f",
                ),
            ]
        return "\n".join(parts)

    def ram_table(self) -> list[list[Any]]:
        """A few of `ram_choices`, with both ends and the chosen one among them."""
        last, rows = len(self.ram_choices) - 1, []
        shown = {round(n * last / (_SHOWN_CHOICES - 2)) for n in range(_SHOWN_CHOICES - 1)}
        for number, each in enumerate(self.ram_choices):
            if number in shown or each.chosen:
                times = f"{each.cycles / max(self.cycles or 0, 1):.2f}x"
                rows.append(
                    [each.ram_bytes, each.cycles, each.milliseconds, times, "chosen" * each.chosen]
                )
        return rows


def _times(ratio: float) -> str:
    return f"{ratio:.1f}x smaller" if ratio >= 1 else f"{1 / ratio:.1f}x larger"
