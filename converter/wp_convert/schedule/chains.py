"""Runs of steps that take turns on bands of rows, and the RAM that their tensors then hold.

A tensor that only the chain reads is a ring: it holds the rows that are still needed, and those
move to its start when it is full. One step on all its rows is a chain too.

A step's bands, their order and its ring depend only on the steps after it. So chains grow backwards
from their last step, and a longer one shares the links of a shorter one.
"""

import itertools
import math
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

from wp_convert.schedule.bands import RowRule, Windows, narrowed
from wp_convert.schedule.buffers import aligned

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
    last_read: tuple[int, ...]  # past the last step, for an output
    live: tuple[tuple[int, ...], ...]  # before each step, and at the end

    def bytes_of(self, tensor: int) -> int:
        return aligned(self.sizes[tensor], ALIGNMENT)


class BandCall(NamedTuple):
    time: tuple[float, ...]  # its path in the tree of calls that wait for their inputs
    step: int
    windows: Windows
    reads: list[range]
    writes: range
    end: int  # of the bytes that it needs in its output
    kept: int  # the first word of its output that is still to be read


@dataclass(eq=False)
class ChainLink:
    """One step of a chain."""

    step: int
    rule: RowRule
    calls: list[BandCall]
    is_ring: bool
    output_bytes: int

    @cached_property
    def ring_moves(self) -> list[BandCall]:
        """The calls that find the ring full. The bytes from their `kept` on move to its start."""
        base, found = 0, []
        for call in self.calls:
            if call.end - base > self.output_bytes:
                base = call.kept
                found.append(call)
        return found


Links = tuple[ChainLink, ...]


class Overlap(NamedTuple):
    """The output starts `lead` bytes before the input, and overwrites only what is spent."""

    spent: int
    output: int
    lead: int


@dataclass(eq=False)
class Chain:
    links: Links
    one_pass: bool
    rings: dict[int, int]  # the bytes of each
    whole: dict[int, int]  # likewise; an overlap is under its input
    overlap: Overlap | None = None

    @property
    def steps(self) -> range:
        return range(self.links[0].step, self.links[-1].step + 1)

    @property
    def calls(self) -> list[BandCall]:
        return sorted(call for link in self.links for call in link.calls)

    @property
    def held_bytes(self) -> int:
        return sum(self.rings.values()) + sum(self.whole.values())


@lru_cache(8)
def single_steps(flow: Liveness) -> list[Chain]:
    found = []
    for step, rule in enumerate(flow.rules):
        links = _linked(flow, step, (0, rule.rows), ())
        found.append(_chain(flow, links))
        if rule.can_overwrite and (chain := _chain(flow, links, one_pass=True)).overlap:
            found.append(chain)
    return found


@lru_cache(8)
def banded_chains(flow: Liveness) -> list[Chain]:
    """Those that hold less than their steps would on whole tensors."""
    held = [chain.held_bytes for chain in single_steps(flow) if not chain.one_pass]
    least = _MATTERS * max(held)
    counts = [*map(len, flow.live)]
    ends = {n for n, c in enumerate(counts) if c <= min(counts[max(n - _NEAR, 1) : n + _NEAR + 1])}
    found: list[Chain] = []
    for last, rule in enumerate(flow.rules):
        if rule.rows == 1:
            continue
        starts = [last] if held[last] >= 2 * least else []
        for start in range(last - 1, max(last - _MOST_STEPS, -1), -1) if last + 1 in ends else ():
            if flow.rules[start].rows == 1 or sum(map(flow.bytes_of, flow.live[start + 1])) < least:
                break
            if start in ends or not start:
                starts.append(start)
        found += _chains_to(flow, last, {s: max(held[s : last + 1]) - _LEAST_GAIN for s in starts})
    return found


def _chains_to(flow: Liveness, last: int, most_bytes: dict[int, int]) -> Iterator[Chain]:
    """`most_bytes` has each step that they may start at, with what they may then hold."""
    linked, rule = cache(partial(_linked, flow)), flow.rules[last]

    @cache
    def grown(start: int, rows: int, most: int) -> Links:
        """Empty once the outputs alone hold too much."""
        later = grown(start + 1, rows, most) if start < last else ()
        if start < last and not later:
            return ()
        links = linked(start, _cuts(flow, start, later, rows, most), later)
        return links if sum(link.output_bytes for link in links) <= max(most_bytes.values()) else ()

    for start, limit in most_bytes.items():
        # The last step's bands have some height, and the others' what that needs, up to a limit.
        tallest = max(each.rows for each in flow.rules[start : last + 1])
        lowest = max(_LEAST_PIXELS / rule.row_pixels, tallest / _MOST_BANDS)
        heights = [rows for rows in _HEIGHTS if lowest <= rows < rule.rows][:_MOST_HEIGHTS]
        bandings = dict.fromkeys(
            grown(start, rows, most)
            for rows in heights
            for most in ((rows, 2 * rows, 4 * rows, tallest) if tallest > rule.rows else (rows,))
        )
        chains = (_chain(flow, links) for links in bandings if links)
        yield from (chain for chain in chains if chain.held_bytes <= limit)


def _readers(links: Links, tensor: int) -> list[tuple[list[BandCall], int]]:
    """The calls of each, and the place of `tensor` among their reads."""
    reads = ((link, *each) for link in links for each in [*enumerate(link.rule.reads)][::-1])
    return [(link.calls, place) for link, place, read in reads if read.tensor == tensor]


def _cuts(flow: Liveness, step: int, later: Links, rows: int, most: int) -> tuple[int, ...]:
    """The rows between a step's bands, which end just where its first reader needs them to."""
    rule = flow.rules[step]
    needs = [
        [-(-call.reads[place].stop // rule.row_bytes) for call in calls]
        for calls, place in _readers(later, rule.output)
    ]
    ends = sorted({*needs[0]} - {0}) if needs else []
    gaps = [b - a for a, b in itertools.pairwise(ends[:4])]
    height = min(most, max(gaps, default=rows))
    is_read_later = flow.last_read[rule.output] > step + len(later) or not ends
    last = rule.rows if is_read_later else max(each[-1] for each in needs)
    cuts = {last, *range(max(ends, default=0), last, height), 0}
    for before, end in itertools.pairwise([0, *ends]):
        cuts.update(range(end, before, -height))
    return tuple(sorted(cuts))


def _linked(flow: Liveness, step: int, cuts: tuple[int, ...], later: Links) -> Links:
    """With `step` before them. Each band runs as late as it can: when a reader first waits for it.

    Steps with no reader keep pace with each other. Rows that no reader waits for come last.
    """
    rule, calls = flow.rules[step], []
    readers = _readers(later, rule.output)
    stops = [[call.reads[place].stop for call in own] for own, place in readers]
    for first, windows, reads, writes, end in _bands(rule, cuts):
        time: tuple[float, ...] = 1 if readers else first / rule.rows, step, first, math.inf
        for (own, place), needs in zip(readers, stops, strict=True):
            if (waiting := bisect(needs, writes.start)) < len(own):
                time = min(time, (*own[waiting].time[:-1], place, first, math.inf))
        kept = writes.start
        for own, place in readers:
            if (done := bisect(own, (time,))) < len(own):
                kept = min(kept, own[done].reads[place].start)
        calls.append(BandCall(time, step, windows, reads, writes, end, kept // WORD * WORD))
    is_ring = step < flow.last_read[rule.output] <= step + len(later)
    size = max(call.end - call.kept if is_ring else call.end for call in calls)
    return ChainLink(step, rule, calls, is_ring, aligned(size, ALIGNMENT)), *later


@lru_cache(1024)
def _bands(rule: RowRule, cuts: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """The first row of each, and the fields of its call that no other step bears on."""
    found = []
    for band in itertools.starmap(range, itertools.pairwise(cuts)):
        windows, under = narrowed(rule.windows, band)
        reads = [read.span(band, under) for read in rule.reads]
        writes = range(band.start * rule.row_bytes, band.stop * rule.row_bytes)
        end = writes.stop + len(writes) if rule.averages else writes.stop
        found.append((band.start, windows, reads, writes, end))
    return found


def _chain(flow: Liveness, links: Links, one_pass: bool = False) -> Chain:
    whole = {tensor: flow.bytes_of(tensor) for tensor in flow.live[links[0].step]}
    read = {each.tensor for link in links for each in link.rule.reads}
    spent = [n for n in whole if n in read and flow.last_read[n] <= links[-1].step]
    writers = [link for link in links if not link.is_ring and link.rule.output not in whole]
    whole |= {link.rule.output: link.output_bytes for link in writers}
    rings = {link.rule.output: link.output_bytes for link in links if link.is_ring}
    overlaps = [_overlap(links, x, writer, one_pass) for x in spent for writer in writers]

    def gain(overlap: Overlap) -> int:
        return min(whole[overlap.output] - overlap.lead, whole[overlap.spent])

    best = max(overlaps, key=gain, default=None)
    if not best or (saved := gain(best)) <= 0:
        return Chain(links, one_pass, rings, whole)
    whole[best.spent] += whole.pop(best.output) - saved
    return Chain(links, one_pass, rings, whole, best)


def _overlap(links: Links, spent: int, writer: ChainLink, one_pass: bool) -> Overlap:
    """With how far the output must start before the input."""
    rules = {link.step: link.rule for link in links}
    users = [k for k in links if k is writer or any(r.tensor == spent for r in k.rule.reads)]
    lead, is_in_place, needed = 0, True, _SPENT
    for call in sorted((call for link in users for call in link.calls), reverse=True):
        in_place = needed
        for read, span in zip(rules[call.step].reads, call.reads, strict=True):
            if read.tensor == spent and span:
                needed = min(needed, span.start)
                if not ((read.is_spent_in_step or one_pass) and span == call.writes):
                    in_place = min(in_place, span.start)
        if call.step == writer.step:
            lead = max(lead, call.end - needed)
            is_in_place &= call.end <= in_place
    return Overlap(spent, writer.rule.output, 0 if is_in_place else aligned(lead, ALIGNMENT))
