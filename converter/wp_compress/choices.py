"""The choices of terms and channels that the board has room for, with their prices and losses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from wp_compress.frontier import Choice, Widths, cheapest_within, frontier
from wp_compress.recipe import Recipe
from wp_compress.widths import LEAST_WIDTH, widths_of
from wp_convert.conversion import require_fit, stored_pool
from wp_convert.schedule.plan import DoesNotFit
from wp_convert.schedule.prices import INT8, Price, layer_prices, pooled_code_bytes
from wp_graph.channels import Channels, Family
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.sensitivity import LossFunction, Removal, predict_losses
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.wp_conv.pool import Pool

_TYPICAL_TERMS = 2  # at which narrower layers are priced


class Choices:
    def __init__(self, recipe: Recipe, pool: SharedPool, x: list[np.ndarray]) -> None:
        """Refuses a model that cannot fit the board by pooling. `x` are the samples to probe on."""
        self._recipe, self._pool, self._x = recipe, pool, x
        self.options = recipe.options  # for converting, which `pack` may change
        self._rough = partial(recipe.rough, pool=pool, x=x)
        # Until it probes, all that is known is that more terms lose less.
        by_terms = np.array([0, *(1 / terms for terms in COEFFICIENTS)])
        self._losses = {layer.name: by_terms for layer in recipe.candidates}
        self._removals: dict[Family, Removal] = {}
        self.full_widths: dict[str, int] = {}  # of the layers that may lose filters
        self._frontier: list[Choice] = []  # until prices or losses change
        self._price()
        try:
            self.cheapest(np.inf)
        except DoesNotFit:
            if not self.pack():
                raise
            self.cheapest(np.inf)

    def probe(self, predicted_loss: LossFunction) -> None:
        """Finds what each layer would lose. Only from now on may a choice remove channels."""
        families = [each for each in self._recipe.families() if each.channels > LEAST_WIDTH]
        self._losses, self._removals = predict_losses(
            self._recipe.given.graph, self._losses, families, self._x, self._pool, predicted_loss
        )
        self.full_widths = {
            op.layer: each.channels for each in families for op in (*each.makers, *each.links)
        }
        self._price_widths()

    def frontier(self) -> list[Choice]:
        """From the cheapest to the one that loses least."""
        if not self._frontier:
            losses = {name: each + self._barred[name] for name, each in self._losses.items()}
            prices, is_for_size = self._prices, self._recipe.options.is_for_size
            self._frontier = frontier(
                prices, losses, self._widths, self._pooling_price, is_for_size, self._flash_bytes
            )
        return self._frontier

    def cheapest(self, most_loss: float) -> Choice:
        """The cheapest that fits the board within that predicted loss, or else the most exact."""
        while True:
            choice = cheapest_within(self.frontier(), most_loss)
            if not (self.options.board or self.options.ram) or choice in self._fitting:
                return choice
            try:
                require_fit(self._rough(choice.pooled, channels=choice.channels), self.options)
                self._fitting.append(choice)
            except DoesNotFit as fault:
                self._rule_out(choice, fault)
                self._frontier = []

    def pack(self) -> bool:
        """Where flash is short, store the model as `--optimize size` does, if that is new."""
        if self.options.is_for_size or np.isinf(self._flash_bytes):
            return False
        self.options = replace(self.options, optimize="size")
        self._price()
        return True

    def _price(self) -> None:
        self._prices = self._priced({}, list(COEFFICIENTS))
        self._barred = {name: np.zeros_like(each) for name, each in self._losses.items()}
        for name in self._recipe.must_pool():
            self._barred[name][INT8] = np.inf
        pool = Pool(self._pool.vectors.astype(int), self.options.pool_settings().lut_bits)
        lut = len(stored_pool(pool, self.options).lut)
        self._pooling_price = Price(0, lut, lut + pooled_code_bytes(self.options.board))
        self._flash_bytes = np.inf
        self._fitting: list[Choice] = []
        self._price_widths()

    def _price_widths(self) -> None:
        typical = [_TYPICAL_TERMS] * len(COEFFICIENTS)
        full = {n: each[[INT8, *typical][: len(each)]] for n, each in self._prices.items()}
        priced = partial(self._priced, terms=typical)
        self._widths: list[Widths] = widths_of(
            self._removals, full, priced, self._pool.vectors.shape[1]
        )
        self._frontier = []

    def _priced(self, channels: Channels, terms: Sequence[int]) -> Mapping[str, np.ndarray]:
        """By layer: as int8, and then at each of the `terms` if it can be pooled."""
        plain = self._rough({}, channels=channels)
        pooled = self._rough(dict.fromkeys(self._losses, 1), channels=channels)
        codes = {count: COEFFICIENTS[count] for count in terms}
        prices, self.other_cycles = layer_prices(plain, pooled, codes, self.options)
        return {
            name: np.array([each[count] for count in (INT8, *terms) if count in each])
            for name, each in prices.items()
        }

    def _rule_out(self, choice: Choice, fault: DoesNotFit) -> None:
        if fault.peak_layer is None:
            if choice.price.flash_bytes > self._flash_bytes:  # the smallest there is
                raise fault
            self._flash_bytes = choice.price.flash_bytes - fault.excess
            return
        # Once a choice has fitted, its terms stay, so that the search can always go back to it.
        fitted = self._fitting[0].terms if self._fitting else {}
        for name in (fault.peak_layer, *fitted):
            barred = self._barred.get(name, np.zeros(1))
            if np.isfinite(barred).sum() > 1 and choice.terms[name] != fitted.get(name):
                barred[choice.terms[name]] = np.inf
                return
        raise fault
