"""The steps that only a stream has."""

from collections import Counter

from wp_convert.lower.calls import At, Call, InState, Step, single_call
from wp_graph.graph import Operator

FEED_BYTES = 32  # hold a wp::Feed on any processor


def splice_step(op: Operator) -> Step:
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
    return step


def push_step(op: Operator) -> Step:
    x = op.output
    step = single_call(
        op, "take_frames", InState(), At(x), x.size, copied_byte=x.size, copy=x.frames
    )
    step.state_bytes = FEED_BYTES
    return step
