"""Places buffers in one arena, so that those which live at the same time do not overlap."""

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

    def meets(self, other: "Buffer") -> bool:
        return self.first <= other.last and other.first <= self.last


def aligned(size: int, alignment: int) -> int:
    return -(-size // alignment) * alignment


def gaps(buffer: Buffer, placed: Iterable[Buffer], limit: int) -> list[tuple[int, int]]:
    """The offset and size of each stretch below `limit` that is free while `buffer` lives."""
    found, start = [], 0
    for other in sorted(filter(buffer.meets, placed), key=lambda other: other.offset):
        found.append((start, min(other.offset, limit) - start))
        start = max(start, other.end)
    return [*found, (start, limit - start)]


def place(buffer: Buffer, placed: Iterable[Buffer]) -> None:
    free = gaps(buffer, placed, 1 << 62)
    buffer.offset = next(offset for offset, size in free if size >= buffer.size)


def place_in_order(buffers: Sequence[Buffer]) -> int:
    """Give each buffer in turn the lowest offset that is free. Return the arena's size."""
    for count, buffer in enumerate(buffers):
        place(buffer, buffers[:count])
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


def live_bytes(buffers: Sequence[Buffer], step: int) -> int:
    return sum(buffer.size for buffer in buffers if buffer.first <= step <= buffer.last)
