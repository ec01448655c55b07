"""Spectra in float: log-mel features and MFCCs as `tf.signal` defines them, and linear bands."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wp_common import WeightPoolError

_WINDOWS = {"hann": 0.5, "hamming": 0.54}  # the constant part of each raised cosine
_MAX_FRAME, _MAX_MELS = 4096, 256


@dataclass(frozen=True)
class AudioSettings:
    """The arguments of `wp.AudioFeatures` or of `wp.SpectralFeatures`, which explain them."""

    rate: int
    frame: int
    step: int
    mels: int  # bands, which may be linear
    low: float
    high: float
    mfcc: int | None
    window: str
    preemphasis: float
    power: bool
    floor: float
    is_sensor: bool = False  # the bands are linear, and each frame's mean is taken off

    def __post_init__(self) -> None:
        def require(name: str, least: float, most: float, is_whole: bool = False) -> None:
            value, kinds = getattr(self, name), (int,) if is_whole else (int, float)
            if type(value) not in kinds or not least <= value <= most:
                kind = "whole number" if is_whole else "number"
                raise self._wrong(name, f"a {kind} from {least:g} to {most:g}")

        require("rate", 1, 768_000, is_whole=True)
        require("frame", 16, _MAX_FRAME, is_whole=True)
        require("step", 1, _MAX_FRAME, is_whole=True)
        require("high", 1, self.rate / 2)
        require("low", 0, self.high - 1)
        require("mels", 1, self.fft_size // 2 - 1 if self.is_sensor else _MAX_MELS, is_whole=True)
        require("preemphasis", 0, 0.999)
        require("floor", 1e-30, 1e6)
        if self.mfcc is not None:
            require("mfcc", 1, self.mels, is_whole=True)
        if self.window not in [*_WINDOWS]:
            raise self._wrong("window", f"one of {[*_WINDOWS]}")
        if type(self.power) is not bool:
            raise self._wrong("power", "True or False")

    def _wrong(self, name: str, remedy: str) -> WeightPoolError:
        layer = "SpectralFeatures" if self.is_sensor else "AudioFeatures"
        argument = "bands" if self.is_sensor and name == "mels" else name
        return WeightPoolError(f"{layer} has {argument}={getattr(self, name)!r}; give {remedy}.")

    @property
    def fft_size(self) -> int:
        return 1 << (self.frame - 1).bit_length()

    @property
    def features(self) -> int:
        return self.mfcc or self.mels

    @property
    def period(self) -> int:
        """Of the window. `tf.signal` makes it periodic only if its length is even."""
        return self.frame - self.frame % 2

    def frames_in(self, samples: int) -> int:
        return (samples - self.frame) // self.step + 1

    @cached_property
    def window_weights(self) -> np.ndarray:
        constant, turns = _WINDOWS[self.window], np.arange(self.frame) / self.period
        return constant - (1 - constant) * np.cos(2 * np.pi * turns)

    @cached_property
    def bin_places(self) -> np.ndarray:
        """Where each bin lies among the edges of the bands. Band b peaks at b + 1."""
        hertz = np.linspace(0, self.rate / 2, self.fft_size // 2 + 1)
        if self.is_sensor:  # rounded, so that a bin at a peak is in no other band
            return np.round((hertz - self.low) / (self.high - self.low) * (self.mels + 1), 9)
        bins, low, high = (np.log1p(each / 700) for each in (hertz, self.low, self.high))
        return (bins - low) / (high - low) * (self.mels + 1)

    @cached_property
    def mel_matrix(self) -> np.ndarray:
        """[bin, band]"""
        return np.maximum(1 - np.abs(self.bin_places[:, None] - np.arange(1, self.mels + 1)), 0)

    @cached_property
    def cosines(self) -> np.ndarray:
        """[feature, band], of the DCT that gives MFCCs."""
        halves = np.outer(np.arange(self.features), np.arange(self.mels) + 0.5) / self.mels
        return np.cos(np.pi * halves)

    @property
    def dct_gain(self) -> float:
        return math.sqrt(2 / self.mels) if self.mfcc else 1.0

    def framed(self, waves: np.ndarray) -> np.ndarray:
        """[wave, sample, ...] -> a view of [wave, frame, ..., sample]"""
        return sliding_window_view(waves, self.frame, axis=1)[:, :: self.step]

    def in_float(self, waves: np.ndarray) -> np.ndarray:
        """[wave, sample, ...] -> [wave, frame, ..., feature]"""
        frames = self.framed(waves.astype(float))
        if self.is_sensor:
            frames = frames - frames.mean(axis=-1, keepdims=True)
        if self.preemphasis:
            before = np.concatenate([frames[..., :1], frames[..., :-1]], axis=-1)
            frames = frames - self.preemphasis * before
        spectra = np.abs(np.fft.rfft(frames * self.window_weights, self.fft_size))
        bands = (np.square(spectra) if self.power else spectra) @ self.mel_matrix
        logs = np.log(bands + self.floor)
        return logs @ self.cosines.T * self.dct_gain if self.mfcc else logs
