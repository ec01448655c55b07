"""The choices that define a pool."""

from dataclasses import dataclass
from numbers import Integral

from wp_common import WeightPoolError

# The largest subset sum that each LUT width holds exactly, either side of zero.
_LUT_CAPACITY = {4: 7, 8: 127, 16: 16 * 127}


def require_whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise WeightPoolError(f"{name} is {value!r}; give a whole number from {low} to {high}.")
    return int(value)


@dataclass(frozen=True)
class PoolSettings:
    """What every pooled layer of one network must agree on. `pool_model` explains each field."""

    pool_size: int = 64
    group_size: int = 8
    lut_bits: int = 8
    sum_limit: int | None = None
    mirrored: bool = True
    distance: str = "euclidean"
    sparse: bool | None = None  # None becomes true unless another field asks for a dense pool

    def __post_init__(self) -> None:
        require_whole("pool_size", self.pool_size, 16, 256)
        for name, choices in (
            ("group_size", (4, 8, 16)),
            ("lut_bits", (4, 8, 16)),
            ("distance", ("euclidean", "cosine")),
        ):
            if getattr(self, name) not in choices:
                raise WeightPoolError(f"{name} is {getattr(self, name)!r}; give one of {choices}.")
        if self.sum_limit is not None:
            require_whole("sum_limit", self.sum_limit, 4, _LUT_CAPACITY[self.lut_bits])
        if self.sparse is None:
            usual = (self.lut_bits, self.sum_limit, self.mirrored, self.distance)
            # Groups of 4 have only 32 sparse vectors.
            sparse = usual == (8, None, True, "euclidean") and self.group_size > 4
            object.__setattr__(self, "sparse", sparse)
        elif self.sparse and self.group_size == 4 and self.pool_size > 32:
            raise WeightPoolError(
                "Groups of 4 have only 32 sparse vectors; give a smaller pool, or sparse=False."
            )

    @property
    def largest_sum(self) -> int:
        """The bound on any subset sum of a dense pool's vector."""
        if self.sum_limit is not None:
            return self.sum_limit
        if self.lut_bits == 8:
            # A few dozen vectors are a coarse code already, and rounding them this hard adds about
            # 2% to its error. In return the kernel adds 12 (or 9) lookups in a 16-bit lane.
            return 14 if self.group_size == 16 else 10
        return _LUT_CAPACITY[self.lut_bits]
