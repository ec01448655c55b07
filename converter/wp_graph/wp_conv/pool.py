"""The pool, the LUT that holds its subset sums, and an op's use of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Eight triples of channels, no two of which share more than one, each with all eight sets of signs.
_HALF = [np.roll([1, b, 0, c, 0, 0, 0, 0], i) for i in range(8) for b in (1, -1) for c in (1, -1)]
CUBES = np.concatenate([_HALF, np.negative(_HALF)])


@dataclass(frozen=True, eq=False)
class Pool:
    vectors: np.ndarray  # [pool size, group size], whole numbers
    lut_bits: int = 8
    compact: bool = False  # packed indices, and a LUT in parts of 16 rows
    small_lut: bool = False  # that LUT, even where indices are not packed

    @property
    def size(self) -> int:
        return len(self.vectors)

    @property
    def group_size(self) -> int:
        return self.vectors.shape[1]

    @property
    def index_bits(self) -> int:
        return (self.size - 1).bit_length() if self.compact else 8

    @property
    def part_bits(self) -> int:
        return 4 if self.compact or self.small_lut else min(self.group_size, 8)

    @property
    def parts(self) -> int:
        return self.group_size // self.part_bits

    @property
    def columns(self) -> int:
        return -(-self.size // 16) * 16

    @cached_property
    def bias(self) -> int:
        """The largest subset sum, either side of zero."""
        sums = [np.maximum(sign * self.vectors, 0).sum(axis=1).max() for sign in (1, -1)]
        return max(int(max(sums)), 1)

    @cached_property
    def mirrored(self) -> bool:
        half = self.size // 2
        return self.size % 32 == 0 and np.array_equal(self.vectors[half:], -self.vectors[:half])

    @cached_property
    def sparse(self) -> bool:
        """Whether every vector is three ±1s, which direct tables need."""
        sizes = np.abs(self.vectors)
        return bool(sizes.max(initial=0) == 1 and (sizes.sum(axis=1) == 3).all())

    @cached_property
    def is_cubes(self) -> bool:
        """Whether the kernels know it for the cube pool, as wp::has_cubes does."""
        return self.lut_bits == 8 and np.array_equal(self.vectors, CUBES)

    @cached_property
    def picks(self) -> np.ndarray:
        """Of a sparse pool, as wp::find_picks gives them, for the vectors that are no mirror."""
        vectors = self.vectors[: self.size // (1 + self.mirrored)]
        entries, channels = np.nonzero(vectors)
        return (8 * channels + 4 * (vectors[entries, channels] < 0)).astype(np.uint8)

    @cached_property
    def lut(self) -> bytes:
        """[part][bit pattern][pool entry]; one row of each part adds up to subset sum + bias."""
        if self.bias >= 1 << (self.lut_bits - 1):
            raise ValueError(f"subset sums of {self.bias} do not fit {self.lut_bits} bits")
        vectors = np.pad(self.vectors.astype(np.int64), ((0, self.columns - self.size), (0, 0)))
        pieces = vectors.reshape(self.columns, self.parts, -1).transpose(1, 2, 0)
        patterns = np.arange(1 << self.part_bits)[:, None] >> np.arange(self.part_bits) & 1
        # Each later part takes just enough of the bias to stay at or above zero.
        shares = np.maximum(-pieces, 0).sum(axis=1)
        shares[0] = self.bias - shares[1:].sum(axis=0)
        entries = patterns @ pieces + shares[:, None]
        if self.lut_bits == 4:
            eights = entries.reshape(-1, 2, 4)
            entries = eights[:, 0] | eights[:, 1] << 4
        return entries.astype("<u2" if self.lut_bits == 16 else "u1").tobytes()

    @classmethod
    def from_lut(
        cls, lut: bytes, size: int, group: int, lut_bits: int, part_bits: int, compact: bool
    ) -> "Pool":
        entries = np.frombuffer(lut, "<u2" if lut_bits == 16 else "u1").astype(np.int64)
        if lut_bits == 4:
            fours = entries.reshape(-1, 1, 4)
            entries = np.concatenate([fours & 15, fours >> 4], axis=1)
        rows = entries.reshape(group // part_bits, 1 << part_bits, -1)
        weights = rows[:, 1 << np.arange(part_bits)] - rows[:, :1]
        return cls(
            weights.reshape(group, -1).T[:size], lut_bits, compact, part_bits < min(group, 8)
        )


NO_POOL = Pool(np.zeros((0, 8), np.int64))  # of a network with no pooled layer


@dataclass(frozen=True, eq=False)
class Pooling:
    """How an op's weights are sums of pool vectors, and how it rounds its input."""

    pool: Pool
    indices: np.ndarray  # [filter and term, tap row, tap column, group]
    coefficients: tuple[int, ...] = (1,)  # of the terms
    activation_bits: int = 8
    input_scale: float = 0.0  # that `levels` are steps of; 0 until it is calibrated
    levels: tuple[tuple[int, int], ...] = ()  # step and zero, for 1 to 8 bits
    negated: np.ndarray | None = None  # in an int8 graph, the filters that are minus their sums

    def sums(self, channels: int) -> np.ndarray:
        """[filter, tap row, tap column, channel]"""
        vectors, terms = self.pool.vectors.astype(np.int32), len(self.coefficients)
        total = sum(c * vectors[self.indices[t::terms]] for t, c in enumerate(self.coefficients))
        return np.reshape(total, (*np.shape(total)[:3], -1))[..., :channels]
