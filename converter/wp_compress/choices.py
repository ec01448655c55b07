"""The choices of terms that the board has room for, with their prices and their harm."""

import dataclasses
from collections.abc import Mapping
from functools import partial

import numpy as np

from wp_common.errors import warn
from wp_compress.frontier import Choice, frontier
from wp_compress.recipe import Recipe
from wp_convert import convert
from wp_convert.options import Options
from wp_convert.schedule.plan import DoesNotFit
from wp_convert.schedule.prices import INT8, layer_prices, pooled_code_bytes
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.wp_conv.pool import Pool


class Choices:
    def __init__(self, recipe: Recipe, pool: SharedPool, x: list[np.ndarray]) -> None:
        """Refuses a model that cannot fit the board at all. `x` are any samples."""
        self._recipe, self._optimize = recipe, recipe.options["optimize"]
        self.predicted_losses: Mapping[str, Mapping[int, float]] = {}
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
        """From the cheapest to the least harmful."""
        predicted_losses = self.predicted_losses or {name: {} for name in self._prices}
        code = pooled_code_bytes(self._recipe.options["board"])
        return frontier(
            self._prices, predicted_losses, self._lut_bytes, self._optimize, self._flash_bytes, code
        )

    def cheapest(self, most_harm: float) -> Choice:
        """The cheapest that fits the board within that harm, or else the least harmful."""
        while True:
            choices = self.frontier()
            choice = next(
                (each for each in choices if each.predicted_loss <= most_harm), choices[-1]
            )
            options = self._recipe.options
            if not (options["board"] or options["ram"]) or choice.terms in self._fitting:
                return choice
            try:
                convert(self._rough(choice.pooled), **options)
                self._fitting.append(choice.terms)
            except DoesNotFit as fault:
                self._rule_out(choice, fault)

    def pack(self) -> bool:
        """Where flash is short, store the model as `--optimize size` does, if that is new."""
        if self._recipe.options["optimize"] == "size" or np.isinf(self._flash_bytes):
            return False
        self._recipe.options["optimize"] = "size"
        self._price()
        return True

    def warn_if_packed(self) -> None:
        if self._recipe.options["optimize"] != self._optimize:
            warn("Flash is short, so the file is packed as with --optimize size.")

    def _price(self) -> None:
        recipe, options = self._recipe, self._recipe.options
        compact = options["optimize"] == "size"
        self._prices, self.other_cycles = layer_prices(
            self._plain, self._pooled, COEFFICIENTS, Options(**options)
        )
        for layer in filter(recipe.must_pool, recipe.candidates):
            del self._prices[layer.name][INT8]
        settings = recipe.settings
        pool = Pool(np.zeros((settings.pool_size, settings.group_size), int), settings.lut_bits)
        small = compact or (bool(settings.sparse) and options["kernel"] in ("auto", "tiled"))
        self._lut_bytes = len(dataclasses.replace(pool, small_lut=small).lut)
        self._flash_bytes, self._fitting = np.inf, list[dict[str, int]]()

    def _rule_out(self, choice: Choice, fault: DoesNotFit) -> None:
        if fault.peak_layer is None:
            if choice.price.flash_bytes > self._flash_bytes:  # the smallest there is
                raise fault
            self._flash_bytes = choice.price.flash_bytes - fault.excess
        elif len(options := self._prices.get(fault.peak_layer, {})) > 1:
            del options[choice.terms[fault.peak_layer]]
        else:
            raise fault
