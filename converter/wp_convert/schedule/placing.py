"""Gives each tensor of each chain its place in the arena, and moves one only where it must."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from wp_convert.schedule.chains import Chain, Liveness

_BEAM, _MOST_TRIES = 12, 24
_WORK = -1  # in place of a tensor: a chain's rings, and then its scratch


class Relocation(NamedTuple):
    to: int
    source: int
    size: int


class Places(NamedTuple):
    moves: list[Relocation]  # before the chain runs
    tensors: dict[int, int]
    scratch: int


def place(
    flow: Liveness, chains: Sequence[Chain], scratch: Sequence[int], arena: int
) -> list[Places]:
    """`arena` must hold what each chain needs, and need hold no more."""
    beam: list[tuple[int, list[Places]]] = [(0, [])]
    for chain, scratch_bytes in zip(chains, scratch, strict=True):
        live, later = flow.live[chain.steps.start], flow.live[chain.steps.stop]
        found: dict[tuple[int, ...], tuple[int, list[Places]]] = {}
        for moved, before in beam:
            offsets = {tensor: before[-1].tensors[tensor] for tensor in live} if before else {}
            for places in _choices(flow, chain, scratch_bytes, offsets, arena):
                total = moved + sum(move.size for move in places.moves)
                key = tuple(places.tensors[tensor] for tensor in later)
                if key not in found or total < found[key][0]:
                    found[key] = total, [*before, places]
        beam = sorted(found.values(), key=lambda each: each[0])[:_BEAM]
    return beam[0][1]


def _choices(
    flow: Liveness, chain: Chain, scratch_bytes: int, before: Mapping[int, int], arena: int
) -> Iterator[Places]:
    sizes = chain.whole | {_WORK: sum(chain.rings.values()) + scratch_bytes}
    leads = {chain.overlap.spent: chain.overlap.lead} if chain.overlap else {}
    order, new = sorted(before, key=before.__getitem__), [n for n in sizes if n not in before]
    starts = [{tensor: before[tensor] - leads.get(tensor, 0) for tensor in order}]
    # Failing that, the lower tensors go to the bottom and the others to the top.
    packed = [*itertools.accumulate((sizes[tensor] for tensor in order), initial=0)]
    for low in range(len(order) + 1):
        starts.append(
            {t: packed[n] + (arena - packed[-1]) * (n >= low) for n, t in enumerate(order)}
        )
    for start in starts:
        for blocks in itertools.islice(_filled(start, new, sizes, arena), _MOST_TRIES):
            tensors = {tensor: at + leads.get(tensor, 0) for tensor, at in blocks.items()}
            if chain.overlap:
                tensors[chain.overlap.output] = blocks[chain.overlap.spent]
            at = tensors.pop(_WORK)
            for tensor, size in chain.rings.items():
                tensors[tensor], at = at, at + size
            moves = [Relocation(tensors[t], before[t], flow.bytes_of(t)) for t in order]
            down, up = [m for m in moves if m.to < m.source], [m for m in moves if m.to > m.source]
            yield Places(down + up[::-1], tensors, at)


def _filled(
    blocks: dict[int, int], new: Sequence[int], sizes: Mapping[int, int], arena: int
) -> Iterator[dict[int, int]]:
    """With each of `new` at either end of a gap."""
    taken = sorted((at, at + sizes[tensor]) for tensor, at in blocks.items())
    gaps = [(a[1], b[0]) for a, b in itertools.pairwise([(0, 0), *taken, (arena, arena)])]
    if any(end < start for start, end in gaps):
        return
    if not new:
        yield blocks
        return
    size = sizes[new[0]]
    ends = [at for start, end in gaps if end - start >= size for at in (start, end - size)]
    for at in dict.fromkeys(ends[:1] if new[0] == _WORK else ends):
        yield from _filled(blocks | {new[0]: at}, new[1:], sizes, arena)
