"""LSTM, GRU and RNN. Their tensors are [step, batch, feature]."""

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
from wp_graph.recurrence.fed_back import WITHOUT_FED_BACK_STATE

_SECONDS = 30
_BLOCKS = {"LSTM": "iofc", "GRU": "zrh", "RNN": "h"}  # of rows, in ONNX's order
_USUAL = {"LSTM": ["sigmoid", "tanh", "tanh"], "GRU": ["sigmoid", "tanh"], "RNN": ["tanh"]}


def require_whole_sequences(model: OnnxModel, x: Arrays) -> None:
    """Each recurrent node of a traced model must see all its steps in one sample."""
    for number, op in enumerate(model.operators):
        if op.kind not in _BLOCKS:
            continue
        if any(state.name and state.data is None for state in op.inputs[5:7]):
            cause = "its state is computed or fed back by the caller, which is not supported yet"
            raise op_refusal(model.place(op, number), cause, WITHOUT_FED_BACK_STATE)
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


def _cell(n: Node, directions: int) -> Cell:
    named = [each.decode().lower() for each in n.option("activations", [])]
    if n.kind == "RNN" and {*named} == {"relu"}:
        return Cell("simple", "relu")
    if named not in ([], _USUAL[n.kind] * directions):
        raise n.refuse(f"its activations are not {', '.join(_USUAL[n.kind])}")
    if n.kind == "GRU":
        return Cell("gru" if n.option("linear_before_reset") else "gru_reset_before")
    return Cell("lstm" if n.kind == "LSTM" else "simple")


@NODES.of(*_BLOCKS)
def recurrent(
    n: Node,
    x: Value,
    kernels: np.ndarray,
    matrices: np.ndarray,
    biases: Any = None,
    lengths: Any = None,
    *starts_and_peepholes: Any,
) -> list[Value]:
    """The state after every step, and after the last. An LSTM's cell state cannot be read."""
    if any(n.option(name) for name in ("clip", "input_forget", "layout")):
        raise n.refuse("it clips, couples its gates or has its batch first")
    if any(each is not None and each.any() for each in starts_and_peepholes):
        raise n.refuse("it has peepholes, or does not start from zeros")
    (steps, batch, _), (directions, rows, units) = x.shape, matrices.shape
    if lengths is not None and (lengths != steps).any():
        raise n.refuse("it stops before the end of its sequence")
    b, cell = n.b, _cell(n, directions)
    order = [_BLOCKS[n.kind].index(block) for block in BLOCKS[cell.kind]]
    picks = np.arange(rows).reshape(-1, units)[order].ravel()
    biases = np.zeros((directions, 2 * rows)) if biases is None else biases
    if shuffled := transposes.shuffled_rows(x):  # as after the convolutions of a spectrogram
        x, kernels = shuffled[0], kernels[..., shuffled[1]]
    states: list[Value] = []
    lasts: list[Value] = []
    for way, (kernel, matrix, bias) in enumerate(zip(kernels, matrices, biases, strict=True)):
        weights = [each[picks] for each in (kernel, bias[:rows], matrix, bias[rows:])]
        goes_back = way == 1 or n.option("direction") == "reverse"
        for sample in range(batch):
            sequence = moves.part_of(b, x, [slice(None), sample])
            sequence = moves.reversed_steps(b, sequence, 0) if goes_back else sequence
            y = View(filters.recurrent(b, sequence, cell, *weights), (steps, units))
            lasts.append(moves.part_of(b, y, [-1]))
            states.append(moves.reversed_steps(b, y, 0) if goes_back else y)
    return [
        transposes.reshaped(moves.joined(b, states, 1), (steps, directions, batch, units)),
        transposes.reshaped(moves.joined(b, lasts, 0), (directions, batch, units)),
    ]
