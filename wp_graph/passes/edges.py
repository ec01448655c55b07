"""Takes a first or a last affine step out of a calibrated graph, if int8 is too coarse for it."""

import dataclasses

import numpy as np

from wp_common.edges import Edge
from wp_common.task import CLASSES, LOGIT
from wp_graph.graph import Graph, Operator, Tensor, refusal
from wp_graph.grids import Grid
from wp_graph.meanings import task_of
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters

# An edge changes how the model is fed or read, so it must make the steps this much finer. Short
# of that, plain int8 loses under 0.3% of the variance.
_WORTH_AN_EDGE = 6.0
_MAX_UNITS = 32  # in a wider output, a channel that hardly moves is dead, not in other units
_HEADROOM = 1.1


def grid_of(tensor: Tensor) -> Grid:
    if tensor.range is None:
        raise refusal(
            tensor.name, "it has no activation range; call wp.calibrate(model, x) and save again"
        )
    return Grid.covering(*tensor.range)


def with_edges(graph: Graph) -> Graph:
    """A copy, which computes the same from and to the model's units."""
    graph = graph.copy()
    graph.task = task_of(graph)
    for x in graph.inputs:
        _take_out_first_step(graph, [x], x)
    for op in graph.operators:
        is_join = op.kind == "CONCATENATION" and op.options["Axis"] == -1
        is_join &= len({*op.inputs}) == len(op.inputs)
        if is_join and all(x in graph.inputs and graph.only_reader(x) for x in op.inputs):
            _take_out_first_step(graph, op.inputs, op.output)
    for y, meaning in zip(graph.outputs, graph.task.meanings, strict=True):
        if meaning not in (CLASSES, LOGIT) and graph.outputs.count(y) == 1:
            _take_out_last_step(graph, y)
    return graph


def _take_out_first_step(graph: Graph, inputs: list[Tensor], whole: Tensor) -> None:
    """`whole` is the one input, or the inputs side by side."""
    path, factor = list[Operator](), 1.0
    while (op := graph.only_reader(path[-1].output if path else whole)) and op.kind != "AFFINE":
        if op.kind != "RESCALE" and (op.kind != "RESHAPE" or len(inputs) > 1):
            return
        path.append(op)
        factor *= op.options.get("Factor", 1.0)
    if not op or op.output in graph.outputs:
        return
    scales = factor * op.filter_scales()
    if np.abs(scales).max() * grid_of(whole).scale < _WORTH_AN_EDGE * grid_of(op.output).scale:
        return
    scales = np.where(np.abs(scales) < 1e-20, 1e-20, scales)
    ends = np.cumsum([x.shape[-1] for x in inputs[:-1]], dtype=int)
    parts = np.split(np.array([1 / scales, -op.bias() / scales]), ends, axis=1)
    for x, part in zip(inputs, parts, strict=True):
        x.edge = Edge.of(*part)
    for tensor in (*inputs, whole, *(each.output for each in path)):
        tensor.range = op.output.range  # whose ends also do a ReLU's work
    _make_idle(graph, [*path, op])


def _take_out_last_step(graph: Graph, output: Tensor) -> None:
    op, path = graph.maker(output), []
    while op and op.kind in ("RESHAPE", "RESCALE") and graph.only_reader(op.source):
        path.append(op)
        op = graph.maker(op.source)
    if not op or not isinstance(KINDS[op.kind], Filters) or graph.readers(output):
        return
    step, channels = grid_of(op.output).scale, op.output.shape[-1]
    lows, highs = np.array(op.output.channel_ranges or [op.output.range] * channels).T
    spans = (highs - lows)[highs > lows]
    if not len(spans) or (op.relu is not None and (op.relu < np.inf or not (lows > 0).all())):
        return
    if op.clip and not op.clip[0] < lows.min() <= highs.max() < op.clip[1]:
        return  # the ends of its grid do the clipping
    needed = spans.min() if channels <= _MAX_UNITS else np.median(spans)
    # The step itself must be at fault, by its bias or by the sizes of its filters.
    sizes = np.linalg.norm(op.filter_rows() * op.filter_scales()[:, None], axis=1)[highs > lows]
    own = max(np.abs(op.bias()).max(), needed * sizes.max() / max(sizes.min(), 1e-30))
    if min(own, 255 * step) < _WORTH_AN_EDGE * needed:
        return
    halves = _HEADROOM * np.where(highs > lows, highs - lows, spans.min()) / 2
    middles = ((lows + highs) / 2).astype(np.float32)
    within = op.with_filters(op.filter_scales() / halves, (op.bias() - middles) / halves)
    graph.operators[graph.operators.index(op)] = dataclasses.replace(within, relu=None, clip=None)
    factor = 1.0
    for each in path:
        factor *= each.options.get("Factor", 1.0)
    output.edge = Edge.of(factor * halves, factor * middles)
    for each in (*path, op):
        each.output.range = (-1.0, 1.0)
    _make_idle(graph, path)


def _make_idle(graph: Graph, ops: list[Operator]) -> None:
    for op in ops:
        idle = Operator("RESHAPE", [op.source], op.output, layer=op.layer)
        graph.operators[graph.operators.index(op)] = idle
