"""Goes through the nodes in order, hands each to its translation, and checks the results."""

import warnings
from typing import Any

import numpy as np

from wp_common.errors import DamagedFileError, as_corrupt_file
from wp_graph.formats.importing import turns
from wp_graph.formats.importing.checking import probes, require_like_original
from wp_graph.formats.importing.translating import fixed_shapes, translated
from wp_graph.formats.importing.walking import (
    Walk,
    require_known,
    with_fewest_transposes,
    without_marks,
)
from wp_graph.formats.onnx import arithmetic, filters, moves, recurrent  # noqa: F401 (they fill NODES)
from wp_graph.formats.onnx.node import NODES, TAKE_ANY_INPUTS, Node
from wp_graph.formats.onnx.patterns import ONLY_IN_CHAINS, with_chains_joined
from wp_graph.formats.onnx.reading import OnnxModel
from wp_graph.formats.onnx.tracing import live_nodes, trace, without_branches
from wp_graph.graph import Graph, Operator, Tensor


@translated.register
def _translated(model: OnnxModel, data: Any = None, channels_last: bool = False) -> Graph:
    shapes = fixed_shapes(model, data)
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        as_corrupt_file(remedy="export it again", suffix=model.suffix),
    ):
        x = probes(model, shapes)
        model = live_nodes(without_branches(model, x).copy())  # type: ignore[arg-type]
        require_known(model, lambda op: op.kind in (*NODES, *ONLY_IN_CHAINS))
        theirs = trace(model, x)
        model = live_nodes(with_chains_joined(model))
        require_known(model, lambda op: op.kind in NODES)

        def walked(turned: set[int]) -> tuple[Walk, Graph]:
            return (walk := _OnnxWalk(model, shapes, turned)), walk.graph(channels_last)

        walk, graph = with_fewest_transposes(shapes, walked) if channels_last else walked(set())
        require_like_original(graph, model.runtime, walk.results, x, theirs)
    return without_marks(graph)


class _OnnxWalk(Walk):
    def value(self, tensor: Tensor) -> Any:
        b = self.importer
        if tensor in self.values or not tensor.name:
            return self.values.get(tensor)
        if tensor.data is None:
            raise b.refuse(f"it needs {tensor.name[:120]!r}, an output that is not supported")
        b.spend("weights", tensor.data.size)
        self.values[tensor] = tensor.data
        return tensor.data

    def visit(self, op: Operator) -> None:
        b, inputs = self.importer, list(map(self.value, op.inputs))
        b.title = op.layer
        if op.kind not in TAKE_ANY_INPUTS:
            if any(isinstance(x, turns.Value) for x in inputs[1:]):
                raise b.refuse("its weights or settings are computed from the input")
            turns.computed(b, inputs[0])
        is_finite = (np.isfinite(x).all() for x in inputs if isinstance(x, np.ndarray))
        if op.kind not in ("Clip", "Max", "Min") and not all(is_finite):
            raise b.refuse("its weights hold NaN or infinity", "train it at a lower rate")
        if op.output.dtype != "float32" and not op.output.is_quantized and not _only_moves(op):
            raise b.refuse(f"it computes in {op.output.dtype}", "export the model in float32")
        try:
            with as_corrupt_file():
                made = NODES[op.kind](Node(b, op), *inputs)
        except DamagedFileError as damage:  # which it is not, since ONNX Runtime has run it
            raise b.refuse(f"this form of it is not supported ({damage.fault})") from damage
        values = made if isinstance(made, list) else [made]
        for tensor, value in zip(op.outputs, values, strict=False):
            if tensor.name:
                self.keep(tensor, value)


def _only_moves(op: Operator) -> bool:
    """Raw pixels may be turned before they are cast."""
    is_move = NODES[op.kind] in (moves.reshape, moves.transpose)
    return is_move or op.kind == "QuantizeLinear"
