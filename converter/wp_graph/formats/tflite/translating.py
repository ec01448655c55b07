"""Goes through the ops of another converter's .tflite, and hands each to its translation."""

from typing import Any

import numpy as np

from wp_graph.executor import Arrays, Tensors
from wp_graph.formats.importing import arithmetic, transposes
from wp_graph.formats.importing.foreign import ForeignModel, run_tensors
from wp_graph.formats.importing.walking import Node, Walk, with_fewest_transposes
from wp_graph.formats.tflite import constants, recurrent
from wp_graph.formats.tflite.ops import OPS
from wp_graph.graph import Operator, Tensor
from wp_graph.operators import KINDS

_WITHIN_INPUT_RANGE = (  # beside those whose definition says that they keep their grid
    *(*constants.RESHAPES, "PADV2", "SLICE", "SPLIT", "SPLIT_V", "UNPACK", "CONCATENATION", "PACK"),
    *("TILE", "BROADCAST_TO", "REVERSE_V2", "QUANTIZE"),
    *("MIRROR_PAD", "DEPTH_TO_SPACE", "SPACE_TO_DEPTH"),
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
    kinds = (*OPS, *constants.FOLDED)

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
            if tensor.index < 0:  # it stands for a delay line, and LiteRT does not know it
                self.values[tensor] = value
            else:
                self.keep(tensor, value)

    def _made(self, n: Node) -> list[Any]:
        count = recurrent.LSTM_OPERANDS if n.kind == recurrent.FUSED_LSTM else None
        inputs = list(map(self.value, n.op.inputs[:count]))
        if n.kind == "SHAPE":
            return [np.array(inputs[0].shape, np.int32)]
        if all(isinstance(x, np.ndarray) for x in inputs):
            return constants.fold(n, *inputs)
        if n.kind not in OPS:
            raise n.refuse("it is supported only on shapes and other constants")
        return OPS.apply(n, inputs)


def _may_saturate(op: Operator, output: Tensor) -> bool:
    definition = KINDS.get(op.kind)
    if definition and definition.fixed_range:
        return False
    only_picks = op.kind in _WITHIN_INPUT_RANGE or (definition and definition.keeps_grid)
    real = (x for x in op.inputs if x.is_quantized or x.is_float)
    return not only_picks or any(x.is_float or x.limits != output.limits for x in real)
