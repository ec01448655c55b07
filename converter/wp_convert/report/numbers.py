"""The numbers of a report. text.py and page.py put them into words."""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from wp_common.input_record import InputRecord
from wp_convert.lower import inputs
from wp_convert.lower.calls import PUSH, SPLICE
from wp_convert.lower.cost import cycles_of
from wp_convert.schedule.plan import Plan
from wp_convert.targets import Target
from wp_graph.graph import Graph
from wp_graph.storing import as_stored

_USUAL_FRAME_RATE = 100.0
# From TFLM's history. Files with none of these need only ops that it had by 2022.
_IN_TFLM_SINCE = {
    ("ADD", "int32"): "2023-03-30",
    ("BATCH_MATMUL", "int16"): "2023-09-06",
    ("MINIMUM", "int16"): "2024-09-09",
    ("MAXIMUM", "int16"): "2024-09-09",
}
_SCALED_ROWS_SINCE = "2024-09-27"  # a FULLY_CONNECTED with a scale for each filter


@dataclass
class LayerReport:
    name: str
    op: str
    pooled: bool
    unpooled_reason: str  # of a layer that has weights and is not pooled
    kernel: str
    activation_bits: int
    bytes_before: int  # as int8 weights and int32 biases
    bytes_after: int
    scratch_bytes: int
    ram_bytes: int  # of all tensors that live while it runs, and its scratch
    cycles: int | None
    milliseconds: float | None
    terms: int | None = None  # of a pooled layer
    channels: int | None = None  # that a layer with weights gives
    removed_filters: int = 0  # by the search, or since they could not change the output
    band_rows: int | None = None  # the most that it computes at a time, unless it does all at once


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


@dataclass
class InputReport:
    """The work beside the network, for one answer. The network's cycles do not include it."""

    raw_cycles: int | None  # from int16 samples
    float_cycles: int | None  # in net_predict
    score_cycles: int | None  # in net_anomaly_score


@dataclass
class StreamReport:
    hop: int
    window: int  # in frames
    frame_size: int
    state_bytes: int
    computes: str  # for each answer: one of the kinds in schedule/hops.py
    culprits: list[str]  # the layers for whose sake that is more than the new rows
    moving_cycles: int  # of each answer, that go to moving frames and the state
    frame_rate: float  # frames a second
    processor_share: float  # at that rate


@dataclass
class Numbers:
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
    target: Target | None = None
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
    input_record: InputRecord = field(default_factory=InputRecord)
    sample_rate: int | None = None  # if the model starts with a front end
    score_ceiling: float | None = None  # the most that an anomaly score can be
    oldest_tflm: str | None = None  # the day on which TFLM got the newest op that the file needs

    def as_dict(self) -> dict[str, Any]:
        facts = dataclasses.asdict(self)
        board = self.target and self.target.board
        del facts["target"]
        return facts | {"hertz": board and board.hertz, "timing": board and board.timing_note}


def oldest_tflm(graph: Graph) -> str | None:
    ops = [op for each in as_stored(graph).with_subgraphs() for op in each.operators]
    days = {_IN_TFLM_SINCE.get((op.kind, op.output.dtype), "") for op in ops}
    if any(op.kind == "FULLY_CONNECTED" and op.inputs[1].scales[1:] for op in ops):
        days.add(_SCALED_ROWS_SINCE)
    return max(days, default="") or None


def edge_reports(graph: Graph) -> list[EdgeReport]:
    return [
        EdgeReport(side, tensor.name, list(edge.scales), list(edge.offsets), edge.run)
        for side, tensors in (("input", graph.inputs), ("output", graph.outputs))
        for tensor in tensors
        if (edge := tensor.edge)
    ]


def input_report(plan: Plan) -> InputReport:
    graph, stream, board = plan.graph, plan.stream, plan.target.board
    raw = floats = None
    if front := graph.front_end:
        frames = stream.hop if stream else front.shape[1]
        raw = frames * cycles_of(inputs.frame_events(front), board)
    elif graph.input_record.raw_scale:
        values = stream.hop * stream.frame_size if stream else graph.inputs[0].size
        raw = cycles_of(inputs.count_events(values), board)
    if not (front or stream or board.chip):
        floats = cycles_of(sum(map(inputs.float_events, graph.inputs), Counter()), board)
    scores = (cycles_of(inputs.score_events(y), board) for y in graph.outputs if y.score)
    return InputReport(raw, floats, next(scores, None))


def stream_report(plan: Plan, frame_rate: float | None) -> StreamReport | None:
    if not (stream := plan.stream):
        return None
    audio = plan.graph.front_end and plan.graph.front_end.settings
    rate = frame_rate or (audio.rate / audio.step if audio else _USUAL_FRAME_RATE)
    cycles = plan.total_cycles + sum(filter(None, dataclasses.astuple(input_report(plan))))
    moves = [step for step in plan.steps if step.op.kind in (SPLICE, PUSH)]
    return StreamReport(
        hop=stream.hop,
        window=stream.frames,
        frame_size=stream.frame_size,
        state_bytes=plan.standalone.state_bytes,
        computes=stream.kind,
        culprits=list(stream.culprits),
        moving_cycles=sum(plan.cycles(step) or 0 for step in moves),
        frame_rate=rate,
        processor_share=cycles * rate / stream.hop / plan.target.board.hertz,
    )
