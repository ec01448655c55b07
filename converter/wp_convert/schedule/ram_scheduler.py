"""Shares RAM between tensors and scratch, for the least time.

A plan is a row of chains. Tensors may move between two chains, so each chain has all the RAM to
itself, and the best plan for some RAM is a shortest path. One pass finds it for every size of RAM.
"""

import math
from collections.abc import Sequence
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from wp_convert.lower.cost import cycles_of
from wp_convert.lower.loops import code_bytes
from wp_convert.schedule.buffers import aligned
from wp_convert.schedule.chains import ALIGNMENT, Chain, ChainLink, Links, Liveness
from wp_convert.schedule.kernel_choices import KernelChoice, KernelChooser, undominated
from wp_convert.targets import Board

AMPLE = 1 << 40


class Stage(NamedTuple):
    chain: Chain
    choices: list[KernelChoice]  # of each step
    moving_cycles: int

    @property
    def scratch_bytes(self) -> int:
        return aligned(max(choice.scratch for choice in self.choices), ALIGNMENT)

    @property
    def ram_bytes(self) -> int:
        return self.chain.held_bytes + self.scratch_bytes

    @property
    def cycles(self) -> int:
        return self.moving_cycles + sum(choice.cycles for choice in self.choices)


class Frontier(NamedTuple):
    """Cycles that fall in steps as RAM grows. They are infinite up to the second size."""

    sizes: np.ndarray
    cycles: np.ndarray

    @classmethod
    def of(cls, points: Sequence[tuple[int, int]]) -> "Frontier":
        return cls(*np.array([(-np.inf, np.inf), *points]).T.copy())

    @classmethod
    def lowest(cls, frontiers: Sequence["Frontier"]) -> "Frontier":
        sizes, cycles = map(np.concatenate, zip(*frontiers, strict=True))
        order = np.lexsort((cycles, sizes))
        least = np.minimum.accumulate(cycles[order])
        falls = np.append(True, least[1:] < least[:-1])
        return cls(sizes[order][falls], least[falls])

    def at(self, ram: Any) -> Any:
        return self.cycles[self.sizes.searchsorted(ram, "right") - 1]

    def plus(self, other: "Frontier") -> "Frontier":
        sizes = np.sort(np.concatenate([self.sizes, other.sizes]))
        return Frontier(sizes, self.at(sizes) + other.at(sizes))


class _Option(NamedTuple):
    chain: Chain
    start: int
    moving_cycles: int
    frontier: Frontier


class RamScheduler:
    """With `allowed`, it links no other code than that."""

    def __init__(
        self,
        flow: Liveness,
        chains: Sequence[Chain],
        choosers: Sequence[KernelChooser],
        board: Board,
        allowed: frozenset[str] | None = None,
    ) -> None:
        self._flow, self._chains, self._choosers = flow, chains, choosers
        self._board, self._allowed = board, allowed
        self._usable, self._by_scratch = cache(self._usable_choices), cache(self._frontier)
        self._options: list[list[_Option]] = [[] for _ in choosers]  # by their last step
        for chain in chains:
            self._options[chain.steps[-1]].append(self._option(chain))
        self._best = [Frontier.of([(0, 0)])]  # up to each step
        for options in self._options:
            paths = [self._best[each.start].plus(each.frontier) for each in options]
            self._best.append(Frontier.lowest(paths))
        self.frontier = self._best[-1]

    def _choices(self, link: ChainLink, one_pass: bool) -> list[KernelChoice]:
        return self._choosers[link.step].choices((call.windows for call in link.calls), one_pass)

    def _usable_choices(self, link: ChainLink, one_pass: bool) -> list[KernelChoice]:
        allowed, choices = self._allowed, self._choices(link, one_pass)
        return undominated(each for each in choices if allowed is None or each.code <= allowed)

    def _frontier(self, links: Links, one_pass: bool) -> Frontier:
        choices = self._usable(links[0], one_pass)
        own = Frontier.of([(aligned(each.scratch, ALIGNMENT), each.cost) for each in choices])
        return own.plus(self._by_scratch(links[1:], one_pass)) if links[1:] else own

    def _option(self, chain: Chain) -> _Option:
        moves = (call.writes.start - call.kept for link in chain.links for call in link.ring_moves)
        moved = [count for count in moves if count]
        if chain.overlap and chain.overlap.lead:
            moved.append(self._flow.sizes[chain.overlap.spent])
        calls = len(moved) + sum(len(link.calls) - 1 for link in chain.links)
        moving = cycles_of({"call": calls, "copied_byte": sum(moved)}, self._board)
        sizes, cycles = self._by_scratch(chain.links, chain.one_pass)
        frontier = Frontier(sizes + chain.held_bytes, cycles + moving)
        return _Option(chain, chain.steps.start, moving, frontier)

    def least_arena(self, cycles: float = np.inf) -> int:
        """In which the model takes at most so many cycles. There must be one."""
        sizes, own = self.frontier
        return int(sizes[np.isfinite(own) & (own <= cycles)][0])

    def stages(self, arena_limit: int) -> list[Stage]:
        before = [frontier.at(arena_limit) for frontier in self._best]

        def cycles(option: _Option) -> float:
            return before[option.start] + option.frontier.at(arena_limit)

        found, end = [], len(self._options)
        while end:
            chain, end, moving, _ = min(self._options[end - 1], key=cycles)
            usable = (self._usable(link, chain.one_pass) for link in chain.links)
            fastest = [_fitting(choices, chain, arena_limit)[-1] for choices in usable]
            found.append(Stage(chain, fastest, moving))
        return found[::-1]

    def with_less_code(
        self, arena_limit: int, other_bytes: int, price: float, slowest: float
    ) -> "RamScheduler":
        """Drops code while 1% more time saves `price` percent of flash, up to `slowest` times."""
        steps = [
            sorted(
                _fitting(self._choices(link, chain.one_pass), chain, arena_limit),
                key=attrgetter("cost"),
            )
            for chain, *_ in self.stages(arena_limit)
            for link in chain.links
        ]

        @cache
        def outcome(allowed: frozenset[str]) -> tuple[float, int, frozenset[str]]:
            cycles, used = 1, frozenset[str]()
            for choices in steps:
                if not (choice := next((each for each in choices if each.code <= allowed), None)):
                    return np.inf, 0, allowed
                cycles += choice.cost
                used |= choice.code
            flash = other_bytes + code_bytes(used, self._board.core)
            return math.log(flash) + price * math.log(cycles), cycles, used

        codes = {choice.code for choices in steps for choice in choices}
        best = first = outcome(frozenset[str]().union(*codes))
        while True:
            used = best[2]
            # Without one piece, and perhaps with the few that one layer then needs in its place.
            extras = sorted({code - used for code in codes}, key=sorted)
            tries = (outcome((used | more) - {piece}) for piece in sorted(used) for more in extras)
            tries = (each for each in tries if each[1] <= slowest * first[1])
            if (better := min(tries, key=lambda each: each[0], default=best))[0] >= best[0]:
                return RamScheduler(self._flow, self._chains, self._choosers, self._board, used)
            best = better


def _fitting(choices: list[KernelChoice], chain: Chain, arena_limit: int) -> list[KernelChoice]:
    free = (arena_limit - chain.held_bytes) // ALIGNMENT * ALIGNMENT
    return [choice for choice in choices if choice.scratch <= free]
