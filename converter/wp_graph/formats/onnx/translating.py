"""Goes through the nodes in order, and hands each to its translation."""

from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_graph.executor import Arrays, Tensors
from wp_graph.formats.importing.walking import Node, Walk, require_known, with_fewest_transposes
from wp_graph.formats.onnx import arithmetic, filters, machine_learning, recurrent, transformers  # noqa: F401 (they fill NODES)
from wp_graph.formats.onnx.moves import NODES
from wp_graph.formats.onnx.reading import RESHAPES
from wp_graph.formats.onnx.tracing import live_nodes, trace, without_branches
from wp_graph.graph import Tensor

_OF_ANY_TYPE = (*RESHAPES, "Transpose", "QuantizeLinear")  # raw pixels may be turned, and then cast


def translate(model: Any, x: Arrays, channels_last: bool) -> tuple[Walk, Tensors]:
    """The walk over an OnnxModel, and what ONNX Runtime makes of the inputs `x` in each tensor."""
    model = without_branches(model, x).copy()
    model = live_nodes(model)
    try:
        theirs = trace(model, x)
    except WeightPoolError:
        require_known(model, NODES)  # ONNX Runtime may lack them too
        raise
    recurrent.require_whole_sequences(model, x)
    if channels_last:
        return with_fewest_transposes(x, lambda turned: _OnnxWalk(model, x, turned, True)), theirs
    return _OnnxWalk(model, x, (), turns_outputs=False), theirs


class _OnnxWalk(Walk):
    kinds = NODES

    def value(self, tensor: Tensor) -> Any:
        b = self.importer
        if tensor in self.values or not tensor.name:
            return self.values.get(tensor)
        if tensor.data is None:
            raise b.refuse(f"it needs {tensor.name[:120]!r}, an output that is not supported")
        b.spend("weights", tensor.data.size)
        self.values[tensor] = tensor.data
        return tensor.data

    def visit(self, n: Node) -> None:
        inputs, y = list(map(self.value, n.op.inputs)), n.op.output
        is_finite = (np.isfinite(x).all() for x in inputs if isinstance(x, np.ndarray))
        if n.kind not in ("Clip", "Max", "Min") and not all(is_finite):
            raise n.refuse("its weights hold NaN or infinity", "train it at a lower rate")
        if y.dtype not in ("float32", "bool") and not y.is_quantized and n.kind not in _OF_ANY_TYPE:
            raise n.refuse(f"it computes in {y.dtype}", "export the model in float32")
        for tensor, value in zip(n.op.outputs, NODES.apply(n, inputs), strict=False):
            if tensor.name:
                self.keep(tensor, value)
