"""Shares RAM between tensors and scratch, for the least time.

A plan is a row of chains. Tensors may move between two chains, so each chain has all the RAM to
itself, and the best plan for some RAM is a shortest path.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wp_convert.lower.cost import cycles_of
from wp_convert.lower.loops import code_bytes
from wp_convert.schedule.bands import Band
from wp_convert.schedule.chains import ALIGNMENT, Chain, Liveness
from wp_convert.schedule.memory import aligned
from wp_convert.schedule.placing import ring_moves
from wp_convert.schedule.ways import KernelChoice, Ways, undominated
from wp_convert.targets import Board

AMPLE = 1 << 40
_GRID = 256


class Stage(NamedTuple):
    chain: Chain
    ways: list[KernelChoice]  # of each step
    moving_cycles: int

    @property
    def scratch_bytes(self) -> int:
        return aligned(max(way.scratch for way in self.ways), ALIGNMENT)

    @property
    def ram_bytes(self) -> int:
        return self.chain.held_bytes + self.scratch_bytes

    @property
    def cycles(self) -> int:
        return self.moving_cycles + sum(way.cycles for way in self.ways)


class _Option:
    """A chain, with its cycles for each amount of RAM."""

    def __init__(
        self,
        chain: Chain,
        ways: list[list[KernelChoice]],
        moving: int,
        allowed: frozenset[str] | None,
    ) -> None:
        self.chain, self.all_ways, self.moving, self._held = chain, ways, moving, chain.held_bytes
        self.ways = [
            undominated(way for way in own if allowed is None or way.code <= allowed)
            for own in ways
        ]
        tables = [
            np.array(
                [(0, np.inf), *((aligned(w.scratch, ALIGNMENT), w.cycles + w.penalty) for w in own)]
            ).T
            for own in self.ways
        ]
        self._sizes = np.unique(np.concatenate([[-AMPLE], *(sizes for sizes, _ in tables)]))
        self._cycles = np.full(len(self._sizes), float(moving))
        for sizes, cycles in tables:
            self._cycles += cycles[np.maximum(sizes.searchsorted(self._sizes, "right") - 1, 0)]

    def cycles(self, rooms: np.ndarray) -> np.ndarray:
        return self._cycles[self._sizes.searchsorted(rooms - self._held, "right") - 1]

    def stage(self, room: int) -> Stage:
        free = (room - self._held) // ALIGNMENT * ALIGNMENT
        ways = [[way for way in own if way.scratch <= free][-1] for own in self.ways]
        return Stage(self.chain, ways, self.moving)


class RamScheduler:
    """With `allowed`, it links no other code than that."""

    def __init__(
        self,
        flow: Liveness,
        chains: Sequence[Chain],
        ways: Sequence[Ways],
        board: Board,
        allowed: frozenset[str] | None = None,
    ) -> None:
        self._flow, self._ways, self._board, self._allowed = flow, ways, board, allowed
        self._chains = sorted(chains, key=lambda chain: chain.steps.stop)
        self._options = [*map(self._option, self._chains)]

    def _option(self, chain: Chain) -> _Option:
        bands: dict[int, list[Band]] = {step: [] for step in chain.steps}
        for turn in chain.turns:
            bands[turn.step].append(turn.band)
        ways = [self._ways[step].on(own, chain.one_pass) for step, own in bands.items()]
        moved = [count for _, count in filter(None, ring_moves(self._flow, chain)) if count]
        if chain.overlap and chain.overlap.lead:
            moved.append(self._flow.sizes[chain.overlap.spent])
        events = Counter(call=len(moved) + len(chain.turns) - len(ways), copied_byte=sum(moved))
        return _Option(chain, ways, cycles_of(events, self._board), self._allowed)

    def _paths(self, rooms: np.ndarray) -> np.ndarray:
        """The least cycles up to each step, for each room."""
        best = np.full((len(self._ways) + 1, len(rooms)), np.inf)
        best[0] = 0
        for option in self._options:
            steps = option.chain.steps
            np.minimum(best[steps.stop], best[steps.start] + option.cycles(rooms), best[steps.stop])
        return best

    def cycles(self, rooms: Sequence[int] | np.ndarray) -> np.ndarray:
        """Infinite where the model does not fit."""
        return self._paths(np.array(rooms))[-1]

    def least_room(self, cycles: float = np.inf) -> int:
        """In which the model takes at most so many cycles. There must be one."""
        low, high = 0, max(stage.ram_bytes for stage in self.stages(AMPLE)) // ALIGNMENT
        while low + 1 < high:
            grid = np.unique(np.linspace(low, high, _GRID).round().astype(int))
            found = self.cycles(ALIGNMENT * grid)
            place = max(int(np.argmax(np.isfinite(found) & (found <= cycles))), 1)
            low, high = grid[place - 1 : place + 1].tolist()
        return ALIGNMENT * high

    def stages(self, room: int) -> list[Stage]:
        return [option.stage(room) for option in self._chosen(room)]

    def _chosen(self, room: int) -> list[_Option]:
        rooms, end, found = np.array([room]), len(self._ways), list[_Option]()
        best = self._paths(rooms)[:, 0]
        while end:
            last = min(
                (each for each in self._options if each.chain.steps.stop == end),
                key=lambda each: best[each.chain.steps.start] + each.cycles(rooms)[0],
            )
            found.insert(0, last)
            end = last.chain.steps.start
        return found

    def with_less_code(
        self, room: int, other_bytes: int, price: float, slowest: float
    ) -> "RamScheduler":
        """Drops code while 1% more time saves `price` percent of flash, up to `slowest` times."""
        options = self._chosen(room)
        steps = [
            [
                way
                for way in own
                if aligned(way.scratch, ALIGNMENT) <= room - option.chain.held_bytes
            ]
            for option in options
            for own in option.all_ways
        ]

        def outcome(allowed: frozenset[str]) -> tuple[float, int, frozenset[str]]:
            usable = [[way for way in own if way.code <= allowed] for own in steps]
            if not all(usable):
                return np.inf, 0, allowed
            ways = [min(own, key=lambda way: way.penalty + way.cycles) for own in usable]
            used = frozenset[str]().union(*(way.code for way in ways))
            cycles = sum(way.penalty + way.cycles for way in ways) + 1
            flash = other_bytes + code_bytes(used, self._board.core)
            return math.log(flash) + price * math.log(cycles), cycles, used

        everything = frozenset[str]().union(*(way.code for own in steps for way in own))
        best = first = outcome(everything)
        while True:
            used = best[2]
            # Without one piece, and perhaps with the few that one layer then needs in its place.
            extras = {way.code - used for own in steps for way in own}
            tries = (
                outcome((used | more) - {piece})
                for piece in sorted(used)
                for more in sorted(extras, key=sorted)
            )
            tries = (each for each in tries if each[1] <= slowest * first[1])
            if (better := min(tries, key=lambda each: each[0], default=best))[0] >= best[0]:
                return RamScheduler(self._flow, self._chains, self._ways, self._board, used)
            best = better
