"""Spells a recurrent layer of either Keras out as a Dense and a `Recurrence`."""

import re
from collections.abc import Callable, Collection
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from wp_graph.graph import refusal
from wp_graph.recurrence.cells import BLOCKS, CURVES, GATES, Cell
from wp_keras.recurrence import Recurrence, Reversal

HARD_SIGMOID_FACTOR = 0.2 * 6  # its slope is 0.2 in Keras 2, and 1/6 in Keras 3
_LAYERS = ("LSTM", "GRU", "SimpleRNN", "RNN", "Bidirectional")
_CELLS = {"LSTMCell": "lstm", "GRUCell": "gru", "SimpleRNNCell": "simple"}
_MERGES = {"sum": layers.Add, "mul": layers.Multiply, "ave": layers.Average}


def _is_of_keras(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith(("keras.", "tf_keras.", "tensorflow."))


def is_recurrent(layer: Any) -> bool:
    return type(layer).__name__ in (*_LAYERS, *_CELLS) and _is_of_keras(type(layer))


def as_projection_and_recurrence(layer: Any, given: list[Any], name: str) -> list[Any]:
    """What `layer` makes of a symbolic input and any state after it: its output, and its state.

    The last of the new layers that make its output is called `name`.
    """
    x, *starts = given
    if type(layer).__name__ in _CELLS:
        step = layers.Reshape((1, -1), name=f"{name}_step")(x)
        return _stacked(layer, [layer], step, starts, name)
    if type(layer).__name__ != "Bidirectional":
        return _one_way(layer, x, starts, name)[: None if layer.return_state else 1]
    if starts or layer.return_state or not layer.merge_mode:
        cause = "it takes or gives a state or a mask, or has no merge_mode; call it on one tensor"
        raise refusal(name, f"{cause}, for one result")
    ways = [("forward", layer.forward_layer), ("backward", layer.backward_layer)]
    forward, backward = (_one_way(each, x, [], f"{name}_{way}")[0] for way, each in ways)
    if layer.return_sequences:
        backward = Reversal(name=f"{name}_backward_in_order")(backward)
    return [_MERGES.get(layer.merge_mode, layers.Concatenate)(name=name)([forward, backward])]


def with_projections(names: Collection[str], known: Collection[str]) -> list[str]:
    """A layer's name also stands for those of `known` that are its projections."""
    ending = r"(_(forward|backward|query|key|value|output))?(_cell\d+)?_projection$"
    owners = {name: re.sub(ending, "", name) for name in known}
    return [*names, *(name for name, owner in owners.items() if owner in names and owner != name)]


def _one_way(layer: Any, x: Any, starts: list[Any], name: str) -> list[Any]:
    if not is_recurrent(layer) or getattr(layer, "time_major", False) or len(x.shape) != 3:
        raise refusal(name, "it does not take [steps, features] to an LSTM, a GRU or a SimpleRNN")
    if layer.go_backwards:
        x = Reversal(name=f"{name}_reversed")(x)
    return _stacked(layer, getattr(layer.cell, "cells", [layer.cell]), x, starts, name)


def _stacked(layer: Any, cells: list[Any], x: Any, starts: list[Any], name: str) -> list[Any]:
    sizes = [(each.units,) for each in cells for _ in range(_parts_of_state(each, name))]
    if starts and [start.shape[1:] for start in starts] != sizes:
        raise refusal(name, "it takes a mask; leave that out")
    ends: list[Any] = []
    for number, cell in enumerate(cells, 1):
        is_last, own = number == len(cells), starts[len(ends) :][: _parts_of_state(cell, name)]
        sequences = not is_last or getattr(layer, "return_sequences", False)
        x, *last = _of_cell(
            layer, cell, x, own, name if is_last else f"{name}_cell{number - 1}", sequences
        )
        ends += last
    return [x, *ends]


def _parts_of_state(source: Any, name: str) -> int:
    return 2 if _cell_of(source, name).kind == "lstm" else 1


def _of_cell(
    layer: Any, source: Any, x: Any, starts: list[Any], name: str, sequences: bool
) -> list[Any]:
    cell, stateful = _cell_of(source, name), getattr(layer, "stateful", False)
    kernel, recurrent, *biases = (np.array(each, np.float32) for each in source.get_weights())
    rows = kernel.shape[1]
    stored = np.reshape(biases, (-1, rows))  # none, one, or two for a GRU with reset_after
    bias, recurrent_bias = np.pad(stored, ((0, 2 - len(stored)), (0, 0))).astype(np.float32)
    gains = np.ones(rows, np.float32)
    if cell.gate == "hard_sigmoid" and type(source).__module__.startswith("tf_keras."):
        is_gate = np.repeat([block not in "ch" for block in BLOCKS[cell.kind]], source.units)
        gains[is_gate] = HARD_SIGMOID_FACTOR
    if source.dropout:  # which drops the same features at every step
        x = layers.SpatialDropout1D(source.dropout, name=f"{name}_dropout")(x)
    trainable = {"trainable": layer.trainable}
    dense = layers.Dense(rows, kernel_initializer="zeros", name=f"{name}_projection", **trainable)
    given = [dense(x), *starts] if starts else dense(x)
    dense.set_weights([kernel * gains, bias * gains])

    def recurrence(name: str, sequences: bool, shows_cell: bool = False) -> Any:
        rest = Recurrence(cell, sequences, stateful, shows_cell, name=name, **trainable)
        y = rest(given)
        rest.set_weights([recurrent * gains, recurrent_bias * gains])
        return y

    h = y = recurrence(name, sequences)
    if sequences:
        last = layers.Cropping1D((x.shape[1] - 1, 0), name=f"{name}_last")(y)
        h = layers.Flatten(name=f"{name}_state")(last)
    return [y, h, recurrence(f"{name}_cell_state", False, True)] if cell.kind == "lstm" else [y, h]


def _cell_of(source: Any, name: str) -> Cell:
    if not (kind := _CELLS.get(type(source).__name__)) or not _is_of_keras(type(source)):
        cause = f"its cell, a {type(source).__name__}, is not supported"
        raise refusal(name, f"{cause}; use an LSTM, a GRU or a SimpleRNN")

    def function(argument: str, known: tuple[str, ...]) -> str:
        given = getattr(source, argument)
        found = getattr(given, "__name__", type(given).__name__)
        if found not in known or not _is_of_keras(given):
            raise refusal(name, f"its {argument} is {found}; use one of {', '.join(known)}")
        return found

    if kind == "gru" and not source.reset_after:
        kind = "gru_reset_before"
    gate = GATES[0] if kind == "simple" else function("recurrent_activation", GATES)
    return Cell(kind, function("activation", CURVES), gate)


def as_one_recording(owner: Any, call: Callable[[list[Any]], Any], x: list[Any]) -> Any:
    """call(x), with the stateful layers of `owner` run as a `Recurrence` would be.

    Keras has a state for each row of a batch of fixed size. So each sample fills a batch in turn.
    The layers keep the state that they had.
    """
    inner = owner._flatten_layers() if hasattr(owner, "_flatten_layers") else ()
    stateful = [e for e in inner if is_recurrent(e) and hasattr(e, "cell") and e.stateful]
    if not (states := tf.nest.flatten([list(layer.states) for layer in stateful])):
        return call(x)
    kept = [np.array(state) for state in states]
    try:
        for state, values in zip(states, kept, strict=True):
            state.assign(np.zeros_like(values))
        rows = ([tf.repeat(a[n : n + 1], len(kept[0]), 0) for a in x] for n in range(len(x[0])))
        results = [keras.tree.flatten(call(batch)) for batch in rows]
    finally:
        for state, values in zip(states, kept, strict=True):
            state.assign(values)
    return [tf.stack([y[0] for y in column]) for column in zip(*results, strict=True)]
