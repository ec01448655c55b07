"""A calibrated float graph -> the twin: an int8 graph of builtin ops, which hold their pooling."""

import dataclasses
from typing import Any

import numpy as np

from wp_graph.audio.front_end import FrontEnd
from wp_graph.fixed_point import NO_ACTIVATION, RELU, RELU6
from wp_graph.graph import Graph, Operator, Shape, Tensor, image_shape
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.passes.crops import crop_early
from wp_graph.passes.edges import with_edges
from wp_graph.passes.pruning import prune
from wp_graph.quantization import Quantization, grid_of
from wp_graph.short_factors import is_faint, short_scales
from wp_graph.weights import int8_constants


def twin_of(graph: Graph) -> Graph:
    prune(twin := unpruned_twin(graph))
    crop_early(twin)
    for op in twin.operators:
        if op.pooling:
            _shorten_faint_factors(op)
    return twin


def unpruned_twin(graph: Graph) -> Graph:
    return Quantizer(with_edges(graph)).twin


def _shorten_faint_factors(op: Operator) -> None:
    """The least short factor would hide that such a filter has no effect, so it gets that last."""
    x, old, ends = op.source, op.filter_scales(), (op.source.scale, op.output.scale)
    new = np.where(is_faint(old, *ends), short_scales(old, *ends, False), old)
    op.inputs[1:] = int8_constants(x, op.inputs[1].values, new, op.bias() * old * x.scale)


class Quantizer:
    """What the definition of an operator writes its int8 form with."""

    _op: Operator  # the float one in hand

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._group_size = next(
            (op.pooling.pool.group_size for op in graph.operators if op.pooling), 8
        )
        self._tensors = {x: _activation(x.name, x.shape, self.grid(x)) for x in graph.inputs}
        for x, tensor in self._tensors.items():
            tensor.edge = x.edge
        self.twin = Graph([*self._tensors.values()], [], [], graph.task, findings=graph.findings)
        self.twin.input_record = graph.input_record
        for self._op in graph.operators:
            kind, reader = KINDS[self._op.kind], graph.only_reader(self._op.output)
            if reader and KINDS[reader.kind].takes_in(self._op):
                continue
            self._tensors[self._op.output] = kind.quantize(self._op, self)
            if isinstance(kind, Filters):
                self._note_pooling(self.twin.operators[-1])
        for y, name in zip(graph.outputs, graph.output_names, strict=True):
            tensor = self._tensors[y]
            tensor = self.reshaped(tensor, y.shape, tensor in self.twin.inputs + self.twin.outputs)
            tensor.name, tensor.edge, tensor.score = name, y.edge, y.score
            self.twin.outputs.append(tensor)

    def begin_with(self, front_end: FrontEnd) -> Tensor:
        """Makes the op's output the input of the twin, in place of the waveform."""
        features = self._op.output
        x = _activation(self._op.source.name, features.shape, self.grid(features))
        x.front_end, self.twin.inputs = front_end, [x]
        return x

    def grid(self, tensor: Tensor) -> Quantization:
        """The one that a float tensor gets."""
        if self.is_joined(tensor):  # spares a requantization
            return self._grid_wanted_by(self._graph.readers(tensor)[0])
        grid = grid_of(tensor)
        if reader := self._graph.only_reader(tensor):
            grid = KINDS[reader.kind].input_grid(reader, grid)
        return grid._replace(scale=min(grid.scale, float(np.float32(self._ceiling(tensor) / 255))))

    def taken_in(self, op: Operator) -> Operator | None:
        """The op before this one, if it was left for this one to do."""
        return None if op.source in self._tensors else self._graph.maker(op.source)

    def is_joined(self, tensor: Tensor) -> bool:
        reader = self._graph.only_reader(tensor)
        if not reader or not (reader.kind == "CONCATENATION" or "Grids" in reader.options):
            return False
        has_ceiling = self._ceiling(tensor) < np.inf
        return not has_ceiling and self._clips_as_it_must(tensor, self._grid_wanted_by(reader))

    def _grid_wanted_by(self, reader: Operator) -> Quantization:
        return reader.options["Grids"][0] if "Grids" in reader.options else self.grid(reader.output)

    def _clips_as_it_must(self, tensor: Tensor, grid: Quantization) -> bool:
        """Whether `grid` ends within a step of where the tensor's maker clips, or sooner."""
        if not (maker := self._graph.maker(tensor)) or not maker.clip:
            return True
        low, high = ((code - grid.zero_point) * grid.scale for code in (-127, 126))
        return high <= maker.clip[1] and (low >= maker.clip[0] or maker.relu is not None)

    def _ceiling(self, tensor: Tensor) -> float:
        """One that no builtin op has, so that the end of the grid must stand for it."""
        maker = self._graph.maker(tensor)
        return maker.relu if maker and maker.relu and maker.relu != 6 else np.inf

    def fused(self) -> dict[str, Any]:
        """The option for the ReLU that the op ends with."""
        known = {None: NO_ACTIVATION, 6.0: RELU6}
        return {"FusedActivationFunction": known.get(self._op.relu, RELU)}

    def operand(self, tensor: Tensor, layout: str = "") -> Tensor:
        """The int8 form of a float tensor, in the layout that the op's kind needs.

        Tensors keep the shape that they were made in until a reader needs another.
        """
        x = self._tensors[tensor]
        shapes = {"any": x.shape, "own": tensor.shape, "image": (1, *image_shape(tensor.shape))}
        return self.reshaped(x, shapes[layout or KINDS[self._op.kind].layout])

    def reshaped(
        self, x: Tensor, shape: Shape, force: bool = False, grid: Quantization | None = None
    ) -> Tensor:
        """With a `grid`, the same bytes stand for other numbers."""
        if x.shape == shape and not force and not grid:
            return x
        output = _activation("", shape, grid or Quantization(x.scale, x.zero_point))
        self.twin.operators.append(Operator("RESHAPE", [x, Tensor.constant("", shape)], output))
        return output

    def emit(
        self, kind: str, inputs: list[Tensor], grid: Quantization | None = None, **options: Any
    ) -> Tensor:
        own = KINDS[self._op.kind]
        if grid is None and own.keeps_grid:
            grid = Quantization(inputs[0].scale, inputs[0].zero_point)
        elif grid is None and own.fixed_range:
            grid = Quantization.covering(*own.fixed_range)
        output = _activation(self._op.layer, (1,), grid or self.grid(self._op.output))
        op = Operator(kind, inputs, output, options, layer=self._op.layer)
        output.shape = KINDS[kind].shape(op)
        self.twin.operators.append(op)
        return output

    def _note_pooling(self, made: Operator) -> None:
        op, channels = self._op, made.source.shape[-1]
        if not (held := op.pooling):
            narrow = f"{channels} input channels" if channels < self._group_size else ""
            made.unpooled_reason = op.unpooled_reason or narrow or "not wrapped"
            return
        # The levels were found on the layer's own input grid. That differs from this tensor's if
        # the layer is called twice, or if the tensor shares the grid of a concatenation.
        ratio = held.input_scale / made.source.scale
        levels = tuple((int(np.clip(round(n * ratio), 1, 255)), zero) for n, zero in held.levels)
        made.pooling = dataclasses.replace(
            held, input_scale=made.source.scale, levels=levels, negated=op.filter_scales() < 0
        )


def _activation(name: str, shape: Shape, grid: Quantization) -> Tensor:
    return Tensor(name, shape, "int8", (float(np.float32(grid.scale)),), (grid.zero_point,))
