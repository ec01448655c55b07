"""The least and the most that each channel of an int8 tensor can hold, whatever the input."""

import math
from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """Value i of a tensor is from low[i % n] to high[i % n]."""

    low: np.ndarray
    high: np.ndarray

    def over(self, count: int) -> "Bounds":
        """The same, for n = `count`."""
        rounds = math.lcm(count, len(self.low)) // len(self.low)
        low, high = (np.tile(each, rounds).reshape(-1, count) for each in self)
        return Bounds(low.min(axis=0), high.max(axis=0))

    def including(self, value: int) -> "Bounds":
        return Bounds(np.minimum(self.low, value), np.maximum(self.high, value))

    @classmethod
    def of(cls, ends: np.ndarray) -> "Bounds":
        return cls(*ends.astype(np.int64))


ANY = Bounds(np.array([-128]), np.array([127]))
