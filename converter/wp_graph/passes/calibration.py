"""Finds the range of each tensor of a float graph, and the levels of each pooled op's input."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.sampling import extreme_rows, shuffled_rows
from wp_common.task import ANOMALY
from wp_graph import parts
from wp_graph.executor import Arrays, Tensors, fed, run_operator, walk
from wp_graph.graph import MAX_TENSORS, Graph, Operator, Range, Tensor
from wp_graph.meanings import task_of
from wp_graph.misses import misses_behind, room_for, spike_size
from wp_graph.operators import KINDS
from wp_graph.operators.activations import clipping_matters
from wp_graph.operators.filters import Filters
from wp_graph.quantization import Quantization, search_levels, search_range

_SAMPLES, _SAMPLES_IN_RUNS = 512, 8192  # those that follow on are much alike
_MAX_VALUES = 1 << 24  # of one tensor at a time, which bounds the memory used
_STRETCH = 1.2  # of normal samples, since one that is clipped on the way is a false alarm
_INT8_ROOM = 2.5  # times the largest miss, for a score that stays in int8
_COMMUTE_WITH_CLIP = (
    *("RESHAPE", "RESCALE", "TRANSPOSE", "PAD", "STRIDED_SLICE"),
    *("MAX_POOL_2D", "REDUCE_MAX", "RESIZE_NEAREST_NEIGHBOR"),
)


def calibration_samples(
    graph: Graph, x: Sequence[np.ndarray], extremes: Sequence[np.ndarray] = ()
) -> Tensors:
    """A fair draw of `x`, and `extremes`, which are by default those of `x`."""
    inputs = [np.reshape(each, (-1, *t.shape)) for each, t in zip(x, graph.inputs, strict=True)]
    if not len(extremes):
        rows = extreme_rows([each[:, 0] for each in inputs])
        extremes = [each[rows] for each in inputs]
    wanted = _SAMPLES_IN_RUNS if graph.is_stateful else _SAMPLES
    most = int(np.clip(_MAX_VALUES // max(t.size for t in graph.activations()), 8, wanted))
    rare = [each[: most // 2] for each in fed(graph, extremes).values()]
    order = shuffled_rows(len(inputs[0]), graph.is_stateful)  # the data may be sorted
    fair = [each[order[: most - len(rare[0])]] for each in inputs]
    return fed(graph, [np.concatenate(pair) for pair in zip(fair, rare, strict=True)])


def calibrate(graph: Graph, x: Sequence[np.ndarray], extremes: Sequence[np.ndarray] = ()) -> None:
    tensors = calibration_samples(graph, x, extremes)
    room, enlarged = _room_for_faults(graph, tensors)
    if room:
        tensors = {tensor: _with_stretched_copy(x) for tensor, x in tensors.items()}
    for tensor, values in tensors.items():
        tensor.range = _extremes(tensor.name, values)
        if tensor in room:  # no fault is blacker than black
            pixels = graph.input_record.pixel_range if tensor is graph.inputs[0] else ()
            tensor.range = _widened(tensor.range, room[tensor], pixels)

    last_steps = parts.last_steps(graph)
    widest: dict[str, dict[str, Any]] = {}  # a layer that is called twice trains on one grid

    def step(op: Operator, operands: Arrays) -> np.ndarray:
        if op.pooling and op.source.range:
            grid = Quantization.covering(*op.source.range)
            if op.layer not in widest or grid.scale > widest[op.layer]["input_scale"]:
                levels = tuple(search_levels(operands[0], grid))
                widest[op.layer] = {"input_scale": grid.scale, "levels": levels}
            op.pooling = dataclasses.replace(op.pooling, **widest[op.layer])
        values = run_operator(op, operands)
        op.output.range = _range_of(graph, op, values, op in last_steps or bool(room))
        if op.output in room and KINDS[op.kind].has_own_grid:
            op.output.range = _widened(op.output.range, room[op.output], op.output_limits)
        if op.output in enlarged:  # for the ops that go on to square them in int8
            values[len(values) // 2 :] = _INT8_ROOM * values[: len(values) // 2]
        if inside := KINDS[op.kind].inner_range(op, operands):
            op.output.inner_range = _extremes(op.layer, np.array(inside, np.float32))
        if op.kind == "CLIP":
            _spare_clip(graph, op, operands[0], values)
        op.output.channel_ranges = ()
        if op in last_steps and isinstance(KINDS[op.kind], Filters):
            rows = values.reshape(-1, values.shape[-1])
            lows, highs = rows.min(0).tolist(), rows.max(0).tolist()
            op.output.channel_ranges = tuple(zip(lows, highs, strict=True))
        return values

    walk(graph, tensors, step)
    for op in graph.operators:
        if op.pooling:
            op.pooling = dataclasses.replace(op.pooling, **widest[op.layer])
    _fit_to_saved_model(graph.activations())


def _room_for_faults(graph: Graph, samples: Tensors) -> tuple[dict[Tensor, float], list[Tensor]]:
    """An anomaly score has only normal samples. Also returns the misses of those left in int8."""
    room: dict[Tensor, float] = {}
    enlarged = []
    for output, meaning in zip(graph.outputs, task_of(graph).meanings, strict=True):
        if misses := misses_behind(graph, output):
            [values] = walk(dataclasses.replace(graph, outputs=[misses.tensor]), dict(samples))
            size = max(map(abs, _extremes(misses.tensor.name, values)))
            if misses.score and meaning == ANOMALY:
                size = spike_size(values, misses.score, graph.input_record.threshold or 0)
            else:
                size *= _INT8_ROOM - 1
                enlarged.append(misses.tensor)
            room |= room_for(graph, misses.tensor, size)
    return room, enlarged


def _widened(ends: Range, room: float, limits: Sequence[float] | None) -> Range:
    low, high = limits or (-np.inf, np.inf)
    return max(ends[0] - room, low), min(ends[1] + room, high)


def _with_stretched_copy(x: np.ndarray) -> np.ndarray:
    return np.concatenate([x, x + (_STRETCH - 1) * (x - x.mean(axis=0))])


def _fit_to_saved_model(tensors: list[Tensor]) -> None:
    """It holds ranges in float32, and only so many. Those of channels are merged or dropped."""
    spare = MAX_TENSORS - len(tensors) - sum(t.inner_range is not None for t in tensors)
    if sum(len(t.channel_ranges) for t in tensors) > spare:
        for tensor in tensors:
            tensor.channel_ranges = parts.block_ranges(tensor.channel_ranges)
    for tensor in sorted(tensors, key=lambda t: len(t.channel_range_changes)):
        tensor.range = tuple(np.array(tensor.range, np.float32).tolist())
        spare -= len(tensor.channel_range_changes)
        if spare < 0:
            tensor.channel_ranges = ()


def _range_of(graph: Graph, op: Operator, values: np.ndarray, keeps_extremes: bool) -> Range:
    low, high = _extremes(op.layer, values)
    if known := KINDS[op.kind].output_range(op):
        return known
    if keeps_extremes:
        return low, high
    readers = graph.readers(op.output)
    if len(readers) == 1 and (reach := KINDS[readers[0].kind].reach):
        return max(low, float(values.max(axis=-1).min()) - reach), high
    end = KINDS[readers[0].kind].saturation if len(readers) == 1 else None
    if end and max(-low, high) > end:  # both sides, as the samples may lack a detector's rare hits
        least, most = op.output_limits or (-end, end)
        return max(least, -end), min(most, end)
    return search_range(values)


def _spare_clip(graph: Graph, clip: Operator, free: np.ndarray, clipped: np.ndarray) -> None:
    """Gives it its input's range where that does the same, so that it needs no int8 op."""
    ranges: dict[Tensor, Range] = {}
    tensor, factor = clip.source, 1.0
    low, high = _extremes(clip.layer, clipped)
    while graph.only_reader(tensor):
        ranges[tensor], maker = (low / factor, high / factor), graph.maker(tensor)
        if not maker or (maker.kind != "CLIP" and KINDS[maker.kind].has_own_grid):
            for tensor, narrower in ranges.items():
                tensor.range = narrower
            clip.output.range = clip.source.range
            return
        if maker.kind not in _COMMUTE_WITH_CLIP:
            break
        tensor, factor = maker.source, factor * maker.options.get("Factor", 1.0)
    if not clipping_matters(free, clipped):
        clip.output.range = clip.source.range


def _extremes(name: str, values: np.ndarray) -> Range:
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise WeightPoolError(
            f"'{name}' gives NaN or infinity; check the data, or train at a lower rate."
        )
    return low, high
