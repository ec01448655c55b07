"""The walk over the ops of another tool's file, which is the same for every format."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import as_unhandled
from wp_common.input_record import InputRecord
from wp_common.layouts import ChannelsFirst, shape_with_channels_last
from wp_graph.builder import float_tensor
from wp_graph.executor import Arrays
from wp_graph.formats.importing import arithmetic, named, transposes
from wp_graph.formats.importing.checking import Translated
from wp_graph.formats.importing.foreign import ForeignModel, batch_of_one
from wp_graph.formats.importing.importer import SEE_DOCS, Importer, View, op_refusal
from wp_graph.formats.importing.scores import PICKS_CLASS
from wp_graph.graph import Graph, Operator, Shape, Tensor
from wp_graph.meanings import implied_task
from wp_graph.refusals import Refusals

_Function = TypeVar("_Function", bound=Callable[..., Any])


class Node:
    """An op of the file, with the importer that takes its translation."""

    def __init__(self, importer: Importer, op: Operator) -> None:
        self.b, self.op, self.kind, self.refuse = importer, op, op.kind, importer.refuse
        self.option: Callable[..., Any] = op.options.get
        self.shape = op.output.shape  # in an ONNX file, as ONNX Runtime found it

    def setting(self, name: str, given: np.ndarray | None, default: Any = None) -> Any:
        """One that older files have as an option, and newer ones as an input."""
        return self.option(name, default) if given is None else given.tolist()


class Translations(dict[str, Callable[..., Any]]):
    """Of a format's kinds of op. Each takes a Node and its inputs, and gives a value or a list."""

    def __init__(self) -> None:
        self.take_any_inputs: set[str] = set()  # all others take a tensor, and then constants

    def of(self, *kinds: str, any_inputs: bool = False) -> Callable[[_Function], _Function]:
        def register(function: _Function) -> _Function:
            self.update(dict.fromkeys(kinds, function))
            self.take_any_inputs.update(kinds if any_inputs else ())
            return function

        return register

    def by_name(self, *kinds: str) -> None:
        """For those of `named.py`."""
        self.of(*kinds, any_inputs=True)(lambda n, *x: named.by_name(n.b, n.kind, n.op.options, *x))

    def apply(self, n: Node, inputs: Sequence[Any]) -> list[Any]:
        if n.kind not in self.take_any_inputs:
            for x in (x for x in inputs[1:] if x is not None):
                n.b.constant(x)
            transposes.computed(n.b, inputs[0])
        made = self[n.kind](n, *inputs)
        return made if isinstance(made, list) else [made]


class Walk:
    """Its `graph` has a QUANTIZE wherever the file rounds anew, which the check needs."""

    kinds: Collection[str]  # of the ops that the format can translate

    def __init__(
        self, model: ForeignModel, x: Arrays, turned: Collection[int], turns_outputs: bool
    ) -> None:
        """`x` gives the shapes of the inputs. Those in `turned` get their first axis last."""
        self.model, self.importer = model, Importer()
        self.turned = tuple(n for n in sorted(turned) if model.inputs[n].shape[0] == 1)
        self.variables: dict[str, tuple[Tensor, Tensor]] = {}  # as the file reads each, and as ours
        self.values: dict[Tensor, Any] = {}
        self.results: list[Translated] = []
        inputs = [self._input(number, each.shape[1:]) for number, each in enumerate(x)]
        refusals, lost = Refusals(), set[Tensor]()
        for number, op in enumerate(model.operators):
            self.importer.begin(model.place(op, number), number, op.layer)
            with refusals.of(op.kind), as_unhandled(self.importer.place, SEE_DOCS):
                if op.kind not in self.kinds:
                    raise self.importer.refuse(unknown_cause(op.kind))
                if lost.isdisjoint(op.inputs):
                    self.visit(Node(self.importer, op))
                    continue
            # Later ops are still looked at, if the shapes of their inputs are sure.
            for y in op.outputs:
                if (y.is_float or y.is_quantized) and y.shape and {*y.free_axes} <= {0}:
                    self.values[y] = View(float_tensor("", (y.size,)), y.shape)
                elif y.name:
                    lost.add(y)
        refusals.require_none()
        self.graph = self._graph(inputs, turns_outputs)

    def visit(self, n: Node) -> None:
        """Gives the op's outputs their values."""
        raise NotImplementedError

    def value(self, tensor: Tensor) -> Any:
        raise NotImplementedError

    def keep(self, tensor: Tensor, value: Any) -> None:
        b, self.values[tensor] = self.importer, value
        if isinstance(value, transposes.Value):
            b.require_size(value.shape)
            b.spend("values", value.size)  # the check holds each, even where we make no op
            self.results.append(Translated(b.place, tensor, value, b.is_approximate))

    def _graph(self, inputs: list[Tensor], turns_outputs: bool) -> Graph:
        b, outputs, turned = self.importer, [], []
        for number, tensor in enumerate(self.model.outputs):
            b.place = f"Output {tensor.name[:120]!r}"
            x = transposes.computed(b, self.value(tensor))
            is_image = (rank := len(x.shape)) in (3, 4) and x.shape[0] == 1
            if (
                turns_outputs
                and is_image
                and transposes.order_of(x) == transposes.moved_last(1, rank)
            ):
                x = x.stored
                turned.append(number)
            x = transposes.plain(b, x)
            shape = x.shape[1:] if len(x.shape) > 1 and x.shape[0] == 1 else x.shape or (1,)
            outputs.append(b.tensor(x, shape))
        names = tuple(b.unique(tensor.name or "output") for tensor in self.model.outputs)
        graph = Graph(inputs, b.operators, outputs, output_names=names)
        graph.input_record = InputRecord(class_names=self.model.input_record.class_names)
        if layout := ChannelsFirst(self.turned, tuple(turned)):
            graph.task = replace(implied_task(graph), channels_first=layout)
        return graph

    def _input(self, number: int, shape: Shape) -> Tensor:
        b, tensor = self.importer, self.model.inputs[number]
        is_turned = number in self.turned
        shape = shape_with_channels_last(shape) if is_turned else shape
        ours = float_tensor(b.unique(tensor.name or "input"), shape)
        x = arithmetic.saturated(b, View(ours, batch_of_one(tensor, shape)), tensor)
        self.values[tensor] = (
            transposes.turned(x, transposes.moved_last(1, len(x.shape))) if is_turned else x
        )
        return ours


def with_fewest_transposes(x: Arrays, walked: Callable[[frozenset[int]], Walk]) -> Walk:
    """No file says which inputs are channels-first. Those are, whose turning spares transposes."""
    tried: dict[frozenset[int], Walk | WeightPoolError] = {}

    def cost(turned: frozenset[int]) -> tuple[float, int]:
        """In a tie, a first axis of one is taken for a lone channel."""
        if turned not in tried:
            try:
                tried[turned] = walked(turned)
            except WeightPoolError as refusal:
                tried[turned] = refusal
        if isinstance(result := tried[turned], WeightPoolError):
            return np.inf, -len(turned)
        used = result.graph.used_operators()
        moved = sum(op.output.size for op in used if op.kind == "TRANSPOSE")
        return moved, sum(1 if x[number].shape[1] > 1 else -1 for number in turned)

    images = frozenset(number for number, each in enumerate(x) if each.ndim in (3, 4))
    best = min(images, frozenset[int](), key=cost)
    for number in sorted(images)[:8]:  # more would take long, and no small model has them
        best = min(best, best ^ {number}, key=cost)
    if isinstance(result := tried[best], WeightPoolError):
        raise result
    return result


def unknown_cause(kind: str) -> str:
    is_last_only = kind in PICKS_CLASS
    return "it is supported only as the last op" if is_last_only else "it is not supported"


def require_known(model: ForeignModel, kinds: Collection[str]) -> None:
    """For a model that cannot be walked."""
    refusals = Refusals()
    for number, op in enumerate(model.operators):
        with refusals.of(op.kind):
            if op.kind not in kinds:
                raise op_refusal(model.place(op, number), unknown_cause(op.kind))
    refusals.require_none()
