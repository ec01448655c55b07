"""The choices of terms that the board has room for, with their prices and predicted losses."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from wp_compress.frontier import Choice, cheapest_within, frontier
from wp_compress.recipe import Recipe
from wp_convert.conversion import require_fit, stored_pool
from wp_convert.schedule.plan import DoesNotFit
from wp_convert.schedule.prices import INT8, layer_prices, pooled_code_bytes
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.wp_conv.pool import Pool


class Choices:
    def __init__(self, recipe: Recipe, pool: SharedPool, x: list[np.ndarray]) -> None:
        """Refuses a model that cannot fit the board at all. `x` are any samples."""
        self._recipe, self._pool = recipe, pool
        self.options = recipe.options  # for converting, which `pack` may change
        self.predicted_losses: Mapping[str, Mapping[int, float]] = defaultdict(dict)
        self._rough = partial(recipe.rough, pool=pool, x=x)
        self._plain = self._rough({})
        self._pooled = self._rough({layer.name: 1 for layer in recipe.candidates})
        self._price()
        try:
            self.cheapest(np.inf)
        except DoesNotFit:
            if not self.pack():
                raise
            self.cheapest(np.inf)

    def frontier(self) -> list[Choice]:
        """From the cheapest to the one that loses least."""
        aim, code = self._recipe.options.optimize or "speed", pooled_code_bytes(self.options.board)
        return frontier(
            self._prices, self.predicted_losses, self._lut_bytes, aim, self._flash_bytes, code
        )

    def cheapest(self, most_loss: float) -> Choice:
        """The cheapest that fits the board within that predicted loss, or else the most exact."""
        while True:
            choice = cheapest_within(self.frontier(), most_loss)
            if not (self.options.board or self.options.ram) or choice.terms in self._fitting:
                return choice
            try:
                require_fit(self._rough(choice.pooled), self.options)
                self._fitting.append(choice.terms)
            except DoesNotFit as fault:
                self._rule_out(choice, fault)

    def pack(self) -> bool:
        """Where flash is short, store the model as `--optimize size` does, if that is new."""
        if self.options.is_for_size or np.isinf(self._flash_bytes):
            return False
        self.options = replace(self.options, optimize="size")
        self._price()
        return True

    def _price(self) -> None:
        self._prices, self.other_cycles = layer_prices(
            self._plain, self._pooled, COEFFICIENTS, self.options
        )
        for name in self._recipe.must_pool():
            del self._prices[name][INT8]
        pool = Pool(self._pool.vectors.astype(int), self.options.pool_settings().lut_bits)
        self._lut_bytes = len(stored_pool(pool, self.options).lut)
        self._flash_bytes = np.inf
        self._fitting: list[dict[str, int]] = []

    def _rule_out(self, choice: Choice, fault: DoesNotFit) -> None:
        if fault.peak_layer is None:
            if choice.price.flash_bytes > self._flash_bytes:  # the smallest there is
                raise fault
            self._flash_bytes = choice.price.flash_bytes - fault.excess
            return
        # Once a choice has fitted, its terms stay, so that the search can always go back to it.
        fitted = self._fitting[0] if self._fitting else {}
        for name in (fault.peak_layer, *fitted):
            options = self._prices.get(name, {})
            if len(options) > 1 and choice.terms[name] != fitted.get(name):
                del options[choice.terms[name]]
                return
        raise fault
