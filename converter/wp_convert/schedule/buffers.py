"""Places buffers in one arena, so that those which live at the same time do not overlap."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(eq=False)
class Buffer:
    size: int
    first: int  # the steps during which it lives
    last: int
    offset: int = 0

    @property
    def end(self) -> int:
        return self.offset + self.size

    @property
    def steps(self) -> range:
        return range(self.first, self.last + 1)


def aligned(size: int, alignment: int) -> int:
    return -(-size // alignment) * alignment


class Arena:
    """The buffers that have their places, by each step during which they live."""

    def __init__(self, placed: Iterable[Buffer] = ()) -> None:
        self.live: defaultdict[int, list[Buffer]] = defaultdict(list)
        for buffer in placed:
            self.add(buffer)

    def add(self, buffer: Buffer) -> None:
        for step in buffer.steps:
            self.live[step].append(buffer)

    def gaps(self, buffer: Buffer, limit: int = 1 << 62) -> list[tuple[int, int]]:
        """The offset and size of each stretch below `limit` that is free while `buffer` lives."""
        found, start = [], 0
        met = {(other.offset, other.end) for step in buffer.steps for other in self.live[step]}
        for offset, end in sorted(met):
            found.append((start, min(offset, limit) - start))
            start = max(start, end)
        return [*found, (start, limit - start)]

    def lowest_offset(self, buffer: Buffer) -> int:
        return next(offset for offset, size in self.gaps(buffer) if size >= buffer.size)


def place_in_order(buffers: Sequence[Buffer]) -> int:
    """Give each buffer in turn the lowest offset that is free. Return the arena's size."""
    arena = Arena()
    for buffer in buffers:
        buffer.offset = arena.lowest_offset(buffer)
        arena.add(buffer)
    return max((buffer.end for buffer in buffers), default=0)


def place_tightly(buffers: Sequence[Buffer]) -> int:
    """No one order is best for every graph, so try a few."""
    orders = [
        sorted(buffers, key=lambda buffer: -buffer.size),
        sorted(buffers, key=lambda buffer: (buffer.first, -buffer.size)),
        sorted(buffers, key=lambda buffer: (-buffer.last, -buffer.size)),
        sorted(buffers, key=lambda buffer: (buffer.first - buffer.last, -buffer.size)),
    ]
    return place_in_order(min(orders, key=place_in_order))
