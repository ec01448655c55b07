"""The choices of terms that are worth having: none other is cheaper and loses less."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wp_convert.schedule.prices import INT8, Price

_TIE_BREAK = 0.05  # what the other of time and size counts for
_FLASH_BANDS = np.linspace(0, 1, 32)  # quantiles
_KEPT = 1500  # partial choices, from layer to layer


class Choice(NamedTuple):
    terms: dict[str, int]  # by layer; INT8 for one that is not pooled
    predicted_loss: float = 0.0
    price: Price = Price(0, 0, 0)  # of these layers and the LUT
    cost: float = 0.0  # what is to be least

    @property
    def pooled(self) -> dict[str, int]:
        return {name: terms for name, terms in self.terms.items() if terms != INT8}


def frontier(
    prices: Mapping[str, Mapping[int, Price]],
    predicted_losses: Mapping[str, Mapping[int, float]],
    lut_bytes: int,
    optimize: str,
    flash_bytes: float = np.inf,
    code_bytes: int = 0,
) -> list[Choice]:
    """From the cheapest to the one that loses least. If none fits, the smallest is left.

    A choice that pools any layer pays for the LUT, and for `code_bytes` of kernels.
    """
    medians = [np.median(list(options.values()), axis=0) for options in prices.values()]
    usual = np.sum(medians, axis=0)
    weights = np.array([1, _TIE_BREAK, 0] if optimize == "speed" else [_TIE_BREAK, 1, 0]) / usual

    def choice(terms: dict[str, int]) -> Choice:
        lut, code = (lut_bytes, code_bytes) if {*terms.values()} != {INT8} else (0, 0)
        parts = [prices[name][count] for name, count in terms.items()]
        total = np.sum([(0, lut, lut + code), *parts], axis=0)
        loss = sum(predicted_losses[name].get(count, 0.0) for name, count in terms.items())
        cost = float(total @ weights + code * weights[1])
        return Choice(terms, loss, Price(*total.tolist()), cost)

    flash_left = flash_bytes - lut_bytes - code_bytes
    found = [*map(choice, _knapsack(prices, predicted_losses, weights, flash_left))]
    if all(INT8 in each for each in prices.values()):  # which alone is spared the LUT
        found.append(choice(dict.fromkeys(prices, INT8)))
    fitting = [each for each in found if each.price.flash_bytes <= flash_bytes]
    found = fitting or [min(found, key=lambda each: each.price.flash_bytes)]
    rows = _undominated(*np.array([(each.cost, each.predicted_loss) for each in found]).T)
    return [found[row] for row in rows]


def cheapest_within(choices: list[Choice], most_loss: float) -> Choice:
    """Of a frontier. If none is predicted to lose so little, it is the one that loses least."""
    return next((each for each in choices if each.predicted_loss <= most_loss), choices[-1])


def _knapsack(
    prices: Mapping[str, Mapping[int, Price]],
    predicted_losses: Mapping[str, Mapping[int, float]],
    weights: np.ndarray,
    flash_bytes: float,
) -> list[dict[str, int]]:
    """Losses add up, as the layers' errors are independent."""
    sizes = {name: np.array(list(options.values()))[:, 2] for name, options in prices.items()}
    costs, totals, chosen = np.zeros(1), np.zeros(1), np.zeros((1, 0), int)
    # The flash that is left over if the later layers take their least, and the most they could add.
    room = np.array([max(flash_bytes - sum(each.min() for each in sizes.values()), 0)])
    ample = sum(np.ptp(each) for each in sizes.values())
    for name, options in prices.items():
        costs = np.add.outer(costs, np.array(list(options.values())) @ weights).ravel()
        losses = [predicted_losses[name].get(terms, 0.0) for terms in options]
        totals = np.add.outer(totals, losses).ravel()
        ample -= np.ptp(sizes[name])
        room = np.minimum(np.subtract.outer(room, sizes[name] - sizes[name].min()).ravel(), ample)
        # A choice that is dearer and loses more is still worth keeping if it leaves more flash.
        bands = np.unique(np.quantile(room[room >= 0], _FLASH_BANDS, method="lower"))
        roomy = (np.flatnonzero(room >= least) for least in bands)
        rows = np.unique(np.concatenate([r[_undominated(costs[r], totals[r])] for r in roomy]))
        rows = rows[np.argsort(costs[rows], kind="stable")]
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _KEPT)).astype(int)]
        parents, picks = np.divmod(rows, len(options))
        chosen = np.column_stack([chosen[parents], np.array(list(options))[picks]])
        costs, totals, room = costs[rows], totals[rows], room[rows]
    return [dict(zip(prices, row, strict=True)) for row in chosen.tolist()]


def _undominated(costs: np.ndarray, predicted_losses: np.ndarray) -> np.ndarray:
    order = np.lexsort((predicted_losses, costs))
    least_before = np.minimum.accumulate([np.inf, *predicted_losses[order][:-1]])
    return order[predicted_losses[order] < least_before]
