"""The front end in integers: the tables of tflm_ops/src/wp/audio.cc, and its very bytes."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_graph.audio.settings import AudioSettings

_LOG_BITS, _MANTISSA_BITS, _MAGNITUDE_BITS, _GAIN_BITS = 12, 30, 16, 30
_DIRECTIONS = np.array([(32646, 30825, 27931, 24787), (4019, 11401, 17262, 21494)])
_CHUNK_VALUES = 1 << 16  # so that the work stays in the cache
_REMEMBERED_BYTES = 1 << 28
_remembered: dict[tuple[AudioSettings, tuple[int, ...], bytes], np.ndarray] = {}


class FrontEndTables(NamedTuple):
    """As wp/audio.h describes them."""

    preemphasis: int
    reciprocal: int
    unit_exponent: int
    floor_mantissa: int
    floor_exponent: int
    window: np.ndarray
    sines: np.ndarray
    band_edges: np.ndarray
    slopes: np.ndarray
    cosines: np.ndarray


@dataclass(frozen=True)
class FrontEnd:
    """What makes an input of an int8 graph from a waveform: scales * features + offsets."""

    settings: AudioSettings
    samples: int  # of the model's window
    scales: tuple[float, ...]  # for each feature, one channel after another
    offsets: tuple[float, ...]
    raw_scale: tuple[float, ...] = ()  # of a sensor, as the input's record has it

    @classmethod
    def of(cls, settings: AudioSettings, samples: int, channels: int = 1) -> "FrontEnd":
        size = channels * settings.features
        return cls(settings, samples, (1.0,) * size, (0.0,) * size)

    @property
    def channels(self) -> int:
        return len(self.scales) // self.settings.features

    @property
    def fed_shape(self) -> tuple[int, ...]:
        return (self.samples, self.channels) if self.settings.is_sensor else (self.samples,)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the features, with the batch of one."""
        return 1, self.settings.frames_in(self.samples), len(self.scales)

    @property
    def scratch_bytes(self) -> int:
        return 4 * (self.settings.fft_size + self.settings.mels)

    @property
    def full_scales(self) -> np.ndarray:
        """What 32,768 counts of each channel are, in the model's units."""
        if self.settings.is_sensor and not self.raw_scale:
            raise WeightPoolError(
                "On the device, SpectralFeatures takes the sensor's int16 counts; give what one "
                "count is in the model's units, as in --raw-scale 1/8192."
            )
        return np.resize(32768 * np.array(self.raw_scale or 1 / 32768), self.channels)

    def counts(self, waves: np.ndarray) -> np.ndarray:
        """From the model's units, with the channels in turn along the last axes."""
        shares = waves.reshape(-1, self.channels) / self.full_scales.astype(np.float32)
        return pcm_of(shares).reshape(waves.shape)

    def by_channel(self) -> list["FrontEnd"]:
        """Each takes one channel in +/-1. Its units then only move the floor and the logarithms."""
        rows = np.reshape([self.scales, self.offsets], (2, self.channels, -1))
        found = []
        for full_scale, scales, offsets in zip(self.full_scales.tolist(), *rows, strict=True):
            unit = abs(full_scale) ** (1 + self.settings.power)
            settings = replace(self.settings, floor=self.settings.floor / unit)
            offsets = offsets + scales * math.log(unit)
            found.append(FrontEnd(settings, self.samples, (*scales,), (*offsets,), (1 / 32768,)))
        return found

    def feature_scales(self, scale: float, zero_point: int) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and the gains of wp::FeatureScale, for one channel and this quantization."""
        per_count = math.log(2) * self.settings.dct_gain / 2**_LOG_BITS
        gains = np.array(self.scales) * per_count / scale
        # A feature that never varied may be normalized so steeply that only its sign is left.
        shrink = 1.99 / np.maximum(np.abs(gains), 1.99)
        offsets = np.clip(np.array(self.offsets) / scale * shrink, -(2.0**31), 2.0**31)
        return (
            _fixed(offsets + zero_point + 0.5, _GAIN_BITS, np.int64),
            _fixed(gains * shrink, _GAIN_BITS, np.int32),
        )

    def codes(self, waves: np.ndarray, scale: float, zero_point: int) -> np.ndarray:
        """Waves of any length, in the model's units -> int8 [wave, frame, feature]"""
        counts = self.counts(waves).reshape(len(waves), -1, self.channels)
        found = []
        for channel, front in enumerate(self.by_channel()):
            offsets, gains = front.feature_scales(scale, zero_point)
            features = _features_once(front.settings, counts[..., channel]).astype(np.int64)
            found.append(np.clip((features * gains + offsets) >> _GAIN_BITS, -128, 127))
        return np.concatenate(found, axis=-1).astype(np.int8)


def pcm_of(waves: np.ndarray) -> np.ndarray:
    return np.clip(np.rint(waves * np.float32(32768)), -32768, 32767).astype(np.int16)


@cache
def tables_of(settings: AudioSettings) -> FrontEndTables:
    places, size = settings.bin_places, settings.fft_size
    edges = np.searchsorted(places, np.arange(settings.mels + 2))
    # A windowed sample is in Q29, and the FFT divides by its size. A magnitude is halved.
    unit = size.bit_length() - 1 - 29
    mantissa, exponent = math.frexp(settings.floor)
    return FrontEndTables(
        round(settings.preemphasis * 2**15),
        round(2**31 / settings.frame) if settings.is_sensor else 0,
        2 * unit if settings.power else unit + 1 - _MAGNITUDE_BITS,
        int(mantissa * 2**_MANTISSA_BITS),
        exponent - _MANTISSA_BITS,
        _fixed(settings.window_weights[: settings.period // 2 + 1], 31, np.int32),
        _fixed(np.sin(2 * np.pi * np.arange(size // 4 + 1) / size), 31, np.int32),
        edges.astype(np.uint16),
        _fixed(places[edges[0] : edges[-1]] % 1, 16, np.uint16),
        _fixed(settings.cosines[: settings.mfcc or 0], 14, np.int16),
    )


def _fixed(values: np.ndarray, bits: int, dtype: type[np.integer]) -> np.ndarray:
    return np.minimum(np.rint(values * 2.0**bits), np.iinfo(dtype).max).astype(dtype)


def _features_once(settings: AudioSettings, pcm: np.ndarray) -> np.ndarray:
    """Each trial of a search runs the same samples, and this takes longer than a small network."""
    key = settings, pcm.shape, hashlib.sha1(np.ascontiguousarray(pcm).data).digest()
    if key not in _remembered:
        if sum(each.nbytes for each in _remembered.values()) > _REMEMBERED_BYTES:
            _remembered.clear()
        frames = settings.framed(pcm)
        found = np.empty((*frames.shape[:2], settings.features), np.int32)
        every = np.arange(math.prod(frames.shape[:2]))
        for rows in np.array_split(every, len(every) * settings.fft_size // _CHUNK_VALUES + 1):
            places = np.divmod(rows, frames.shape[1])
            found[places] = _features(settings, frames[places].T.astype(np.int64, order="C")).T
        _remembered[key] = found
    return _remembered[key]


def _features(settings: AudioSettings, x: np.ndarray) -> np.ndarray:
    """[sample, frame] -> [feature, frame], as base-2 logarithms in Q12."""
    tables = tables_of(settings)
    if tables.reciprocal:
        x = x - x.min(axis=0)
        headroom = 16 - _bit_length(x.max(axis=0) | 1)
        shifted = (x << 15 + headroom) - ((x.sum(axis=0) << headroom) * tables.reciprocal >> 16)
    else:
        seen = np.bitwise_or.reduce(x ^ x >> 15) | 1
        headroom = 15 - _bit_length(seen) + (not tables.preemphasis)
        shifted = x * 32768 - np.concatenate([x[:1], x[:-1]]) * tables.preemphasis << headroom
    places = np.arange(settings.frame)
    weights = tables.window[np.minimum(places, settings.period - places), None]
    windowed = np.zeros((settings.fft_size, x.shape[1]), np.int64)
    windowed[: settings.frame] = shifted * weights >> 32

    re, im = _spectrum(tables, windowed)
    if settings.power:
        values = re * re + im * im
    else:
        far, near = np.maximum(abs(re), abs(im)), np.minimum(abs(re), abs(im))
        cosine, sine = _DIRECTIONS[:, sum(near > n * (far >> 2) for n in (1, 2, 3))]
        values = (far * cosine >> 16) + (near * sine >> 16) << _MAGNITUDE_BITS
    slopes = tables.slopes[:, None]
    rising = (values >> 16) * slopes + ((values & 0xFFFF) * slopes >> 16)

    def between_edges(terms: np.ndarray) -> np.ndarray:
        sums = np.cumsum(np.pad(terms, ((1, 0), (0, 0))), axis=0)
        return np.diff(sums[tables.band_edges - tables.band_edges[0]], axis=0)

    sums = between_edges(rising)[:-1] + between_edges(values - rising)[1:]
    logs = _logarithm(tables, sums, tables.unit_exponent - (headroom << settings.power))
    return tables.cosines @ logs >> 14 if settings.mfcc else logs


def _spectrum(tables: FrontEndTables, windowed: np.ndarray) -> np.ndarray:
    """The bins from the first edge to the last."""
    count, sines = len(windowed) // 2, tables.sines.astype(np.int64)[:, None]
    twiddles = np.hstack(
        [
            np.vstack([sines[::-1], -sines[1:], -sines[-2::-1]]),
            np.vstack([-sines, -sines[-2::-1], sines[1:]]),
        ]
    ).T[..., None]

    stages = count.bit_length() - 1
    reversed_bits = np.arange(count).reshape((2,) * stages).T.ravel()
    points = np.stack([windowed[2 * reversed_bits], windowed[2 * reversed_bits + 1]])
    if stages % 2:
        a, b = points[:, 0::2] >> 1, points[:, 1::2] >> 1
        points[:, 0::2], points[:, 1::2] = a + b, a - b
    for span in 1 << np.arange(stages % 2, stages, 2):
        at = np.moveaxis(points.reshape(2, count // (4 * span), 4, span, -1), 2, 0)
        turns = np.arange(span) * count // (2 * span)
        b, c, d = (
            _product(at[n], twiddles[:, m * turns] >> 1) for n, m in ((1, 2), (2, 1), (3, 3))
        )
        a, both, turned = at[0] >> 2, c + d, np.stack([c[1] - d[1], d[0] - c[0]])
        at[0], at[1], at[2], at[3] = a + b + both, a - b + turned, a + b - both, a - b - turned
    k = np.arange(count // 2 + 1)
    a, b = points[:, k] >> 1, points[:, -k] >> 1
    even = np.stack([a[0] + b[0], a[1] - b[1]]) >> 1
    odd = _product(np.stack([a[1] + b[1], b[0] - a[0]]), twiddles[:, k])
    points[:, -k] = even - odd  # the conjugates, which are as strong
    points[:, k] = even + odd
    points[:, 0] = 0
    return points[:, tables.band_edges[0] : tables.band_edges[-1]]


def _product(a: np.ndarray, w: np.ndarray) -> np.ndarray:
    """a * w / 2^32. The first axis has the real and the imaginary parts."""
    return np.stack(
        [(a[0] * w[0] >> 32) - (a[1] * w[1] >> 32), (a[0] * w[1] >> 32) + (a[1] * w[0] >> 32)]
    )


def _logarithm(tables: FrontEndTables, sums: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    excess = _bit_length(sums) - _MANTISSA_BITS
    mantissa = sums >> np.maximum(excess, 0) << np.maximum(-excess, 0)
    exponent = np.where(sums, exponent + excess, tables.floor_exponent)
    top = np.maximum(exponent, tables.floor_exponent)
    total = mantissa >> np.minimum(top - exponent, 31)
    total += tables.floor_mantissa >> np.minimum(top - tables.floor_exponent, 31)
    carry = total >> _MANTISSA_BITS
    x, log = total >> (_MANTISSA_BITS - 16 + carry), top + _MANTISSA_BITS - 1 + carry
    for _ in range(_LOG_BITS):
        x = x * x >> 15
        log, x = 2 * log + (x >> 16), x >> (x >> 16)
    return log


def _bit_length(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(1 << np.arange(63, dtype=np.int64), values, side="right")
