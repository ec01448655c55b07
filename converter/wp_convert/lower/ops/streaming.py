"""The ops that only a stream has."""

from collections import Counter
from collections.abc import Iterator

from wp_convert.lower.calls import PUSH, SPLICE, At, Call, InState, Step, single_call
from wp_convert.lower.lowering import Rows, lowers
from wp_convert.targets import Board
from wp_graph.graph import Operator

FEED_BYTES = 32  # hold a wp::Feed on any processor


@lowers(SPLICE)
def splice(op: Operator, board: Board) -> Iterator[Step]:
    step = Step(op)
    for key, to in (("Runs", lambda at: At(op.output, at)), ("Kept", InState)):
        at = 0
        for is_kept, start, count in op.options[key]:
            source = InState(start) if is_kept else At(op.source, start)
            step.calls.append(Call("copy_bytes", (to(at), source, count)))
            unaligned = count * bool((at | start) % 4)
            step.events += Counter(call=1, copied_byte=count, unaligned_byte=unaligned)
            at += count
    step.state_bytes = sum(count for *_, count in op.options["Kept"])
    yield step


@lowers("DELAY")
def delay(op: Operator, board: Board) -> Iterator[Step]:
    x, y = op.source, op.output
    kept = y.size - x.size
    unaligned = x.size * bool(kept % 4) + kept * bool(x.size % 4)
    events = {"copy": 3, "copied_byte": kept + y.size, "unaligned_byte": unaligned}
    step = single_call(op, "delay", InState(), kept, y.zero_point, At(x), x.size, At(y), **events)
    step.state_bytes = 4 + kept
    yield step


def _frames(step: Step) -> Rows | None:
    x = step.output
    return Rows.own(1, x.frames) if x.shape[:1] == (1,) and x.frames > 1 else None


@lowers(PUSH, rows=_frames)
def push(op: Operator, board: Board) -> Iterator[Step]:
    x = op.output
    step = single_call(
        op, "take_frames", InState(), At(x), x.size, copied_byte=x.size, copy=x.frames
    )
    step.state_bytes = FEED_BYTES
    yield step
