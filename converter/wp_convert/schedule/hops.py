"""The graph that one hop of a stream runs, in place of the whole window.

From one window to the next, most rows of a tensor only move up. The state keeps those. Each op
runs on its input with the middle cut out, which leaves the new rows and any padded edge.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_convert.lower.calls import PUSH, SPLICE, Step
from wp_convert.lower.lowering import LOWERINGS
from wp_convert.schedule.bands import RowRule, rule_of, span_of, with_rows
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv

Convs = Mapping[Operator, PooledConv]
# What a stream does for each answer.
NEW_ROWS, EDGES, WHOLE, LINES, STATEFUL = "new rows", "edges", "whole", "lines", "stateful"


class Stream(NamedTuple):
    graph: Graph
    convs: Convs
    ops: dict[Operator, Operator]  # what stands for each op of the window's graph
    frames: int  # of a window
    hop: int
    frame_size: int
    kind: str
    culprits: tuple[str, ...] = ()  # the layers for whose sake more than the new rows are computed


class _Slide(NamedTuple):
    """For i in `stable`, byte i of a tensor is the byte i + shift of the window before."""

    shift: int
    stable: range


class _View(NamedTuple):
    """A reshape, or a crop of whole frames, is some bytes of another tensor."""

    root: Tensor
    offset: int = 0


def stream_of(graph: Graph, convs: Convs) -> Stream | None:
    """None for a graph that has no hop and no state."""
    if not graph.is_stream:
        return None
    x = _only_input(graph)
    frames, same = x.frames, {op: op for op in graph.operators}
    hop = graph.hop or frames
    sizes = frames, hop, x.size // frames
    if graph.is_stateful:
        if hop != frames:
            raise WeightPoolError(
                f"The model has state, so its hop is one input; give --hop {frames}, or none."
            )
        return Stream(graph, convs, same, *sizes, STATEFUL)
    if hop >= frames:
        operators = [Operator(PUSH, [], x), *graph.operators]
        pushed = dataclasses.replace(graph, inputs=[], operators=operators)
        return Stream(pushed, convs, same, *sizes, LINES)
    if x.edge and (len(x.edge.scales) > 1 and sizes[2] % (x.edge.run * len(x.edge.scales))):
        raise WeightPoolError(
            f"The input '{x.name}' is scaled differently from one frame of the window to the next, "
            "so no frame can serve twice; normalize each channel alike, or leave out --hop."
        )
    return _Cutter(graph, convs, frames, hop).stream()


def _only_input(graph: Graph) -> Tensor:
    if len(graph.inputs) > 1:
        raise WeightPoolError(
            f"A stream has one input, and the model has {len(graph.inputs)}; join them along the "
            "channels, or use no --hop and no stateful layer."
        )
    return graph.inputs[0]


class _Cutter:
    def __init__(self, graph: Graph, convs: Convs, frames: int, hop: int) -> None:
        self._graph, self._convs, self._frames, self._hop = graph, convs, frames, hop
        [self._input] = graph.inputs
        self._views = {self._input: _View(self._input)}
        self._rules: dict[Operator, RowRule] = {}
        numbers = {tensor: number for number, tensor in enumerate(graph.tensors())}
        for op in graph.operators:
            offset = LOWERINGS[op.kind].view_offset(op) if op.kind in LOWERINGS else None
            if offset is None:
                self._views[op.output] = _View(op.output)
                self._rules[op] = rule_of(Step(op, conv=convs.get(op)), numbers)
            else:
                root, before = self._views[op.source]
                self._views[op.output] = _View(root, before + offset)
        self._require_hop()
        shift = self._input.size // frames * hop
        self._slides = {self._input: _Slide(shift, range(self._input.size - shift))}
        for op in self._rules:
            self._slides[op.output] = self._slide(op)

        # The bytes of each tensor that are read, those that are kept, and those that each op reads.
        self._wanted = {root: np.zeros(root.size, bool) for root in self._slides}
        self._kept: dict[Tensor, range] = {}
        self._cuts: dict[Operator, range] = {}
        for y in graph.outputs:
            self._wanted[self._views[y].root][self._bytes(y)] = True
        for op in reversed(self._rules):
            self._cuts[op] = self._cut(op, self._computed(op.output))
            for x, rows in self._reads(op):
                self._wanted[self._views[x].root][self._bytes(x, rows)] = True
        self._computed(self._input)

        self._operators: list[Operator] = []
        self._held: dict[Tensor, tuple[Tensor, np.ndarray]] = {}  # and which bytes that has

    def stream(self) -> Stream:
        x, ops, convs = self._input, {}, {}
        shift = self._slides[x].shift
        fresh = dataclasses.replace(x, shape=(1, self._hop, *x.sample_shape[1:]))
        self._hold(x, fresh, np.arange(x.size - shift, x.size))
        for op, rule in self._rules.items():
            cut, axis = self._cuts[op], rule.axis - len(op.output.shape)
            short = {
                x: self._taken(_shortened(x, axis, rows), self._views[x].root, self._bytes(x, rows))
                for x, rows in self._reads(op)
            }
            removed = range(cut.start * rule.row_bytes, cut.stop * rule.row_bytes)
            y = _shortened(op.output, axis, removed)
            ops[op] = dataclasses.replace(op, inputs=[short.get(x, x) for x in op.inputs], output=y)
            if conv := self._convs.get(op):
                sides = dict(zip(("in_height", "in_width"), ops[op].source.shape[1:], strict=False))
                sides |= {"out_height": y.shape[1], "out_width": y.shape[2]}
                convs[ops[op]] = dataclasses.replace(conv, window=conv.window._replace(**sides))
            self._operators.append(ops[op])
            self._hold(op.output, y, np.delete(np.arange(op.output.size), removed))
        outputs = [self._taken(y, self._views[y].root, self._bytes(y)) for y in self._graph.outputs]
        graph = dataclasses.replace(
            self._graph, inputs=[fresh], operators=self._operators, outputs=outputs
        )
        return Stream(graph, convs, ops, self._frames, self._hop, shift // self._hop, *self._kind())

    def _require_hop(self) -> None:
        shifts = {self._input: Fraction(self._input.size, self._frames)}  # in bytes, for a frame
        period = 1
        for op, rule in self._rules.items():
            roots = [self._views[x].root for x in op.sources]
            if rule.axis >= 0 and all(r in shifts for r in roots) and rule.reads[0].row_bytes:
                rows = shifts[roots[0]] / (rule.reads[0].row_bytes * rule.windows[0].stride_y)
                shifts[op.output] = rows * rule.row_bytes
                period = math.lcm(period, rows.denominator)
        if self._hop % period:
            few = [*range(period, min(self._frames, 4 * period), period)]
            listed = f"a multiple of {period} ({', '.join(map(str, few))}), or " if few else ""
            raise WeightPoolError(
                f"The model's strides move its rows only every {period} frames, so --hop "
                f"{self._hop} could reuse none; give {listed}{self._frames} or more."
            )

    def _slide(self, op: Operator) -> _Slide:
        rule, still = self._rules[op], _Slide(0, range(0))
        [w] = rule.windows
        first, end, moves = 0, rule.rows, set()
        for x, read in zip(op.sources, rule.reads, strict=True):
            root, offset = self._views[x]
            shift, stable = self._slides[root]
            if not (stable and read.row_bytes) or shift % (read.row_bytes * w.stride_y):
                return still
            top = -(-max(stable.start - offset, 0) // read.row_bytes)
            bottom = min(stable.stop - offset, x.size - shift) // read.row_bytes
            first = max(first, -(-(top + w.pad_top) // w.stride_y))
            end = min(end, (bottom + w.pad_top - span_of(w)) // w.stride_y + 1)
            moves.add(shift // read.row_bytes // w.stride_y)
        if len(moves) != 1:
            return still
        [move], size = moves, rule.row_bytes
        return _Slide(move * size, range(first * size, max(min(end, rule.rows - move), 0) * size))

    def _computed(self, root: Tensor) -> np.ndarray:
        """The bytes that each hop must compute: to be read now, or to be kept for later."""
        (shift, stable), computed = self._slides[root], self._wanted[root].copy()
        if (reused := np.flatnonzero(computed[stable.start : stable.stop])).size:
            self._kept[root] = kept = stable[reused[0] :]
            computed[kept.start + shift : kept.stop + shift] = True
            computed[kept.start : kept.stop] = False
        return computed

    def _cut(self, op: Operator, computed: np.ndarray) -> range:
        """The rows that the op's output loses. Those either side of them are still right."""
        rule = self._rules[op]
        rows = [-1, *np.flatnonzero(computed.reshape(rule.rows, -1).any(axis=1)).tolist()]
        rows += [rule.rows - 1] * (len(rows) == 1)
        gap = int(np.diff(rows).argmax())
        above, below = rows[gap] + 1, rows[gap + 1]
        [w] = rule.windows
        end = min(below * w.stride_y - w.pad_top, w.in_height - 1)
        count = (end - _input_rows_of(above, w)) // w.stride_y
        return range(above, above + max(min(count, below - above), 0))

    def _reads(self, op: Operator) -> list[tuple[Tensor, range]]:
        """Each input, with the bytes that are cut out of it."""
        rule, cut = self._rules[op], self._cuts[op]
        start = _input_rows_of(cut.start, rule.windows[0])
        end = start + len(cut) * rule.windows[0].stride_y
        pairs = zip(op.sources, rule.reads, strict=True)
        return [(x, range(start * read.row_bytes, end * read.row_bytes)) for x, read in pairs]

    def _bytes(self, x: Tensor, removed: range = range(0)) -> np.ndarray:
        """Of its root."""
        return self._views[x].offset + np.delete(np.arange(x.size), removed)

    def _hold(self, root: Tensor, made: Tensor, places: np.ndarray) -> None:
        """`made` has just been computed, and has the bytes of `root` at these `places`."""
        self._held[root] = made, places
        if not (kept := self._kept.get(root)):
            return
        wanted, shift = np.flatnonzero(self._wanted[root]), self._slides[root].shift

        def runs(taken: np.ndarray) -> tuple[tuple[bool, int, int], ...]:
            is_kept = (taken >= kept.start) & (taken < kept.stop)
            return _runs(is_kept, np.where(is_kept, taken - kept.start, places.searchsorted(taken)))

        options = {"Runs": runs(wanted), "Kept": runs(np.arange(kept.start, kept.stop) + shift)}
        joined = dataclasses.replace(root, shape=(1, len(wanted)))
        self._operators.append(Operator(SPLICE, [made], joined, options))
        self._held[root] = joined, wanted

    def _taken(self, like: Tensor, root: Tensor, places: np.ndarray) -> Tensor:
        """A tensor such as `like`, with those bytes of `root`."""
        held, own = self._held[root]
        is_all = np.array_equal(own, places)
        forms = [(t.shape, t.scales, t.zero_points, t.edge) for t in (held, like)]
        if is_all and forms[0] == forms[1]:
            return held
        y, runs = dataclasses.replace(like), _runs(places < 0, own.searchsorted(places))
        kind, options = ("RESHAPE", {}) if is_all else (SPLICE, {"Runs": runs, "Kept": ()})
        self._operators.append(Operator(kind, [held], y, options))
        return y

    def _kind(self) -> tuple[str, tuple[str, ...]]:
        cuts = {op: cut for op, cut in self._cuts.items() if cut and op.kind != "PAD"}
        if not cuts:
            return WHOLE, tuple(op.name for op in self._rules)[:1]
        padded = [op.name for op, cut in self._cuts.items() if cut and _is_padded(self._rules[op])]
        has_edges = any(
            cut.start or self._rules[op].rows - len(cut) > self._new_rows(op)
            for op, cut in cuts.items()
        )
        return (EDGES, tuple(padded[::-1])) if has_edges and padded else (NEW_ROWS, ())

    def _new_rows(self, op: Operator) -> int:
        return self._slides[op.output].shift // self._rules[op].row_bytes


def _is_padded(rule: RowRule) -> bool:
    [w] = rule.windows
    return w.pad_top > 0 or _input_rows_of(rule.rows, w) > w.in_height


def _input_rows_of(rows: int, w: Window) -> int:
    """That so many first rows of the output read."""
    return max((rows - 1) * w.stride_y + span_of(w) - w.pad_top, 0) if rows else 0


def _shortened(x: Tensor, axis: int, removed: range) -> Tensor:
    if not removed:
        return dataclasses.replace(x)
    return with_rows(x, axis, x.shape[axis] * (x.size - len(removed)) // x.size)


def _runs(is_kept: np.ndarray, places: np.ndarray) -> tuple[tuple[bool, int, int], ...]:
    """Whether each run of bytes is in the state, where it starts, and its length."""
    starts = np.flatnonzero((np.diff(places) != 1) | (is_kept[1:] != is_kept[:-1])) + 1
    edges = [0, *starts.tolist(), len(places)]
    return tuple((bool(is_kept[a]), int(places[a]), b - a) for a, b in itertools.pairwise(edges))
