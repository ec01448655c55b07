"""The walk over the ops of another tool's file, which is the same for every format."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.layouts import ChannelsFirst, shape_with_channels_last
from wp_graph.builder import float_tensor
from wp_graph.formats.importing import arithmetic, turns
from wp_graph.formats.importing.checking import Translated
from wp_graph.formats.importing.importer import Importer, View, op_refusal
from wp_graph.formats.tflite.original import ForeignModel, batch_of_one
from wp_graph.graph import Graph, Operator, Shape, Tensor
from wp_graph.meanings import implied_task


class Walk:
    """A subclass gives each op its values, in `visit`."""

    def __init__(self, original: ForeignModel, shapes: Sequence[Shape], turned: set[int]) -> None:
        """The inputs with the numbers in `turned` get their first axis last."""
        self.original, self.importer, self.turned = original, Importer(), tuple(sorted(turned))
        self.values: dict[Tensor, Any] = {}
        self.results = list[Translated]()
        self._inputs = [self._input(n, shape) for n, shape in enumerate(shapes)]

    def visit(self, op: Operator) -> None:
        raise NotImplementedError

    def value(self, tensor: Tensor) -> Any:
        raise NotImplementedError

    def keep(self, tensor: Tensor, value: Any) -> None:
        b, self.values[tensor] = self.importer, value
        if isinstance(value, turns.Value):
            b.require_size(value.shape)
            b.spend("values", value.size)  # the check holds each, even where we make no op
            self.results.append(Translated(b.place, tensor, value, b.is_approximate))

    def graph(self, turns_outputs: bool) -> Graph:
        """With a QUANTIZE wherever the file rounds anew, which the check needs."""
        b, outputs, turned = self.importer, [], []
        for b.number, b.op in enumerate(self.original.operators):
            b.place, b.is_approximate = self.original.place(b.op, b.number), False
            self.visit(b.op)
        for number, tensor in enumerate(self.original.outputs):
            b.place = f"Output {tensor.name[:120]!r}"
            x = turns.computed(b, self.value(tensor))
            is_image = (rank := len(x.shape)) in (3, 4) and x.shape[0] == 1
            if turns_outputs and is_image and turns.order_of(x) == turns.moved_last(1, rank):
                x = x.stored
                turned.append(number)
            x = turns.plain(b, x)
            shape = x.shape[1:] if len(x.shape) > 1 and x.shape[0] == 1 else x.shape or (1,)
            outputs.append(b.tensor(x, shape))
        names = tuple(b.unique(tensor.name or "output") for tensor in self.original.outputs)
        graph = Graph(self._inputs, b.operators, outputs, output_names=names, hop=self.original.hop)
        if layout := ChannelsFirst(self.turned, tuple(turned)):
            graph.task = replace(implied_task(graph), channels_first=layout)
        return graph

    def _input(self, number: int, shape: Shape) -> Tensor:
        b, tensor = self.importer, self.original.inputs[number]
        b.place = f"Input {tensor.name[:120]!r}"
        b.require_size(shape)
        b.spend("values", int(np.prod(shape)))
        is_turned = number in self.turned
        shape = shape_with_channels_last(shape) if is_turned else shape
        ours = float_tensor(b.unique(tensor.name or "input"), shape)
        x = arithmetic.saturated(b, tensor, View(ours, batch_of_one(tensor, shape)))
        self.values[tensor] = turns.turned(x, turns.moved_last(1, len(x.shape))) if is_turned else x
        return ours


def with_fewest_transposes(
    shapes: Sequence[Shape], walked: Callable[[set[int]], tuple[Walk, Graph]]
) -> tuple[Walk, Graph]:
    """No file says which inputs are channels-first. Those are, whose turning spares transposes."""
    tried: dict[frozenset[int], tuple[Walk, Graph] | WeightPoolError] = {}

    def cost(turned: frozenset[int]) -> tuple[float, int]:
        """In a tie, a first axis of one is taken for a lone channel."""
        if turned not in tried:
            try:
                tried[turned] = walked(set(turned))
            except WeightPoolError as refusal:
                tried[turned] = refusal
        if isinstance(result := tried[turned], WeightPoolError):
            return np.inf, -len(turned)
        moved = sum(op.output.size for op in result[1].used_operators() if op.kind == "TRANSPOSE")
        return moved, sum(1 if shapes[number][0] > 1 else -1 for number in turned)

    images = frozenset(number for number, shape in enumerate(shapes) if len(shape) in (2, 3))
    best = min(images, frozenset[int](), key=cost)
    for number in sorted(images)[:8]:  # more would take long, and no small model has them
        best = min(best, best ^ {number}, key=cost)
    if isinstance(result := tried[best], WeightPoolError):
        raise result
    return result


def require_known(original: ForeignModel, is_known: Callable[[Operator], bool]) -> None:
    """Names them all at once, so that the user need not find them one by one."""
    if unknown := [op for op in original.operators if not is_known(op)]:
        others = sorted({op.kind for op in unknown} - {unknown[0].kind})[:8]
        also = f", and neither {'are' if others[1:] else 'is'} {', '.join(others)}" * bool(others)
        place = original.place(unknown[0], original.operators.index(unknown[0]))
        raise op_refusal(place, f"it is not supported{also}", "see docs/supported.md")


def without_marks(graph: Graph) -> Graph:
    """Once it is checked, the marks of rounding have done their work."""
    same: dict[Tensor, Tensor] = {}
    for op in graph.operators:
        op.inputs = [same.get(x, x) for x in op.inputs]
        if op.kind == "QUANTIZE":
            same[op.output] = op.source
    return replace(graph, outputs=[same.get(y, y) for y in graph.outputs])
