"""Turns a state that goes out of a float graph and back in into ops that keep it themselves.

The graph then has no loop, so each pass still takes all its samples through one op at a time.
Every value gets a number, which ops that only move values hand on. However a state is packed, that
says which value each of its places holds in the next call.
"""

import contextlib
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from wp_common import WeightPoolError
from wp_common.layouts import ChannelsFirst, with_channels_first
from wp_graph.builder import Builder, float_tensor
from wp_graph.executor import Arrays, run
from wp_graph.formats.importing.importer import plain_name
from wp_graph.graph import Graph, Operator, Tensor, refusal
from wp_graph.meanings import implied_task, task_of
from wp_graph.operators import KINDS
from wp_graph.recurrence.equations import MOVES, Equations, Linear, NoCell, cell_of

Pairs = dict[int, int]  # by number: for each input that is a state, the output that it is fed from
_CHECKED_CALLS = 12


def with_state_kept(graph: Graph, pairs: Pairs) -> Graph:
    """Without those inputs and outputs. It is held to `graph` along a sequence."""
    closed = _Closer(graph.copy(), pairs).closed() if pairs else graph
    for op in closed.used_operators():
        if op.options.get("ShowsCell"):
            raise refusal(op.layer, "its cell state is read; feed it back, or leave that out")
        if op.kind == "RECURRENT" and op.sources[1:]:
            remedy = "check --state, give out all of its state, or start it from zeros"
            raise refusal(
                op.layer, f"it starts from a state that is not its own last one; {remedy}"
            )
    read = {*closed.activations()} - {*closed.inputs, *(op.output for op in closed.operators)}
    if read or (pairs and not _is_like_fed_back(closed, graph, pairs)):
        names = " or ".join(sorted(repr(x.name) for x in read or (graph.inputs[i] for i in pairs)))
        raise WeightPoolError(
            f"The state {names} is neither a delay line nor that of an LSTM, a GRU or a simple "
            "RNN, so the library cannot keep it; check that --state pairs it with its own output, "
            "or use one of those layers."
        )
    return closed


def name_layers(graph: Graph) -> None:
    """Each op and its tensor get one name of their own, as they will become a layer of Keras."""
    taken = [*graph.output_names, *(x.name for x in graph.inputs)]
    for number, op in enumerate(graph.operators):
        op.layer = op.output.name = plain_name(op.layer or f"{op.kind.lower()}{number}", taken)
        taken.append(op.layer)


def agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return np.abs(ours - theirs).max() <= 1e-3 * np.abs(theirs).max() + 1e-5


def answers_of(count: int, pairs: Pairs) -> list[int]:
    """The outputs that stay. If all are states, the first is the answer too."""
    return [number for number in range(count) if number not in pairs.values()] or [0]


class _Closer(Builder):
    def __init__(self, graph: Graph, pairs: Pairs) -> None:
        super().__init__()
        self._graph, self._pairs, self._layout = graph, pairs, task_of(graph).channels_first
        self._states = [graph.inputs[number] for number in pairs]
        self._places: dict[Tensor, np.ndarray] = {}
        count = 0
        makers = {op.output: op for op in graph.operators}
        for tensor in graph.activations():
            if (
                (op := makers.get(tensor))
                and op.kind in MOVES
                and op.sources == KINDS[op.kind].operands(op)
            ):
                places = KINDS[op.kind].in_float(op)(*(self._places[x][None] for x in op.sources))
            else:
                places, count = np.arange(count, count + tensor.size), count + tensor.size
            self._places[tensor] = places.reshape(tensor.shape)
        self._next = np.full(count, -1)  # for each place of a state
        inputs, outputs = (  # in the order of axes that the caller knows
            with_channels_first([self._places[x] for x in ends], turned)
            for ends, turned in zip((graph.inputs, graph.outputs), self._layout, strict=True)
        )
        for i, o in pairs.items():
            self._next[inputs[i].ravel()] = outputs[o].ravel()

    def closed(self) -> Graph:
        graph, is_kept = self._graph, np.isin(np.arange(len(self._next)), self._next)
        computed = (op.output for op in graph.operators if op.kind not in MOVES)
        kept = [y for y in computed if is_kept[self._places[y]].any()]
        for op in list(graph.operators):
            if op.kind == "CONCATENATION":
                self._close_line(op)
            elif op.kind == "RECURRENT":
                self._close_layer(op)
        for y in kept:
            with contextlib.suppress(NoCell):  # its state is then still read, and so refused
                self._close_cell(y, kept)
        signals = [number for number in range(len(graph.inputs)) if number not in self._pairs]
        answers = answers_of(len(graph.outputs), self._pairs)
        graph.inputs = [graph.inputs[number] for number in signals]
        graph.outputs = [graph.outputs[number] for number in answers]
        graph.output_names = tuple(graph.output_names[number] for number in answers)
        graph.operators = graph.used_operators()
        turned = [] if self._takes_one_frame() else self._layout.inputs
        layout = ChannelsFirst(_among(turned, signals), _among(self._layout.outputs, answers))
        name_layers(graph)
        graph.task = replace(implied_task(graph), channels_first=layout) if layout else None
        return graph

    def _next_of(self, x: Tensor) -> np.ndarray:
        return self._next[self._places[x]].ravel()

    def _close_line(self, op: Operator) -> None:
        """If it joins old rows to new ones, and its last rows are the old ones of the next call."""
        (old, *new), shape = op.inputs, op.output.shape
        if len(new) != 1 or old not in self._places:
            return
        axis = op.options["Axis"] % len(shape)
        last = self._places[op.output].take(range(-old.shape[axis], 0), axis)
        if not np.array_equal(self._next_of(old), last.ravel()):
            return
        order = [*range(len(shape))]
        if np.prod(shape[:axis]) > 1:  # a delay line has its oldest values first
            order[1], order[axis] = axis, 1
        turned = tuple(shape[each] for each in order)
        line = self.add("DELAY", [self._turned(new[0], order)], Shape=turned, Stateful=True)
        self._put(self._turned(line, order), op)

    def _turned(self, x: Tensor, order: list[int]) -> Tensor:
        return x if order == sorted(order) else self.add("TRANSPOSE", [x, order])

    def _close_layer(self, op: Operator) -> None:
        """If it starts from the state that it ended with. Another op ends with an LSTM's cell."""
        ends = [each.output for each in self._graph.operators if each.sources == op.sources]
        lasts = [self._places[y].ravel()[-y.shape[-1] :] for y in ends]
        if np.array_equal([*map(self._next_of, op.sources[1:])], lasts):
            op.inputs, op.options["Stateful"] = op.inputs[:3], True

    def _close_cell(self, first: Tensor, kept: list[Tensor]) -> None:
        """`first` is the first state that some ops compute. Those of cells before it are gone."""
        before: dict[Tensor, Linear] = {}

        def old_state(x: Tensor) -> Linear | None:
            if x not in self._places or (following := self._next_of(x)).min() < 0:
                return None
            total = Linear({}, np.zeros(x.size))
            for y in (y for y in kept if np.isin(self._places[y], following).any()):
                old = before.setdefault(y, Linear.of("state", y.size))
                total = total.plus(old.through(following[:, None] == self._places[y].ravel()))
            return total

        equations = Equations(self._graph.operators, self._states, old_state)
        if first in equations.from_state:
            equations.of(first)
            after = {old: equations.of(y) for y, old in list(before.items())}
            cell, (kernel, bias, matrix, own_bias), sources, shown = cell_of(after)
            parts = [self.add("RESHAPE", [x], (1, 1, x.size)) for x in sources]
            x = self.add("CONCATENATION", parts, Axis=-1) if parts[1:] else parts[0]
            x = self.filters("FULLY_CONNECTED", x, kernel, bias, KeepNumDims=True)
            y = self.recurrence([x], cell, matrix, own_bias, Stateful=True)
            name = f"{cell.kind}{kept.index(first)}"
            self.operators[-2].layer, self.operators[-1].layer = f"{name}_projection", name
            self._put(y, next(op for op in self._graph.operators if before.get(op.output) is shown))

    def _takes_one_frame(self) -> bool:
        """Makes the input one frame, if the first layer takes all of its values as channels."""
        graph = self._graph
        x = y = graph.inputs[0]
        while (readers := graph.readers(y)) and readers[0].kind in ("RESHAPE", "CLIP"):
            y = readers[0].output
        if not (y.shape[-1] == x.size == x.frames):
            return False
        graph.inputs[0] = float_tensor(x.name, (1, x.size))
        graph.operators.insert(0, Operator("RESHAPE", graph.inputs[:1], x))
        return True

    def _put(self, y: Tensor, op: Operator) -> None:
        """Puts the ops that were added, which end with `y`, in the place of `op`."""
        at = self._graph.operators.index(op)
        view = Operator("RESHAPE", [y], op.output, layer=op.layer)
        self._graph.operators[at : at + 1], self.operators = [*self.operators, view], []


def _among(numbers: Collection[int], kept: list[int]) -> tuple[int, ...]:
    return tuple(place for place, number in enumerate(kept) if number in numbers)


def _is_like_fed_back(closed: Graph, graph: Graph, pairs: Pairs) -> bool:
    closed, graph = (  # where a quantized file saturates inside a cell, a recurrent layer does not
        replace(each, operators=[replace(op, clip=None) for op in each.operators])
        for each in (closed, graph)
    )
    rng, layout = np.random.default_rng(0), task_of(graph).channels_first
    x = [rng.normal(size=(_CHECKED_CALLS, *each.sample_shape)) for each in graph.inputs]
    signals = [each for number, each in enumerate(x) if number not in pairs]
    for i in pairs:
        x[i][0] = 0
    calls: list[Arrays] = []
    for call in range(_CHECKED_CALLS):
        calls.append(run(graph, [each[call, None] for each in x]))
        made = with_channels_first(calls[-1], layout.outputs)
        for i, o in pairs.items():
            following = with_channels_first(x, layout.inputs)[i][call + 1 : call + 2]
            following[:] = made[o].reshape(following.shape[1:])
    theirs = (np.concatenate([made[o] for made in calls]) for o in answers_of(len(calls[0]), pairs))
    return all(map(agree, run(closed, signals), theirs))
