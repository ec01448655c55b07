"""What the report says of a stream."""

from dataclasses import dataclass

from wp_convert.lower.calls import PUSH, SPLICE
from wp_convert.report.inputs import input_report
from wp_convert.schedule import hops
from wp_convert.schedule.plan import Plan

_USUAL_FRAME_RATE = 100.0
_SHOWN_LAYERS = 3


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

    def lines(self) -> list[str]:
        frames = "frame" if self.hop == 1 else f"{self.hop:,} frames"
        return [
            f"Stream: an answer after every {frames}, with {self.state_bytes:,} bytes of state, "
            "which the RAM includes. The time is that of one answer.",
            f"At {self.frame_rate:g} frames a second (--frame-rate), it takes "
            f"{self.processor_share:.1%} of the processor."
            + " It cannot keep up; give a larger --hop."
            * (self.processor_share > 1),
            self._work(),
        ]

    def _work(self) -> str:
        names = ", ".join(map(repr, self.culprits[:_SHOWN_LAYERS]))
        names += " and others" * (len(self.culprits) > _SHOWN_LAYERS)
        return {
            hops.NEW_ROWS: "Each hop computes only new rows, up to the first layer that reads the "
            "whole window.",
            hops.EDGES: f"Each hop also computes the window's edges again, for the padding of "
            f"{names}. With padding='valid' along the frames, only new rows would be left.",
            hops.WHOLE: f"No row can be reused, so each hop runs the whole window, from {names} "
            "on. Start the model with convolutions along the frames, or take a smaller --hop.",
            hops.LINES: "Windows do not overlap, so frames are used up as they come.",
            hops.STATEFUL: "The model keeps its own state, and has no window.",
        }[self.computes]


def stream_report(plan: Plan, frame_rate: float | None) -> StreamReport | None:
    if not (stream := plan.stream):
        return None
    audio = plan.graph.front_end and plan.graph.front_end.settings
    rate = frame_rate or (audio.rate / audio.step if audio else _USUAL_FRAME_RATE)
    cycles = plan.total_cycles + (input_report(plan).raw_cycles or 0)
    moving = sum(plan.cycles(step) or 0 for step in plan.steps if step.op.kind in (SPLICE, PUSH))
    share = cycles * rate / stream.hop / plan.target.board.hertz
    sizes = stream.hop, stream.frames, stream.frame_size, plan.standalone.state_bytes
    return StreamReport(*sizes, stream.kind, list(stream.culprits), moving, rate, share)
