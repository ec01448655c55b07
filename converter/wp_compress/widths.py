"""The widths that each family of channels may be cut to, and what that does to the prices."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from wp_compress.frontier import Widths
from wp_convert.schedule.prices import INT8
from wp_graph.channels import Channels, Family
from wp_graph.pooling.sensitivity import Removal

LEAST_WIDTH = 4  # the int8 kernels take four filters or channels at a time
_MOST_WIDTHS = 32
Prices = Mapping[str, np.ndarray]  # by layer, [terms, field of a Price]


def widths_of(
    removals: Mapping[Family, Removal],
    full: Prices,
    priced: Callable[[Channels], Prices],
    group_size: int,
) -> list[Widths]:
    """A price is taken to be linear in each width, through the full one and about half of it.

    `priced` gives those of the network with some channels, and `full` are those with all.
    """
    found = {}
    for apart in _sharing_no_layer(list(removals)):
        halves = {family: family.channels // 16 * 8 or LEAST_WIDTH for family in apart}
        narrow = priced({op.layer: range(halves[each]) for each in apart for op in each.makers})
        for family in apart:
            count, (order, losses) = family.channels, removals[family]
            step = LEAST_WIDTH * -(-count // (LEAST_WIDTH * _MOST_WIDTHS))
            widths = np.array([count, *reversed(range(step, count, step))])
            factors = {}
            for name in _layers(family) & full.keys():
                saved = 1 - (narrow[name] + 1) / (full[name] + 1)
                slopes = np.clip(saved / (1 - halves[family] / count), 0, 1)
                shares = np.tile(widths[:, None] / count, len(slopes))
                if any(op.layer == name for op in family.readers):  # pooled, it reads whole groups
                    groups = -(-widths[:, None] // group_size)
                    shares[:, INT8 + 1 :] = groups / groups[0]
                factors[name] = 1 - (1 - shares[..., None]) * slopes
            kept = [tuple(sorted(order[-width:].tolist())) for width in widths[1:]]
            channels: list[Channels] = [{op.layer: each for op in family.makers} for each in kept]
            found[family] = Widths([{}, *channels], losses[count - widths], factors)
    return [found[family] for family in removals]


def _layers(family: Family) -> set[str]:
    return {op.layer for op in family.operators}


def _sharing_no_layer(families: Sequence[Family]) -> list[list[Family]]:
    """Two or three sets, so that one plan prices a whole set."""
    sets: list[list[Family]] = []
    for family in families:
        fits = (each for each in sets if not any(_layers(family) & _layers(x) for x in each))
        if found := next(fits, None):
            found.append(family)
        else:
            sets.append([family])
    return sets
