"""Runs of steps that take turns on bands of rows, and the RAM that their tensors then hold.

A tensor that only the chain reads is a ring: it holds the rows that are still needed, and those
move to its start when it is full. One step on all its rows is a chain too.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from wp_convert.schedule.bands import Band, Read, RowRule
from wp_convert.schedule.memory import aligned

ALIGNMENT, WORD = 8, 4
_HEIGHTS = (1, 2, 3, 4, 6, 8, *(1 << power for power in range(4, 16)))
_MOST_HEIGHTS, _MOST_BANDS, _LEAST_PIXELS, _MOST_STEPS = 7, 128, 4, 20
_MATTERS = 1 / 8  # of the peak; a smaller tensor is not worth a ring
_LEAST_GAIN = 256  # bytes, for which a chain is worth its code
_NEAR = 3  # steps, among which a chain ends where the fewest tensors are live
_SPENT = 1 << 60


class Liveness(NamedTuple):
    """The steps' tensors, by their numbers."""

    rules: tuple[RowRule, ...]
    sizes: tuple[int, ...]
    made: tuple[int, ...]  # the step that writes each, or -1
    last_read: tuple[int, ...]  # past the last step, for an output

    def live(self, step: int) -> list[int]:
        """Before that step."""
        return [n for n, made in enumerate(self.made) if made < step <= self.last_read[n]]

    def bytes_of(self, tensor: int) -> int:
        return aligned(self.sizes[tensor], ALIGNMENT)


class BandCall(NamedTuple):
    step: int
    band: Band
    reads: list[range]
    writes: range
    end: int  # of the bytes that it needs in its output
    kept: int  # the first byte of its output that is still to be read


class Overlap(NamedTuple):
    """The output starts `lead` bytes before the input, and overwrites only what is spent."""

    spent: int
    output: int
    lead: int


@dataclass(eq=False)
class Chain:
    steps: range
    turns: list[BandCall]
    one_pass: bool = False
    rings: dict[int, int] = field(default_factory=dict)  # the bytes of each
    whole: dict[int, int] = field(default_factory=dict)  # likewise; an overlap is under its input
    overlap: Overlap | None = None

    @property
    def held_bytes(self) -> int:
        return sum(self.rings.values()) + sum(self.whole.values())


@lru_cache(8)
def single_steps(flow: Liveness) -> list[Chain]:
    found = []
    for step, rule in enumerate(flow.rules):
        bands = {step: [Band(0, rule.rows)]}
        found.append(_chain(flow, bands))
        if rule.can_overwrite and (chain := _chain(flow, bands, one_pass=True)).overlap:
            found.append(chain)
    return found


@lru_cache(8)
def banded_chains(flow: Liveness) -> list[Chain]:
    """Those that hold less than their steps would on whole tensors."""
    held = {chain.steps.start: chain.held_bytes for chain in reversed(single_steps(flow))}
    least = _MATTERS * max(held.values())
    counts = [len(flow.live(step)) for step in range(len(flow.rules) + 1)]
    ends = {n for n, c in enumerate(counts) if c <= min(counts[max(n - _NEAR, 1) : n + _NEAR + 1])}
    found = []
    for end in range(1, len(counts)):
        for start in reversed(range(max(end - _MOST_STEPS, 0), end)):
            rule, is_single = flow.rules[start], start == end - 1
            is_small = is_single and held[start] < 2 * least
            if rule.rows == 1 or not (is_single or end in ends):
                break
            if not is_single and sum(map(flow.bytes_of, flow.live(start + 1))) < least:
                break
            if is_small or not (is_single or start in ends or not start):
                continue
            most = max(held[step] for step in range(start, end)) - _LEAST_GAIN
            chains = (_chain(flow, bands) for bands in _bandings(flow, range(start, end)))
            found += [chain for chain in chains if chain.held_bytes <= most]
    return found


def _bandings(flow: Liveness, steps: range) -> Iterator[dict[int, list[Band]]]:
    """The last step's bands have some height, and the others' what that needs, up to a limit."""
    last, tallest = flow.rules[steps[-1]], max(flow.rules[step].rows for step in steps)
    heights = [
        rows
        for rows in _HEIGHTS
        if rows < last.rows and rows * last.row_pixels >= _LEAST_PIXELS
        if rows * _MOST_BANDS >= tallest
    ]
    for rows in heights[:_MOST_HEIGHTS]:
        before = None
        for most in (rows, 2 * rows, 4 * rows, tallest) if tallest > last.rows else (rows,):
            if (bands := _bands(flow, steps, rows, most)) != before:
                yield (before := bands)


def _bands(flow: Liveness, steps: range, rows: int, most: int) -> dict[int, list[Band]]:
    """Each step's bands end just where those of its first reader need them to."""
    found, demands = dict[int, list[Band]](), dict[int, list[int]]()
    needed: dict[int, int] = {}
    for step in reversed(steps):
        rule = flow.rules[step]
        ends = sorted({-(-end // rule.row_bytes) for end in demands.get(rule.output, ())} - {0})
        gaps = [b - a for a, b in itertools.pairwise(ends)]
        height = min(most, max(gaps[:3], default=rows))
        is_read_later = flow.last_read[rule.output] >= steps.stop or not ends
        last = rule.rows if is_read_later else -(-needed[rule.output] // rule.row_bytes)
        cuts = {last, *range(max(ends, default=0), last, height), 0}
        for before, end in itertools.pairwise([0, *ends]):
            cuts.update(range(end, before, -height))
        found[step] = [Band(a, b - a) for a, b in itertools.pairwise(sorted(cuts))]
        for read, *spans in zip(rule.reads, *map(rule.spans, found[step]), strict=True):
            demands[read.tensor] = [span.stop for span in spans]
            needed[read.tensor] = max(needed.get(read.tensor, 0), spans[-1].stop)
    return found


def _chain(flow: Liveness, bands: dict[int, list[Band]], one_pass: bool = False) -> Chain:
    steps = range(min(bands), max(bands) + 1)
    chain = Chain(steps, _turns(flow, bands), one_pass)
    chain.whole = {tensor: flow.bytes_of(tensor) for tensor in flow.live(steps.start)}
    outputs = []
    for step, turns in itertools.groupby(
        sorted(chain.turns, key=lambda t: t.step), lambda t: t.step
    ):
        if flow.made[tensor := flow.rules[step].output] != step:
            continue
        if step < flow.last_read[tensor] < steps.stop:
            size = max(turn.end - turn.kept // WORD * WORD for turn in turns)
            chain.rings[tensor] = aligned(size, ALIGNMENT)
        else:
            chain.whole[tensor] = aligned(max(turn.end for turn in turns), ALIGNMENT)
            outputs.append(tensor)
    read = {each.tensor for step in steps for each in flow.rules[step].reads}
    spent = [
        n for n in sorted(read) if flow.made[n] < steps.start and flow.last_read[n] < steps.stop
    ]
    overlaps = [Overlap(x, y, _lead(flow, chain, x, y)) for x in spent for y in outputs]

    def gain(overlap: Overlap) -> int:
        x, y = chain.whole[overlap.spent], chain.whole[overlap.output]
        return min(y - overlap.lead, x)

    if overlaps and gain(best := max(overlaps, key=gain)) > 0:
        chain.overlap, saved = best, gain(best)
        chain.whole[best.spent] += chain.whole.pop(best.output) - saved
    return chain


def _turns(flow: Liveness, bands: dict[int, list[Band]]) -> list[BandCall]:
    """Each band runs as late as it can."""
    spans = {step: [*map(flow.rules[step].spans, own)] for step, own in bands.items()}
    readers: dict[int, list[tuple[int, int]]] = {}
    for step in bands:
        for place, read in enumerate(flow.rules[step].reads):
            readers.setdefault(read.tensor, []).append((step, place))
    turns, done, written = [], dict.fromkeys(bands, 0), dict.fromkeys(bands, 0)

    def run(step: int) -> None:
        rule, reads = flow.rules[step], spans[step][done[step]]
        for read, span in zip(rule.reads, reads, strict=True):
            while (maker := flow.made[read.tensor]) in bands and written[maker] < span.stop:
                run(maker)
        writes = rule.written(band := bands[step][done[step]])
        waiting = (
            spans[reader][done[reader]][place].start
            for reader, place in readers.get(rule.output, ())
            if done[reader] < len(bands[reader])
        )
        end = writes.stop + len(writes) * rule.averages
        turns.append(BandCall(step, band, reads, writes, end, min([writes.start, *waiting])))
        done[step], written[step] = done[step] + 1, writes.stop

    ends = [step for step in bands if flow.rules[step].output not in readers]
    order = sorted(
        (b.first / flow.rules[s].rows, s, n) for s in ends for n, b in enumerate(bands[s])
    )
    order += [(1, step, n) for step in bands for n in range(len(bands[step]))]
    for _, step, number in order:
        if done[step] == number:
            run(step)
    return turns


def _lead(flow: Liveness, chain: Chain, spent: int, output: int) -> int:
    """How far the output must start before the input."""
    lead, is_in_place, needed = 0, True, _SPENT
    for turn in reversed(chain.turns):
        rule, in_place = flow.rules[turn.step], needed
        for read, span in _pairs(rule, turn.reads, spent):
            needed = min(needed, span.start)
            if not ((read.is_spent_in_step or chain.one_pass) and span == turn.writes):
                in_place = min(in_place, span.start)
        if rule.output == output:
            lead = max(lead, turn.end - needed)
            is_in_place &= turn.end <= in_place
    return 0 if is_in_place else aligned(lead, ALIGNMENT)


def _pairs(rule: RowRule, spans: Sequence[range], tensor: int) -> list[tuple[Read, range]]:
    return [
        pair for pair in zip(rule.reads, spans, strict=True) if pair[0].tensor == tensor and pair[1]
    ]
