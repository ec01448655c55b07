"""WP_CONV's custom options (docs/internals/format.md), which wp/pooled/options.cc reads too."""

import struct

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import as_corrupt_file
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import Operator
from wp_graph.short_factors import LinearRequant, are_short
from wp_graph.window import Window
from wp_graph.wp_conv.conv import ALL_KERNELS, INDEX_BLOCK, PooledConv, Schedule
from wp_graph.wp_conv.pool import Pool

FORMAT_VERSION = 2
_INLINE_LUT, _MIRRORED, _LUT_IN_RAM, _DIRECT_TABLES, _KEPT_ROWS = 1, 2, 4, 8, 16
_SHORT_FACTORS = 32
_HEADER = struct.Struct("<4B 14H 2H 4B 4b 8B 8B 4H")
_TERMS = struct.Struct("<B 5s 2x")


def encode(conv: PooledConv, inline_lut: bool) -> bytes:
    pool, schedule = conv.pool, conv.schedule
    flags = _INLINE_LUT * inline_lut + _MIRRORED * pool.mirrored + _LUT_IN_RAM * schedule.lut_in_ram
    flags += _DIRECT_TABLES * schedule.direct_tables + _KEPT_ROWS * schedule.kept_rows
    flags += _SHORT_FACTORS * conv.uses_lines(schedule)
    steps, zeros = zip(*conv.levels, strict=True)
    options = _HEADER.pack(
        *(conv.version, ALL_KERNELS.index(schedule.kernel), flags, pool.index_bits),
        *conv.window,
        *(pool.size, pool.bias),
        *(pool.group_size, pool.lut_bits, pool.part_bits, conv.activation_bits),
        *(conv.input_zero_point, *conv.output_range),
        *steps,
        *zeros,
        *(schedule.strip_words, schedule.tile_groups, schedule.tile_filters, 0),
    )
    if conv.version > 1:
        options += _TERMS.pack(conv.terms, bytes(conv.coefficients))
    arrays = conv.bias.astype("<i4"), conv.mantissas.astype("<i4"), conv.exponents.astype("i1")
    if conv.uses_lines(schedule):
        arrays = LinearRequant.of(*arrays, conv.output_range.zero_point)
    options = _padded(options + b"".join(array.tobytes() for array in arrays), 4)
    order = _reading_order(conv.indices.shape, schedule)
    options += _pack(conv.indices.reshape(-1)[order], pool.index_bits)
    return _padded(options, 16) + pool.lut if inline_lut else options


def decode(op: Operator) -> PooledConv:
    options = op.custom_options
    if options[:1] > bytes([FORMAT_VERSION]):
        raise WeightPoolError(
            f"Layer '{op.name}' has WP_CONV format {options[0]}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade weight-pools."
        )
    with as_corrupt_file(f"layer '{op.name}': "):
        shared = op.inputs[1].values.tobytes() if len(op.inputs) > 1 else None
        conv = _decode(options, shared)
        w = conv.window
        # Writing it out again checks every redundant field, and the whole LUT, in one stroke.
        if (
            encode(conv, shared is None) != options
            or shared not in (None, conv.pool.lut)
            or conv.indices.max() >= conv.pool.size
            or op.inputs[0].shape != (1, w.in_height, w.in_width, w.channels)
            or op.output.shape != (1, w.out_height, w.out_width, w.filters)
        ):
            raise ValueError("its options, LUT and shapes disagree")
        if conv.schedule.direct_tables and not conv.pool.sparse:
            raise ValueError("its direct tables need a sparse pool")
        if conv.schedule.kept_rows and not conv.can_keep_rows(conv.schedule):
            raise ValueError("its tiling cannot keep rows")
        if conv.terms > 1 and np.abs(conv.weights()).max() > 127:
            raise ValueError("its terms add up past int8")
        if conv.short_factors:
            norms = np.abs(conv.weights()).sum(axis=(1, 2, 3))
            if not are_short(conv.mantissas, conv.exponents, conv.bias, norms):
                raise ValueError("its factors are not short")
    return conv


def _decode(options: bytes, shared_lut: bytes | None) -> PooledConv:
    fields = _HEADER.unpack_from(options)
    version, kernel, flags, index_bits = fields[:4]
    window = Window._make(fields[4:18])
    pool_size, _, group_size, lut_bits, part_bits, activation_bits, zero_point = fields[18:25]
    in_ram, *tables = (bool(flags & flag) for flag in (_LUT_IN_RAM, _DIRECT_TABLES, _KEPT_ROWS))
    schedule = Schedule(ALL_KERNELS[kernel], in_ram, *fields[44:47], *tables)
    coefficients = _read_coefficients(options) if version > 1 else (1,)
    terms = len(coefficients)
    filters, arrays = window.filters, _HEADER.size + _TERMS.size * (version > 1)
    shape = (filters * terms, window.height, window.width, -(-window.channels // group_size))
    if min(window[:12]) < 1 or not 1 <= activation_bits <= 8 or not 4 <= index_bits <= 8:
        raise ValueError("a field is out of range")
    words, groups, tile_filters = fields[44:47]
    is_tiling = words in (1, 2, 4, 8) and 1 <= groups <= shape[3] and 1 <= tile_filters <= filters
    if schedule.kernel == "tiled" and not is_tiling:
        raise ValueError("its tiling is out of range")
    count, start = window.taps * shape[0] * shape[3], (arrays + 9 * filters + 3) & ~3
    end = start + -(-count // INDEX_BLOCK) * 4 * index_bits
    if end > len(options):
        raise ValueError("its options are cut off")
    indices = np.empty(count, np.uint8)
    indices[_reading_order(shape, schedule)] = _unpack(options[start:end], index_bits)[:count]
    lut = options[(end + 15) & ~15 :] if shared_lut is None else shared_lut
    scales = (
        np.frombuffer(options, "<i4", filters, arrays),
        np.frombuffer(options, "<i4", filters, arrays + 4 * filters),
        np.frombuffer(options, "i1", filters, arrays + 8 * filters),
    )
    return PooledConv(
        window,
        Pool.from_lut(lut, pool_size, group_size, lut_bits, part_bits, index_bits < 8),
        indices.reshape(shape),
        *(LinearRequant(*scales).long_form(fields[25]) if flags & _SHORT_FACTORS else scales),
        zero_point,
        OutputRange(*fields[25:28]),
        tuple(zip(fields[28:36], fields[36:44], strict=True)),
        activation_bits,
        schedule,
        coefficients,
        bool(flags & _SHORT_FACTORS),
    )


def _read_coefficients(options: bytes) -> tuple[int, ...]:
    count, padded = _TERMS.unpack_from(options, _HEADER.size)
    coefficients = tuple(padded.rstrip(b"\0"))
    if len(coefficients) != count or 0 in coefficients or not 0 < sum(coefficients) <= 127:
        raise ValueError("its terms are out of range")
    return coefficients if count > 1 else (1,)


def _reading_order(shape: tuple[int, ...], schedule: Schedule) -> np.ndarray:
    """The positions in [row, tap row, tap column, group], as the kernel reads them."""
    positions = np.arange(np.prod(shape)).reshape(shape)
    if schedule.kernel != "tiled":
        return positions.transpose(1, 2, 3, 0).reshape(-1)
    if schedule.kept_rows:
        return positions.transpose(0, 1, 3, 2).reshape(-1)
    rows, size = positions.transpose(1, 0, 3, 2), schedule.tile_groups
    tiles = [row[:, first : first + size] for row in rows for first in range(0, shape[3], size)]
    return np.concatenate([tile.reshape(-1) for tile in tiles])


def _pack(indices: np.ndarray, bits: int) -> bytes:
    words = np.pad(indices, (0, -len(indices) % INDEX_BLOCK)).astype(np.uint8).reshape(-1, 8, 4)
    packed = words[:, :bits].copy()
    for j in range(bits):
        for k in range(bits, 8):
            packed[:, j] |= (words[:, k] >> j & 1) << k
    return packed.tobytes()


def _unpack(data: bytes, bits: int) -> np.ndarray:
    packed = np.frombuffer(data, np.uint8).reshape(-1, bits, 4)
    words = np.zeros((len(packed), 8, 4), np.uint8)
    words[:, :bits] = packed & ((1 << bits) - 1)
    for j in range(bits):
        for k in range(bits, 8):
            words[:, k] |= (packed[:, j] >> k & 1) << j
    return words.reshape(-1)


def _padded(data: bytes, multiple: int) -> bytes:
    return data + bytes(-len(data) % multiple)
