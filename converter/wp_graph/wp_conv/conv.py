"""A pooled convolution as the kernels see it, like wp/conv.h."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wp_graph.fixed_point import OutputRange, filter_multipliers
from wp_graph.graph import Operator
from wp_graph.short_factors import has_short_factors
from wp_graph.window import Window
from wp_graph.wp_conv.pool import Pool, Pooling

KERNELS = ("bitserial", "cached", "precompute", "tiled")
ALL_KERNELS = (*KERNELS, "expanded")  # that one suits few layers, and only `auto` picks it
INDEX_BLOCK = 32  # indices are packed so many at a time


class Schedule(NamedTuple):
    """How a layer is computed. It changes cycles and scratch, and never the result."""

    kernel: str = "bitserial"
    lut_in_ram: bool = False
    strip_words: int = 0
    tile_groups: int = 0
    tile_filters: int = 0
    direct_tables: bool = False
    kept_rows: bool = False


@dataclass(frozen=True, eq=False)
class PooledConv:
    window: Window
    pool: Pool
    indices: np.ndarray  # [filter and term, tap row, tap column, group]
    bias: np.ndarray
    mantissas: np.ndarray  # negative where a filter is the negative of its pool vectors
    exponents: np.ndarray
    input_zero_point: int
    output_range: OutputRange
    levels: tuple[tuple[int, int], ...]  # step and zero, for 1 to 8 bits
    activation_bits: int = 8
    schedule: Schedule = Schedule()  # noqa: RUF009 (immutable)
    coefficients: tuple[int, ...] = (1,)  # of the terms
    short_factors: bool = False

    @classmethod
    def of(
        cls,
        twin: Operator,
        pool: Pool,
        indices: np.ndarray,
        negated: np.ndarray,
        levels: Sequence[tuple[int, int]],
        activation_bits: int = 8,
        coefficients: tuple[int, ...] = (1,),
    ) -> "PooledConv":
        """What stands for the CONV_2D `twin`. `levels` are those for 1 to 7 bits."""
        w, zero_point = Window.of(twin), twin.inputs[0].zero_point
        mantissas, exponents = filter_multipliers(twin)
        return cls(
            w,
            pool,
            indices.reshape(w.filters * len(coefficients), w.height, w.width, -1),
            twin.inputs[2].values,
            np.where(negated, -mantissas, mantissas),
            exponents,
            zero_point,
            OutputRange.of(twin),
            (*levels, (1, zero_point + 128)),
            activation_bits,
            coefficients=coefficients,
            short_factors=has_short_factors(twin),
        )

    @property
    def terms(self) -> int:
        return len(self.coefficients)

    @property
    def rows(self) -> int:
        """Of indices: one for each term of each filter."""
        return len(self.indices)

    @property
    def version(self) -> int:
        """The oldest format that holds this layer, so that older libraries run what they can."""
        pool = self.pool
        could_pack = (pool.size - 1).bit_length() < pool.index_bits
        unusual_lut = could_pack and pool.part_bits < min(pool.group_size, 8)
        return 2 if self.terms > 1 or self.schedule.direct_tables or unusual_lut else 1

    def uses_lines(self, schedule: Schedule) -> bool:
        """Short factors alone do not make a layer give up the older format."""
        return self.short_factors and (self.terms > 1 or schedule.direct_tables)

    @property
    def stores_picks(self) -> bool:
        """Whether generated code has the pool's picks, in place of the LUT that they come from."""
        return (self.pool.index_bits < 8 or self.pool.is_cubes) and self.schedule.direct_tables

    def can_keep_rows(self, schedule: Schedule) -> bool:
        whole = schedule.tile_groups == self.groups
        return schedule.direct_tables and whole and self.window.dilation_y == 1

    def weights(self) -> np.ndarray:
        """[filter, tap row, tap column, channel], before a negative mantissa's sign."""
        return Pooling(self.pool, self.indices, self.coefficients).sums(self.window.channels)

    @property
    def groups(self) -> int:
        return self.indices.shape[3]

    @property
    def index_bytes(self) -> int:
        return -(-self.indices.size // INDEX_BLOCK) * 4 * self.pool.index_bits
