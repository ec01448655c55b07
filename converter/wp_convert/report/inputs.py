"""What the report says of the work before the network: from int16 samples or floats to int8."""

from collections import Counter
from dataclasses import dataclass

from wp_convert.lower import inputs
from wp_convert.lower.cost import cycles_of
from wp_convert.schedule.plan import Plan


@dataclass
class InputReport:
    """Estimates for one answer, which the network's cycles do not include."""

    raw_cycles: int | None  # from int16 samples
    float_cycles: int | None  # in net_predict
    has_front_end: bool
    hertz: int

    def lines(self) -> list[str]:
        raw = "The audio front end" if self.has_front_end else "Quantizing int16 counts"
        return [
            f"{what} takes an estimated {cycles:,} cycles more "
            f"({1000 * cycles / self.hertz:.2g} ms)."
            for what, cycles in (("net_predict", self.float_cycles), (raw, self.raw_cycles))
            if cycles
        ]


def input_report(plan: Plan) -> InputReport:
    graph, stream, board = plan.graph, plan.stream, plan.target.board
    raw = floats = None
    if front := graph.front_end:
        raw = cycles_of(inputs.frame_events(front), board) * (
            stream.hop if stream else front.shape[1]
        )
    elif graph.raw_scale:
        values = stream.hop * stream.frame_size if stream else graph.inputs[0].size
        raw = cycles_of(inputs.count_events(values), board)
    if not (front or stream or board.chip):
        floats = cycles_of(sum(map(inputs.float_events, graph.inputs), Counter()), board)
    return InputReport(raw, floats, bool(front), board.hertz)
