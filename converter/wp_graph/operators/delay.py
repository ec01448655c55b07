"""The delay line of a streaming model, such as the cache before a causal convolution."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wp_graph.graph import NO_TENSOR, RESOURCE, Operator, Shape, Tensor
from wp_graph.operators.definition import Function, Int8Builder, defines
from wp_graph.operators.moves import Move
from wp_graph.stored_forms import StoredForm, like, starts_with


@defines("DELAY")
class DelayLine(Move):
    """Its input, after as many values of the samples before as fill the option Shape.

    Before the first sample those are zeros.
    """

    def shape(self, op: Operator) -> Shape:
        if np.prod(op.options["Shape"]) <= op.source.size:
            raise ValueError("it keeps nothing")
        return op.options["Shape"]

    def in_float(self, op: Operator) -> Function:
        new, y = op.source.size, op.output
        kept = y.codes(np.zeros(y.size - new))

        def function(x: np.ndarray) -> np.ndarray:
            nonlocal kept
            stream = np.append(kept, x)
            kept = stream[x.size :]
            return sliding_window_view(stream, y.size)[::new].copy()

        return function

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        x = quantizer.reshaped(quantizer.operand(op.source, "any"), (1, op.source.size))
        return quantizer.emit(self.name, [x], **op.options)

    def stored(self, op: Operator) -> list[Operator]:
        x, y, form = op.source, op.output, StoredForm()
        handle = form.emit("VAR_HANDLE", [], Tensor("", (), RESOURCE))
        before = form.emit("READ_VARIABLE", [handle], like(x, (1, y.size - x.size)))
        line = form.emit("CONCATENATION", [before, x], like(x, (1, y.size)), Axis=1)
        after = form.emit("STRIDED_SLICE", [line, [0, x.size], line.shape, [1, 1]], like(before))
        form.emit("ASSIGN_VARIABLE", [handle, after], NO_TENSOR)
        form.read_as(line, y)
        return form.ops

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        if ops[0].kind != "VAR_HANDLE" or len(ops) < 6 or len(ops[2].inputs) != 2:
            return None
        x, y = ops[2].inputs[1], ops[5].output
        op = Operator(self.name, [x], y, {"Shape": y.shape, "Stateful": True})
        return op if starts_with(ops, self.stored(op)) else None
