"""A calibrated network as the device has it: with its edges taken out, and on int8 grids."""

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np

from wp_common.edges import Edge
from wp_common.task import CLASSES, LOGIT, Task
from wp_keras.ops import Filters, Network, Op, evaluate_in_chunks
from wp_keras.quantizers import Grid, Range
from wp_keras.ranges import RangeKeeper, channel_key
from wp_keras.tracing import Value, refusal

# An edge changes how the model is fed or read, so it must make the steps this much finer. Short
# of that, plain int8 loses under 0.3% of the variance.
_WORTH_AN_EDGE = 6.0
_MAX_UNITS = 32  # in a wider output, a channel that hardly moves is dead, not in other units
_HEADROOM = 1.1


class DeviceNetwork:
    def __init__(self, network: Network, keeper: RangeKeeper) -> None:
        self.network = dataclasses.replace(network, ops=list(network.ops))
        self.task = task_of([keeper], network)
        self.edges: dict[Value, Edge] = {}  # of inputs and outputs
        self._keeper, self._ranges = keeper, dict[Value, Range]()
        for value in network.inputs:
            self._take_out_first_step([value], value)
        for op in network.ops:
            is_join = op.kind == "concatenate" and op.options["axis"] == -1
            is_join &= len({*op.inputs}) == len(op.inputs)
            if is_join and all(x in network.inputs and self._only_reader(x) for x in op.inputs):
                self._take_out_first_step(op.inputs, op.output)
        for value, meaning in zip(network.outputs, self.task.meanings, strict=True):
            if meaning not in (CLASSES, LOGIT) and network.outputs.count(value) == 1:
                self._take_out_last_step(value)

    def range_of(self, value: Value) -> Range:
        bounds = self._ranges.get(value) or self._keeper.stored_range(self.network.range_key(value))
        if bounds is None:
            raise refusal(
                value.name, "it has no activation range; call wp.calibrate(model, x) and save again"
            )
        return bounds

    def rounded_input(self, number: int, x: np.ndarray) -> np.ndarray:
        """In the model's units."""
        value = self.network.inputs[number]
        if edge := self.edges.get(value):
            return edge.to_model(self._rounded(value, edge.to_graph(x)))
        return self._rounded(value, x.astype(np.float32))

    def run(self, x: Sequence[np.ndarray], rounded: Collection[Value] = ()) -> list[np.ndarray]:
        """In float, but for the tensors of `rounded`, which are put on their grids."""
        network, tensors = self.network, {}

        def hold(value: Value, values: np.ndarray) -> None:
            tensors[value] = self._rounded(value, values) if value in rounded else values

        for value, array in zip(network.inputs, x, strict=True):
            array = np.asarray(array, np.float32).reshape(-1, *value.shape)
            hold(value, self.edges[value].to_graph(array) if value in self.edges else array)
        for op in network.ops:
            hold(op.output, evaluate_in_chunks(op, [tensors[value] for value in op.inputs]))
            for value in network.spent(op):
                del tensors[value]
        return [
            self.edges[value].to_model(tensors[value]) if value in self.edges else tensors[value]
            for value in network.outputs
        ]

    def _rounded(self, value: Value, values: np.ndarray) -> np.ndarray:
        scale, zero = Grid.covering(*self.range_of(value))
        return np.clip(np.round(values / scale), -128 - zero, 127 - zero) * np.float32(scale)

    def _take_out_first_step(self, inputs: list[Value], value: Value) -> None:
        """`value` is the one input, or the inputs side by side."""
        path, factor = list[Op](), 1.0
        while (op := self._only_reader(path[-1].output if path else value)) and not op.is_affine:
            if op.kind != "rescale" and (op.kind != "reshape" or len(inputs) > 1):
                return
            path.append(op)
            factor *= op.options.get("factor", 1.0)
        if not op or not op.filters or op.output in self.network.outputs:
            return
        scales, bounds = factor * op.filters.scales, self.range_of(op.output)
        coarse = np.abs(scales).max() * Grid.covering(*self.range_of(value)).scale
        if coarse < _WORTH_AN_EDGE * Grid.covering(*bounds).scale:
            return
        scales = np.where(np.abs(scales) < 1e-20, 1e-20, scales)
        ends = np.cumsum([x.shape[-1] for x in inputs[:-1]], dtype=int)
        parts = np.split(np.array([1 / scales, -op.filters.bias / scales]), ends, axis=1)
        self.edges |= {x: Edge.of(*part) for x, part in zip(inputs, parts, strict=True)}
        self._ranges |= dict.fromkeys([*inputs, value], bounds)  # their ends also do a ReLU's work
        for each in (*path, op):
            self._ranges[each.output] = bounds
            self._replace(each, Op("reshape", each.layer, each.inputs, each.output))

    def _take_out_last_step(self, value: Value) -> None:
        op, path = self.network.maker(value), [value]
        while op and op.kind in ("reshape", "rescale") and self._only_reader(op.inputs[0]):
            path.append(op.inputs[0])
            op = self.network.maker(op.inputs[0])
        if not op or not op.filters or self.network.readers(value):
            return
        stored = (
            self._keeper.stored_range(channel_key(op.output.name, channel))
            for channel in range(op.output.shape[-1])
        )
        whole = self.range_of(op.output)
        lows, highs = np.array([each or whole for each in stored]).T
        spans = (highs - lows)[highs > lows]
        if not len(spans) or (op.clamp and not (lows > 0).all()) or op.bounds[1] < np.inf:
            return
        needed = spans.min() if len(lows) <= _MAX_UNITS else np.median(spans)
        # The step itself must be at fault, by its bias or by the sizes of its filters.
        sizes = np.linalg.norm(op.filters.real.reshape(len(lows), -1), axis=1)[highs > lows]
        own = max(np.abs(op.filters.bias).max(), needed * sizes.max() / max(sizes.min(), 1e-30))
        if min(own, 255 * Grid.covering(*whole).scale) < _WORTH_AN_EDGE * needed:
            return
        halves = _HEADROOM * np.where(highs > lows, highs - lows, spans.min()) / 2
        middles = ((lows + highs) / 2).astype(np.float32)
        filters = _within(op.filters, middles, halves)
        self._replace(op, dataclasses.replace(op, filters=filters, clamp=None))
        factor = 1.0
        for each in filter(None, map(self.network.maker, path[:-1])):
            factor *= each.options.get("factor", 1.0)
            self._replace(each, Op("reshape", each.layer, each.inputs, each.output))
        self.edges[value] = Edge.of(factor * halves, factor * middles)
        self._ranges |= dict.fromkeys(path, (-1.0, 1.0))

    def _only_reader(self, value: Value) -> Op | None:
        readers = self.network.readers(value)
        return readers[0] if len(readers) == 1 and value not in self.network.outputs else None

    def _replace(self, old: Op, new: Op) -> None:
        self.network.ops[self.network.ops.index(old)] = new


def task_of(keepers: Sequence[RangeKeeper], network: Network) -> Task:
    """The stored one, unless the layers have since become part of another model."""
    stored = keepers[0].task if keepers else None
    if stored and len(stored.meanings) == len(network.outputs):
        return stored
    return network.implied_task()


def _within(filters: Filters, middles: np.ndarray, halves: np.ndarray) -> Filters:
    scales, bias = filters.scales / halves, (filters.bias - middles) / halves
    return dataclasses.replace(filters, scales=scales, bias=bias)
