"""A graph as steps: each op's kernel, with the pooling or the add that is fused with it."""

from wp_convert.lower.calls import PUSH, SINK, SPLICE, Addition, Step, unsupported, window_of
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.lowering import LOWERINGS
from wp_convert.lower.ops.reducing import maxima_events
from wp_convert.targets import F207, Board
from wp_graph.executor import require_runnable
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import WP_CONV, Graph, Operator, Tensor
from wp_graph.operators.arithmetic import plane_of
from wp_graph.window import Window

# The kinds that have int8 kernels of their own, and that the executor can check.
SUPPORTED = tuple(sorted(LOWERINGS.keys() - {WP_CONV, "RESHAPE", "DELAY", SPLICE, PUSH}))
_MAX_FUSED_AVERAGE = 256  # int8 values that an int16 can sum


def steps_of(graph: Graph, board: Board = F207) -> list[Step]:
    steps: list[Step] = []
    made = set(graph.inputs)
    for op in graph.operators:
        if op.output in made:  # by the step that it is fused with
            continue
        step = step_of(op, board)
        takes_sink = any(each is SINK for call in step.calls for each in call.arguments)
        if (takes_sink or op.kind == WP_CONV) and (reader := graph.only_reader(op.output)):
            fuse(step, reader if _can_fuse(reader) else None, _addition(op, reader, made))
        made.add(step.output)
        steps.append(step)
    return steps


def step_of(op: Operator, board: Board = F207) -> Step:
    """On its fastest kernel."""
    if op.kind not in LOWERINGS:
        raise unsupported(op, op.kind)
    if op.kind in SUPPORTED:
        for tensor in (*op.sources, op.output):
            is_image = len(tensor.shape) == 4 and "Padding" in op.options
            if tensor.dtype != "int8" or (is_image and max(tensor.shape) > 0xFFFF):
                raise unsupported(op, f"{op.kind} of this type or size")
        require_runnable(op)
    first, *others = LOWERINGS[op.kind].kernels(op, board)
    return min(first, *others, key=lambda step: cycles_of(step.events, board)) if others else first


def fuse(step: Step, pooling: Operator | None, addition: Addition | None) -> None:
    step.pooling, step.addition = pooling, addition
    if addition:
        step.events.update(fused_addend=addition.op.output.size)
    if not pooling:
        return
    w = window_of(pooling)
    taps = w.taps_inside()
    step.events.update(pooled_pixel=w.in_height * w.in_width, fused_merge=taps)
    if step.averages:
        step.events.update(merged_sum=taps * w.channels, average=w.pixels * w.channels)
    else:
        step.events.update(maxima_events(taps, w.channels))


def _addition(op: Operator, reader: Operator, made: set[Tensor]) -> Addition | None:
    others = [x for x in reader.inputs if x is not op.output]
    if len(others) != 1 or others[0] not in made or not (plane := plane_of(reader)):
        return None
    p, q, r = plane
    return Addition(reader, others[0], plane if reader.inputs[0] is op.output else (q, p, r))


def _can_fuse(op: Operator) -> bool:
    if op.kind not in ("MAX_POOL_2D", "AVERAGE_POOL_2D") or OutputRange.of(op)[1:] != (-128, 127):
        return False
    small = Window.of(op).taps <= _MAX_FUSED_AVERAGE and 2 * op.output.size < op.inputs[0].size
    return op.kind == "MAX_POOL_2D" or small
