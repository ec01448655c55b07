"""LSTM, GRU and RNN. Their tensors are [step, batch, feature]."""

import itertools
from typing import Any

import numpy as np

from wp_common.worker import WorkerFailed
from wp_graph.executor import Arrays
from wp_graph.formats.importing import filters, moves, transposes
from wp_graph.formats.importing.importer import View, op_refusal
from wp_graph.formats.importing.transposes import Value
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.onnx.moves import NODES
from wp_graph.formats.onnx.reading import OnnxModel
from wp_graph.graph import Tensor
from wp_graph.recurrence.cells import BLOCKS, Cell

_SECONDS = 30
_BLOCKS = {"LSTM": "iofc", "GRU": "zrh", "RNN": "h"}  # of rows, in ONNX's order
_ROLES = {"LSTM": "gcc", "GRU": "gc", "RNN": "c"}  # of its activations: a gate's, or the curve


def require_whole_sequences(model: OnnxModel, x: Arrays) -> None:
    """Each recurrent node must see all its steps in one sample, or be handed its state."""
    for number, op in enumerate(model.operators):
        if op.kind not in _BLOCKS or any(x.name and x.data is None for x in op.inputs[5:7]):
            continue
        if op.inputs[0].shape[0] == 1 and _steps_follow_batch(model, x, op.inputs[0]):
            cause = "its time runs along the input's first axis, where the batch must be"
            raise op_refusal(model.place(op, number), cause, "export it with batch_first=True")


def _steps_follow_batch(model: OnnxModel, x: Arrays, sequence: Tensor) -> bool:
    """Whether it gets a second step when the inputs get a second row on their free first axes."""
    doubled = [
        np.repeat(each[0].reshape(tensor.shape), 2 if 0 in tensor.free_axes else 1, axis=0)[None]
        for tensor, each in zip(model.inputs, x, strict=True)
    ]
    try:
        return model.run(doubled, [sequence], _SECONDS)[0].shape[1] > 1
    except WorkerFailed:  # so that axis is not really free
        return False


def _cell(n: Node) -> Cell:
    named = [each.decode().lower() for each in n.option("activations", [])]
    roles = [*zip(itertools.cycle(_ROLES[n.kind]), named)]
    gates, curves = ({name for role, name in roles if role == own} for own in "gc")
    if gates - {"sigmoid"} or curves not in (set(), {"tanh"}, {"relu"}):
        raise n.refuse("its activations are not sigmoid for the gates, and tanh or ReLU elsewhere")
    gru = "gru" if n.option("linear_before_reset") else "gru_reset_before"
    return Cell({"LSTM": "lstm", "GRU": gru, "RNN": "simple"}[n.kind], *curves)


@NODES.of(*_BLOCKS, any_inputs=True)
def recurrent(
    n: Node,
    x: Value,
    kernels: np.ndarray,
    matrices: np.ndarray,
    biases: Any = None,
    lengths: Any = None,
    h: Any = None,
    c: Any = None,
    peepholes: Any = None,
) -> list[Value]:
    """The state after every step, and after the last."""
    if any(n.option(name) for name in ("clip", "input_forget", "layout")):
        raise n.refuse("it clips, couples its gates or has its batch first")
    for each in (kernels, matrices, biases, lengths, peepholes):
        if each is not None:
            n.b.constant(each)
    if np.any(peepholes):
        raise n.refuse("it has peepholes")
    (steps, batch, _), (directions, rows, units) = x.shape, matrices.shape
    if lengths is not None and (lengths != steps).any():
        raise n.refuse("it stops before the end of its sequence")
    b, cell = n.b, _cell(n)
    order = [_BLOCKS[n.kind].index(block) for block in BLOCKS[cell.kind]]
    picks = np.arange(rows).reshape(-1, units)[order].ravel()
    biases = np.zeros((directions, 2 * rows)) if biases is None else biases
    if shuffled := transposes.shuffled_rows(x):  # as after the convolutions of a spectrogram
        x, kernels = shuffled[0], kernels[..., shuffled[1]]
    states: list[Value] = []
    lasts: list[list[Value]] = []
    for way, (kernel, matrix, bias) in enumerate(zip(kernels, matrices, biases, strict=True)):
        weights = [each[picks] for each in (kernel, bias[:rows], matrix, bias[rows:])]
        goes_back = way == 1 or n.option("direction") == "reverse"
        for sample in range(batch):
            sequence = moves.part_of(b, x, [slice(None), sample])
            sequence = moves.reversed_steps(b, sequence, 0) if goes_back else sequence
            starts = [
                moves.part_of(b, each, [way, sample]) if isinstance(each, Value) else each
                for each in (h, c)[: 1 + (cell.kind == "lstm")]
            ]
            made, *ends = filters.recurrent(b, sequence, cell, *weights, starts=starts)
            y = View(made, (steps, units))
            lasts.append(ends)
            states.append(moves.reversed_steps(b, y, 0) if goes_back else y)
    ends = [moves.joined(b, parts, 0) for parts in zip(*lasts, strict=True)]
    return [
        transposes.reshaped(moves.joined(b, states, 1), (steps, directions, batch, units)),
        *(transposes.reshaped(each, (directions, batch, units)) for each in ends),
    ]
