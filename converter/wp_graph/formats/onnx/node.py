"""What the translation of a node works with."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from wp_graph.builder import float_tensor
from wp_graph.formats.importing import turns
from wp_graph.formats.importing.arithmetic import affine
from wp_graph.formats.importing.importer import Importer
from wp_graph.formats.importing.translating import translate
from wp_graph.formats.importing.turns import Value
from wp_graph.formats.onnx.reading import OPSET
from wp_graph.graph import Operator, Shape

NODES: dict[str, Callable[..., Any]] = {}  # each takes a Node, and its inputs or None
TAKE_ANY_INPUTS = set[str]()  # all others take one computed input, and then constants
_Function = TypeVar("_Function", bound=Callable[..., Any])
_FLOAT = float_tensor("", ())


def translates(*kinds: str, any_inputs: bool = False) -> Callable[[_Function], _Function]:
    def register(function: _Function) -> _Function:
        NODES.update(dict.fromkeys(kinds, function))
        TAKE_ANY_INPUTS.update(kinds if any_inputs else ())
        return function

    return register


class Node:
    def __init__(self, importer: Importer, op: Operator) -> None:
        self.b, self.op, self.kind, self.refuse = importer, op, op.kind, importer.refuse
        self.opset: int = op.options[OPSET]
        self.shape: Shape = op.output.shape  # as ONNX Runtime found it

    def option(self, name: str, default: Any = None) -> Any:
        return self.op.options.get(name, default)

    def setting(self, name: str, given: np.ndarray | None, default: Any = None) -> Any:
        """One that older opsets have as an option, and newer ones as an input."""
        return self.option(name, default) if given is None else given.tolist()

    def builtin(self, kind: str, *inputs: Any, **options: Any) -> Any:
        """What that op of a .tflite gives. Numbers and lists become constants."""
        self.b.op = Operator(kind, [_FLOAT] * 3, _FLOAT, options)
        return translate(self.b, *(x if isinstance(x, Value) else np.asarray(x) for x in inputs))

    def affine(self, x: Value, scale: Any, offset: Any) -> Value:
        return turns.value_by_value(self.b, affine, x, np.asarray(scale), np.asarray(offset))

    def along(self, axis: int, x: Value, step: Callable[[Value], Value]) -> Value:
        """step(x), for a step that wants that axis last."""
        order = turns.moved_last(self.b.axis(axis, len(x.shape)), len(x.shape))
        y = step(turns.transposed(self.b, x, order))
        return turns.transposed(self.b, y, turns.inverse(order))
