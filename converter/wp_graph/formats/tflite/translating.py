"""Goes through the ops of another converter's .tflite, and hands each to its translation."""

from typing import Any

import numpy as np

from wp_graph.builder import float_tensor
from wp_graph.executor import Arrays, Tensors
from wp_graph.formats.importing import arithmetic, transposes
from wp_graph.formats.importing.foreign import ForeignModel, run_tensors
from wp_graph.formats.importing.importer import View
from wp_graph.formats.importing.walking import Node, Walk, with_fewest_transposes
from wp_graph.formats.tflite import constants, recurrent
from wp_graph.formats.tflite.ops import OPS
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS

_OF_VARIABLES = ("CALL_ONCE", "VAR_HANDLE", "READ_VARIABLE", "ASSIGN_VARIABLE")
_WITHIN_INPUT_RANGE = (  # beside those whose definition says that they keep their grid
    *(*constants.RESHAPES, "PADV2", "SLICE", "SPLIT", "SPLIT_V", "UNPACK", "CONCATENATION", "PACK"),
    *("TILE", "BROADCAST_TO", "REVERSE_V2", "QUANTIZE"),
    *("MIRROR_PAD", "DEPTH_TO_SPACE", "SPACE_TO_DEPTH", "READ_VARIABLE"),
)


def translate(model: ForeignModel, x: Arrays, channels_last: bool) -> tuple[Walk, Tensors]:
    """The walk, and what LiteRT makes of the inputs `x` in each tensor."""
    if channels_last and model.may_be_channels_first:
        walk = with_fewest_transposes(x, lambda turned: _TfliteWalk(model, x, turned, False))
    else:
        walk = _TfliteWalk(model, x, (), turns_outputs=False)
    if walk.turned:  # only now, or a last transpose would pass for a channels-first input
        walk = _TfliteWalk(model, x, walk.turned, turns_outputs=True)
    wanted = [result.tensor for result in walk.results]
    return walk, dict(zip(wanted, run_tensors(model, x, wanted or None), strict=False))


class _TfliteWalk(Walk):
    kinds = (*OPS, *_OF_VARIABLES, *constants.FOLDED)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._held: dict[str, transposes.Value] = {}  # by each variable, so far
        super().__init__(*arguments, **options)

    def value(self, tensor: Tensor) -> Any:
        if tensor not in self.values:
            self.values[tensor] = constants.constant_of(self.importer, tensor)
            if not np.isfinite(self.values[tensor]).all():
                raise self.importer.refuse("its weights hold NaN or infinity", "get it again")
        return self.values[tensor]

    def visit(self, n: Node) -> None:
        for tensor, value in zip(n.op.outputs, self._made(n), strict=True):
            if tensor in self.values or tensor.data is not None or len(tensor.scales) > 1:
                raise n.refuse(f"tensor {tensor.name!r} cannot be written", "get the file again")
            if isinstance(value, transposes.Value) and _may_saturate(n.op, tensor):
                value = arithmetic.saturated(n.b, value, tensor)
            self.keep(tensor, value)

    def _made(self, n: Node) -> list[Any]:
        if n.kind in _OF_VARIABLES:
            return self._of_variable(n)
        count = recurrent.LSTM_OPERANDS if n.kind == recurrent.FUSED_LSTM else None
        inputs = list(map(self.value, n.op.inputs[:count]))
        if n.kind == "SHAPE":
            return [np.array(inputs[0].shape, np.int32)]
        if all(isinstance(x, np.ndarray) for x in inputs):
            return constants.fold(n, *inputs)
        if n.kind not in OPS:
            raise n.refuse("it is supported only on shapes and other constants")
        return OPS.apply(n, inputs)

    def _of_variable(self, n: Node) -> list[Any]:
        if n.kind in ("CALL_ONCE", "VAR_HANDLE"):
            return [n.option("SharedName")] * len(n.op.outputs)
        name, y = self.value(n.op.inputs[0]), n.op.output
        if n.kind == "ASSIGN_VARIABLE":
            self._held[name] = transposes.computed(n.b, self.value(n.op.inputs[1]))
            return []
        if name not in self._held:
            self.variables[name] = y, float_tensor(n.b.unique(name), y.shape)
            self._held[name] = View(self.variables[name][1], y.shape)
        return [self._held[name]]

    def _graph(self, inputs: list[Tensor], turns_outputs: bool) -> Graph:
        """Each variable is one more input, and one more output."""
        graph, b = super()._graph(inputs, turns_outputs), self.importer
        for name, (_, x) in self.variables.items():
            graph.inputs.append(x)
            graph.outputs.append(b.tensor(transposes.plain(b, self._held[name]), x.shape[1:]))
            graph.output_names += (x.name,)
        return graph


def _may_saturate(op: Operator, output: Tensor) -> bool:
    definition = KINDS.get(op.kind)
    if definition and definition.fixed_range:
        return False
    only_picks = op.kind in _WITHIN_INPUT_RANGE or (definition and definition.keeps_grid)
    real = (x for x in op.inputs if x.is_quantized or x.is_float)
    return not only_picks or any(x.is_float or x.limits != output.limits for x in real)
