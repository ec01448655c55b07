"""The choices of terms and channels that are worth having: none other is cheaper and loses less.

Losses add up, as the layers' errors are independent. So at any one price for a cycle or a byte, the
best choice is that with the least sum of its loss and its cost. Many prices give the frontier.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wp_convert.schedule.prices import INT8, Price
from wp_graph.channels import Channels

_TIME_BESIDE_SIZE = 0.05  # what cycles count for where bytes are to be least
_LEAST_GAIN = 0.05  # of a layer's cost, from pooling it; less is within the error of the prices
_PRICES = (-4, 5)  # powers of ten: the loss that the whole network's cost is worth
_DRAWS = 4096
_SPREADS = (0, 0.03, 0.15, 0.6)  # of random factors on the costs, which fill gaps between choices
_SWEEPS = 3


class Choice(NamedTuple):
    terms: dict[str, int]  # by layer; INT8 for one that is not pooled
    predicted_loss: float = 0.0
    price: Price = Price(0, 0, 0)  # of the layers and the LUT
    cost: float = 0.0  # what is to be least
    channels: Channels = {}  # noqa: RUF012 (never changed)

    @property
    def pooled(self) -> dict[str, int]:
        return {name: terms for name, terms in self.terms.items() if terms != INT8}

    def __str__(self) -> str:
        terms = " ".join(str(count or "int8") for count in self.terms.values()) or "none"
        widths = " ".join(str(len(kept)) for kept in self.channels.values())
        return f"terms {terms}; channels cut to {widths}" if widths else f"terms {terms}"


class Widths(NamedTuple):
    """What a family of channels may be cut to. The first option keeps them all."""

    channels: list[Channels]
    losses: np.ndarray
    factors: dict[str, np.ndarray]  # on the prices of each layer that it touches, for each option


def frontier(
    prices: Mapping[str, np.ndarray],
    losses: Mapping[str, np.ndarray],
    families: Sequence[Widths],
    pooling_price: Price,
    for_size: bool,
    flash_bytes: float = np.inf,
) -> list[Choice]:
    """From the cheapest to the one that loses least. If none fits, the smallest is left.

    A layer's `prices` are [terms, field of a Price], and its `losses` are infinite for terms that
    it cannot have. A choice that pools any layer pays the `pooling_price`.
    """
    usual = np.maximum(np.sum([each[INT8] for each in prices.values()], axis=0), 1)
    weights = np.array([_TIME_BESIDE_SIZE, 1, 0] if for_size else [1, 0, 0]) / usual
    rng, draws = np.random.default_rng(0), _DRAWS * (1 if np.isinf(flash_bytes) else 4)
    rates = np.outer([0, *np.logspace(*_PRICES, draws - 2), 1e15], weights)
    if np.isfinite(flash_bytes):  # so flash has a price too, which is found by chance
        rates[1:-1, 2] = 10 ** rng.uniform(*_PRICES, draws - 2) / usual[2]
        rates[1, 2] = 1e15
    market = _Market(prices, losses, families, rates, rng)
    terms, picks = market.settled()

    rows = np.arange(draws)
    pools = np.any([each != INT8 for each in terms.values()], axis=0)
    totals = np.outer(pools, pooling_price) + sum(market.price(n)[rows, terms[n]] for n in prices)
    lost = np.sum([each[terms[name]] for name, each in losses.items()], axis=0)
    lost += sum(family.losses[each] for family, each in zip(families, picks, strict=True))
    code_bytes = pools * (pooling_price.flash_bytes - pooling_price.file_bytes)
    costs = totals @ weights + code_bytes * weights[1]

    def choice(row: int) -> Choice:
        channels: dict[str, Sequence[int]] = {}
        for family, each in zip(families, picks, strict=True):
            channels |= family.channels[each[row]]
        own = {name: int(terms[name][row]) for name in losses}
        return Choice(own, lost[row], Price(*map(round, totals[row])), costs[row], channels)

    flash = np.where(np.isfinite(lost), totals[:, 2], np.inf)
    rows = rows[flash <= max(flash_bytes, flash.min())]
    return [choice(row) for row in rows[_undominated(costs[rows], lost[rows])]]


def cheapest_within(choices: list[Choice], most_loss: float) -> Choice:
    """Of a frontier. If none is predicted to lose so little, it is the one that loses least."""
    return next((each for each in choices if each.predicted_loss <= most_loss), choices[-1])


class _Market:
    """Finds the best choice for each row of `rates`, which turn a Price into a loss."""

    def __init__(
        self,
        prices: Mapping[str, np.ndarray],
        losses: Mapping[str, np.ndarray],
        families: Sequence[Widths],
        rates: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._prices, self._families, self._rates = prices, families, rates
        self._picks = np.zeros((len(families), len(rates)), int)
        self._losses = {name: losses.get(name, np.zeros(1)) for name in prices}
        self._least_gain = 0 if rates[:, 2].any() else _LEAST_GAIN  # to fit, each byte counts
        spreads = np.resize(_SPREADS, len(rates))
        self._factors = {}  # [terms, row]
        for name, each in prices.items():
            self._factors[name] = factors = rng.lognormal(0, spreads, (len(each), len(rates)))
            factors[INT8 + 1 :, 3::7] = 1e30  # some pool nothing, which alone spares the LUT

    def settled(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each family in turn takes its best width, with its layers at their best terms."""
        for _ in range(_SWEEPS):
            for number, family in enumerate(self._families):
                self._picks[number] = 0
                sums = (self._sums(*each).min(axis=0) for each in family.factors.items())
                self._picks[number] = (family.losses + sum(sums)).argmin(axis=1)
        terms = {
            name: self._sums(name, np.ones((1, *each.shape))).argmin(axis=0)[:, 0]
            for name, each in self._prices.items()
        }
        return terms, self._picks

    def price(self, name: str) -> np.ndarray:
        """[row, terms, field], at the widths that are picked."""
        price = np.tile(self._prices[name].astype(float), (len(self._rates), 1, 1))
        for family, picks in zip(self._families, self._picks, strict=True):
            if name in family.factors:
                price *= family.factors[name][picks]
        return price

    def _sums(self, name: str, factors: np.ndarray) -> np.ndarray:
        """Of a layer's loss and its cost, as [terms, row, option]."""
        rated, losses = self.price(name) * self._rates[:, None], self._losses[name][:, None, None]
        costs = rated.swapaxes(0, 1) @ factors.transpose(1, 2, 0)
        pooled = costs[INT8 + 1 :]
        pooled[pooled > (1 - self._least_gain) * costs[INT8] + losses[INT8]] = np.inf
        return costs * self._factors[name][..., None] + losses


def _undominated(costs: np.ndarray, predicted_losses: np.ndarray) -> np.ndarray:
    order = np.lexsort((predicted_losses, costs))
    least_before = np.minimum.accumulate([np.inf, *predicted_losses[order][:-1]])
    return order[predicted_losses[order] < least_before]
